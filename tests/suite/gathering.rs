//! `<-`, from honest hosts.

use crate::world::World;

#[test]
fn each_host_lands_in_a_folder_of_its_own() {
    for w in World::for_each_user(
        "put a/logs/app one; put a/logs/d/f; ln a/logs/app a/logs/same; ln -s /etc a/logs/l; put b/logs/app two",
    ) {
        w.distfile("logs <- ( a me@b ) install got ;");
        w.run("rdist").exits(0).says("a: got/a/app: installing here");
        w.assert_same("a/logs", "got/a");
        assert_eq!(w.tree("got/b"), "app=two");
        w.run("rdist").did_nothing();
        w.run("put b/logs/app three; rdist").exits(0).prints(&["me@b: got/b/app: updating here"]);
        assert_eq!(w.tree("b"), "logs/ logs/app=three");
    }
}

#[test]
fn the_rule_may_set_the_modes_of_what_it_gathers() {
    let w = World::new("put a/logs/d/f; chmod 666 a/logs/d/f");
    w.distfile("logs <- a install -omode=go-rw,dirmode=700 got ;");
    assert_eq!(w.sh("rdist > out; stat -c %a got/a got/a/d got/a/d/f"), "700 700 600");
    w.run("rdist").did_nothing();
    w.run("rdist -oowner=no-such-user").exits(1).complains("no user no-such-user");
}

#[test]
fn sources_land_as_in_a_push() {
    for (sources, options, landed) in [
        ("d/f.log", "", "f.log=x"),
        ("~/d", "", "f.log=x g.txt=x"),
        ("d", "-ointo", "d/ d/f.log=x d/g.txt=x"),
        ("( d/f.log e )", "", "e/ e/h=x f.log=x"),
        ("d/*.{log,none}", "", "f.log=x"),
        ("~/*/[fh]*", "-owhole", "d/ d/f.log=x e/ e/h=x"),
        ("link", "", "link->e"),
        ("link/", "", "h=x"),
        ("( d e )", "-onodescend", "d/ e/"),
    ] {
        let w =
            World::new("put a/d/f.log; put a/d/g.txt; put a/e/h; ln -s e a/link; put d/local.log");
        w.distfile(&format!("{sources} <- a install {options} ~/got ;")).sh("rdist; rdist --check");
        assert_eq!(w.tree("home/got/a"), landed, "{sources}");
    }
}

#[test]
fn previews_change_nothing_and_remove_is_braked() {
    let w = World::new(
        "put a/t/f new; put got/a/f older; put got/a/gone; put got/a/own.keep; put got/b/f; put a/t/x.keep",
    );
    w.distfile("t <- a install -oremove got ; except t/*.keep ;");
    assert_eq!(w.sh("rdist -n"), "updating host a gather -oremove t got/a");
    let before = w.tree("got");
    w.run("rdist --check")
        .exits(2)
        .prints(&["a: got/a/f: need to update here", "a: got/a/gone: need to remove here"]);
    w.run("rdist --diff").exits(0).says("--- got/a/f\n+++ t/f\n").says("-older\n+new\n");
    w.run("rdist --max-delete 0").fails_with("--max-delete");
    assert_eq!(w.tree("got"), before);
    let events = w.run("rdist --json").exits(0).events();
    let update = events.iter().find(|event| event["event"] == "update").unwrap();
    assert_eq!([&update["side"], &update["source"], &update["path"]], ["local", "got/a/f", "t/f"]);
    assert_eq!(w.tree("got"), "a/ a/f=new a/own.keep=x b/ b/f=x");
    w.distfile("t <- a install fresh ;").run("rdist --check").exits(2);
    assert!(!w.has("fresh"));
}

#[test]
fn nothing_is_removed_for_what_a_host_cannot_show() {
    let w = World::unprivileged("for h in a b c; do put $h/t/d/f; done");
    w.distfile("t <- ( a b c ) install -oremove got ;").sh("rdist");
    let before = w.tree("got");
    w.run("down a; rm -r b/t; chmod 0 c/t/d; rdist")
        .exits(1)
        .complains("a: cannot reach")
        .complains("b: t: No such file")
        .complains("c: t/d: Permission denied");
    assert_eq!(w.tree("got"), before);
}

#[test]
fn a_large_file_comes_as_a_delta_and_a_renamed_one_not_at_all() {
    let w = World::new("mkdir a/t; noise 3000000 > a/t/big; noise 500000 > a/t/old");
    w.distfile("t <- a install -oremove got ;")
        .sh("rdist; echo more >> a/t/big; mv a/t/old a/t/new");
    let events = w.run("rdist --json").exits(0).events();
    assert!(events.last().unwrap()["bytes"].as_u64().unwrap() < 100_000, "{events:?}");
    w.assert_same("a/t", "got/a");
    w.run("touch a/t/big; rdist -ocompare").did_nothing();
}

#[test]
fn commands_run_here_and_atomic_waits_for_all() {
    let w = World::new("put a/f good; put b/f bad");
    w.distfile(r#"f <- ( a b ) install -oatomic got ; prespecial "grep -q good $NEWFILE" ; special f "echo $FILE ${REMFILE#$TOP/} >> ran" ;"#);
    w.run("rdist").exits(1);
    assert_eq!(w.tree("got"), "");
    w.run("put b/f good; rdist --fold")
        .exits(0)
        .says("a,b: got/a,b: mkdir here\n")
        .says("a,b: got/a,b/f: installing here");
    assert_eq!(w.sh("sort home/ran"), "f got/a/f f got/b/f");
}

#[test]
fn a_read_only_confined_server_will_do() {
    let w = World::new("put a/t/f; put a/secret");
    let rdist = "rdist -p 'rdistd --read-only --no-commands --root t'";
    w.distfile("t <- a install got ; cmdspecial \"true\" ;").run(rdist).exits(0);
    w.distfile("secret <- a install got ;").run(rdist).fails_with("confined");
    assert_eq!(w.tree("got"), "a/ a/f=x");
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_host_chooses_no_owner_setuid_bit_or_device() {
    let w = World::new("put a/t/d/sh");
    w.as_root("chown -R 1:1 a/t; chmod 6755 a/t/d/sh a/t/d; mknod a/t/null c 1 3; mkfifo a/t/pipe");
    w.distfile("t <- a install -odevices got ;");
    w.run("rdist").exits(0).says("t/null: Warning: a device is never gathered");
    assert_eq!(
        w.sh("find got/a -printf '%P:%y:%m:%U:%G\\n' | sort"),
        ":d:755:0:0 d/sh:f:755:0:0 d:d:755:0:0 pipe:p:644:0:0"
    );
    w.sh("rdist --check");
}

#[test]
fn what_gathering_cannot_do_is_refused() {
    let w = World::new("put a/f");
    for (rule, message) in [
        ("f <- a", "needs a directory here"),
        ("f <- a install -ojournal d ;", "option journal does not go with gathering"),
        ("f <- a install -oxattrs d ;", "option xattrs does not go with gathering"),
        ("f <- ( a me@a ) install d ;", "a comes under two logins"),
        ("f <- .. install d ;", ".. cannot be the name of a directory"),
        ("../f <- a install -owhole d ;", "would land outside"),
        ("f<- a install d ;", "put a space before the arrow"),
    ] {
        w.distfile(rule).run("rdist").exits(1).complains(message);
    }
    w.distfile("f <- a install d ;").run("rdist --undo").fails_with("nothing to undo");
    assert!(!w.has("logins"));
    w.run("put d; rdist").fails_with("a: d: not a directory");
}

#[test]
fn the_arrow_is_still_a_name_elsewhere() {
    let w = World::new("put '<-x'; put a/install");
    w.distfile("<-x -> a install <- ;\ninstall <- a install got ;").sh("rdist");
    assert_eq!([w.tree("a"), w.tree("got")], ["<-=x install=x", "a/ a/install=x"]);
}
