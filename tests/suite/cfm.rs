//! The `cfmupdatenode` command.

use crate::world::{Owners, Ran, World, assert_facts, until};

const CFM: &str = "env CFMROOT=repo CFM_NODES=nodes CFM_PREFIX='~' cfmupdatenode";

/// The logs of a root's run would go to the machine's own /var/log/csm.
fn cluster(more: &str) -> World {
    World::unprivileged(&format!(
        "printf 'web = ( a b )\\ndb = ( b c )\\nfirst = ${{web}} - ${{db}}\\n' > nodes; put repo/etc/motd all; put repo/etc/motd._first own
         put 'repo/srv._db/my $conf' db; chmod 700 repo/srv._db; put real linked; ln -s $TOP/real repo/etc/hosts; {more}"
    ))
}

#[test]
fn each_node_gets_its_groups_files_and_keeps_its_directories() {
    let w = cluster("mkdir -m 711 a/etc; mkdir b/real; ln -s real b/etc");
    w.run(&format!("{CFM} -a")).did_nothing();
    assert_eq!(w.tree("a"), "etc/ etc/hosts=linked etc/motd=own");
    assert_eq!(w.tree("b"), "etc->real real/ real/hosts=linked real/motd=all srv/ srv/my $conf=db");
    assert_eq!(w.sh("stat -c %a a/etc c/srv"), "711 700");
    assert!(w.read("state/here/rdist/cfmchange.log").contains("/repo/etc/motd._first: installing"));
}

#[test]
fn nodes_are_picked_by_group_or_name() {
    for (nodes, reached, status) in [
        ("-N first", "a", 0),
        ("-N first,db", "a b c", 0),
        ("-N first db", "a b c", 0),
        ("b,c", "b c", 0),
        ("c nosuch", "c", 21),
        ("-N none a", "a", 21),
    ] {
        let w = cluster("");
        w.run(&format!("{CFM} {nodes}")).exits(status);
        assert_eq!(w.sh("dirname ?/etc"), reached);
    }
}

#[test]
fn scripts_run_around_a_copy_and_stay_in_the_state_directory() {
    let w = cluster(
        "put a/etc/motd old 5; put repo/etc/motd.pre 'cat etc/motd; echo careful >&2'; put repo/etc/motd.post '#!/bin/sh\ncat etc/motd'; chmod +x repo/etc/motd.post",
    );
    let ran = w.run(&format!("{CFM} -v a")).exits(0).complains("a: careful");
    assert!(ran.out.find("a: old\n").unwrap() < ran.out.find("a: own\n").unwrap());
    assert!(w.has("state/a/rdist/cfm/etc/motd.pre") && !w.has("a/etc/motd.pre"));
    assert_eq!(w.run(&format!("{CFM} -V a")).did_nothing().err, "");
    w.run(&format!("put repo/etc/motd.post._db 'exit 1'; {CFM} c")).exits(11).prints(&[]);
}

#[test]
fn the_distfile_of_d_gives_the_same_trees() {
    let setup = "put repo/etc/motd.post 'touch -d @5 posted'; put a/etc/motd old 5";
    let (direct, written) = (cluster(setup), cluster(setup));
    direct.run(&format!("{CFM} -b -a")).exits(0);
    written.run(&format!("{CFM} -b -a -d Distfile")).did_nothing();
    assert!(written.logins().is_empty());
    written.run("rdist").exits(0);
    for host in ["a", "b", "c"] {
        let files = |w: &World| {
            w.facts(host, Owners::Count)
                .into_iter()
                .filter(|line| !line.contains(" 40"))
                .collect::<Vec<_>>()
        };
        assert_facts(&files(&direct), &files(&written));
        assert_eq!(direct.tree(host), written.tree(host));
    }
    written.run(&format!("{CFM} -a -d /no/such/dir/file")).exits(2);
}

#[test]
fn b_y_c_and_f_choose_how_and_what() {
    for (flags, tree) in [
        ("", "hosts=linked motd=all"),
        ("-b", "hosts=linked hosts.OLD=theirs motd=all"),
        ("-y", "hosts=theirs motd=all"),
        ("-f $TOP/repo/etc/motd", "hosts=theirs motd=all"),
    ] {
        let w = cluster("put c/etc/hosts theirs 2000");
        w.run(&format!("{CFM} {flags} c")).exits(0);
        assert_eq!(w.tree("c/etc"), tree);
    }
    let w = cluster("put c/etc/motd odd");
    assert_eq!(w.sh(&format!("{CFM} c; cat c/etc/motd; {CFM} -c c; cat c/etc/motd")), "odd all");
}

#[test]
fn q_lists_what_is_out_of_date_and_s_goes_by_the_last_update() {
    let w = cluster(&format!("{CFM} a b; put repo/etc/motd._first new 99999999999"));
    let line = format!("a: {}/repo/etc/motd._first: need to update", w.top.display());
    w.run(&format!("{CFM} -q a b")).exits(0).prints(&[&line]);
    w.run(&format!("{CFM} -q -s -a")).exits(0).prints(&[
        "a: out of date",
        "b: up to date",
        "c: out of date",
    ]);
    assert_eq!(w.read("a/etc/motd"), "own");
}

#[test]
fn q_lists_what_is_to_go_beneath_a_file_in_place_of_a_directory() {
    let w = cluster("put repo/etc/sub/deep; put a/etc; put b/etc");
    w.sh(&format!("echo '{} -S' > classic", crate::classic::SERVER));
    for flags in ["", "-p 'sh $TOP/classic'"] {
        let ran = w.run(&format!("{CFM} -q {flags} a")).exits(0);
        ran.says("etc/motd._first: need to install").says("etc/sub/deep: need to install");
    }
    assert_eq!(w.read("a/etc"), "x");
    w.sh(&format!("{CFM} a"));
    w.run(&format!("{CFM} -q a")).did_nothing();
    // The real run would fail where no rule replaces the file, and so does its preview.
    w.run("rdist -c real b:etc/real").fails_with("Not a directory");
    w.run("rdist -v -c real b:etc/real").fails_with("Not a directory");
    w.distfile("repo/etc -> b install -overify etc ; real -> b install etc/real ;");
    w.run("rdist -v").fails_with("Not a directory");
}

#[test]
fn r_p_t_and_m_reach_the_engine() {
    let w = cluster("put repo/etc/motd.post 'mkdir $TOP/busy && sleep 0.2 && rmdir $TOP/busy'");
    w.run(&format!("DSH_REMOTE_CMD=false {CFM} a")).exits(22);
    w.run(&format!("{CFM} -t 1 -p 'sleep 600; :' a")).exits(22).complains("timed out after 1 s");
    w.run(&format!("DSH_REMOTE_CMD=false {CFM} -r rsh -M 1 -a")).exits(0);
}

#[test]
fn each_trouble_has_its_exit_code() {
    for (trouble, arguments, status, message) in [
        ("", "", 1, "required"),
        ("", "-a a", 1, "cannot be used with"),
        ("", "-s -a", 1, "-q"),
        ("", "-f /nowhere -a", 1, "not a file in"),
        ("rm nodes", "-a", 4, "CFM_NODES"),
        ("mkdir -m 555 b/etc", "-a", 10, "Permission denied"),
        ("rmdir b", "-a", 22, "b: cannot reach the host"),
        ("put repo/f._nosuch", "-a", 23, "there is no node group \"nosuch\""),
        ("put repo/f._web; put repo/f._db", "-a", 23, "both claim it"),
    ] {
        let w = cluster(trouble);
        w.run(&format!("{CFM} {arguments}")).exits(status).complains(message);
        assert!(w.has("a/etc/motd") == (status >= 10) && !w.has("b/f"));
        assert_eq!(w.read("state/here/rdist/cfmerror.log").contains(message), status >= 10);
    }
    cluster("").run("cfmupdatenode -h").exits(0).says("Usage");
}

#[test]
fn one_runs_at_a_time() {
    let w = cluster(
        "put repo/etc/motd.post 'touch $TOP/busy; until [ -e $TOP/go ]; do sleep 0.02; done'",
    );
    let first = w.start(&format!("{CFM} a"));
    until("the first is under way", || w.has("busy"));
    w.run(&format!("{CFM} b; s=$?; touch go; exit $s")).exits(3);
    Ran::of("cfmupdatenode", first).exits(0);
}

#[test]
fn a_file_whose_script_is_in_doubt_is_held_back() {
    for (scripts, served) in
        [("put repo/m.pre._web :; put repo/m.pre._db :", "a/m c/m"), ("put repo/m.pre._wbe :", "")]
    {
        let w = cluster(&format!("put repo/m; {scripts}"));
        w.run(&format!("{CFM} -a")).exits(23);
        assert_eq!(w.sh("find a b c -name m"), served);
    }
}

#[test]
fn one_nodes_error_leaves_the_others_up_to_date_until_a_chmod() {
    let w = cluster("put repo/m._web; put repo/m._db");
    w.run(&format!("{CFM} -a")).exits(23);
    w.run(&format!("{CFM} -qsa")).says("a: up to date").says("b: out of date");
    w.run(&format!("sleep 0.02; chmod 600 repo/m._web; {CFM} -qs a")).says("a: out of date");
}

#[test]
fn scripts_are_compared_like_their_files() {
    let w = cluster(&format!("put repo/m 1; put repo/m.post 'echo 1 > ran'; {CFM} a"));
    w.sh(&format!("put repo/m 2; put repo/m.post 'echo 2 > ran'; {CFM} -c a"));
    assert_eq!(w.read("a/ran"), "2");
}
