//! The options `owner`, `group`, `mode` and `dirmode`.

use crate::classic::SERVER;
use crate::frames::record_with;
use crate::world::World;

pub const CHECKOUT: &str = "put t/conf; put t/bin/run; chmod 660 t/conf; chmod 775 t/bin/run
    ln -s conf t/link; chown -Rh nobody t";
pub const RULE: &str = "install -oowner=daemon,group=bin,mode=go-w+r,dirmode=750 ;";
pub const LANDED: &str =
    ":daemon:bin:750 bin/run:daemon:bin:755 bin:daemon:bin:750 conf:daemon:bin:644";

pub fn landed(w: &World, dir: &str) -> String {
    w.sh(&format!("find {dir} ! -type l -printf '%P:%u:%g:%m\\n' | sort"))
}

#[test]
#[ignore = "needs root: tests/run"]
fn what_lands_is_vetted_compared_and_undone_as_the_rule_sets_it() {
    for flags in ["", "-oatomic", "-oupdateperm", "-oinplace", "-onumchkowner,numchkgroup"] {
        let w = World::new(&format!("{CHECKOUT}; cp -a t a/; cp -a t old"));
        let vet = "prespecial t/conf \"stat -c %U:%a \\$NEWFILE >> \\$TOP/vetted\" ;";
        w.distfile(&format!("t -> ( a b ) {RULE} {vet}"));
        w.run(&format!("rdist {flags} -n")).says("owner=daemon,group=bin,mode=go-w+r,dirmode=750");
        w.run(&format!("rdist {flags} --check")).exits(2);
        w.run(&format!("rdist {flags} -ojournal")).exits(0);
        assert_eq!([landed(&w, "a/t"), landed(&w, "b/t")], [LANDED; 2], "{flags}");
        assert_eq!(w.sh("sort -u vetted; stat -c %U a/t/link"), "daemon:644 daemon");
        w.run(&format!("chmod g-w t/conf; chown root t/bin; rdist {flags} --diff")).did_nothing();
        w.run("rdist --undo").exits(0);
        w.assert_same("old", "a/t");
    }
}

#[test]
fn modes_apply_in_turn_and_those_of_the_command_line_last() {
    let w = World::unprivileged("put t/plain; put t/run; chmod 600 t/plain; chmod 700 t t/run");
    w.distfile("t -> a install -omode=g=u,u-w -o mode=o+rX ;");
    w.run("rdist -omode=g-w,dirmode=a+X").exits(0);
    assert_eq!(w.sh("stat -c %a a/t a/t/plain a/t/run"), "711 444 555");
    w.run("rdist -omode=g-w,dirmode=a+X").did_nothing();
    w.run("chmod u+w a/t/run; rdist -omode=g-w,dirmode=a+X --check").exits(2);
    w.run("rdist -onomode").exits(0);
    w.assert_same("t", "a/t");
}

#[test]
fn a_source_that_is_read_again_gets_the_mode_too() {
    for (flags, between) in
        [("-M1", "echo newer > f"), ("-M1", "touch f"), ("--waves 1", "echo more >> f")]
    {
        let w = World::new(&format!("put f old; echo 'cd $TOP; {between}' > between"));
        w.distfile("f -> ( a b ) install -omode=g=u,u-w ; cmdspecial \"sh \\$TOP/between\" ;");
        w.run(&format!("rdist {flags}")).exits(0);
        assert_eq!(w.sh("stat -c %a a/f b/f"), "464 464", "{between}");
    }
}

#[test]
fn names_of_one_file_that_get_different_modes_are_not_linked() {
    let w = World::new("put f; ln f g");
    w.distfile("( f g ) -> a install -omode=600 private ; install -omode=644 public ;");
    w.run("rdist").exits(0);
    assert_eq!(w.sh("stat -c %a:%h a/private/f a/public/g"), "600:2 644:2");
    w.run("rdist").did_nothing();
}

#[test]
#[ignore = "needs setfacl: tests/run"]
fn a_mode_also_sets_the_mask_of_an_acl() {
    let w = World::new("put f; setfacl -m u:daemon:rw f");
    w.run("rdist -oxattrs,mode=go-w -c f a").exits(0);
    assert!(w.sh("getfacl -cE a/f").contains("user:daemon:rw- group::r-- mask::r--"));
    w.run("rdist -oxattrs,mode=go-w -c f a").did_nothing();
}

#[test]
fn a_name_that_the_host_does_not_know_fails_the_rule_before_any_change() {
    for w in World::for_each_user("put f; put t/g; put a/t/stale") {
        for (option, noun) in [("owner", "user"), ("group", "group")] {
            w.distfile(&format!(
                "t -> a install -oremove ; install -o{option}=nosuch,def{option}=0 u ;
                     cmdspecial \"touch ran\" ;
                 f -> a"
            ));
            let refusal = format!("the host has no {noun} nosuch");
            for flags in ["--check", "--max-delete 5", "-oatomic,journal", ""] {
                w.run(&format!("rdist {flags}")).exits(1).complains(&refusal);
            }
            let over_6 = format!("rdist -onodef{option}");
            record_with(&w, &over_6, SERVER).ran.exits(1).complains(&refusal);
            assert_eq!(w.tree("a"), "f=x t/ t/stale=x");
        }
    }
}

#[test]
fn an_owner_that_the_login_may_not_give_is_warned_of() {
    let w = World::unprivileged("put f");
    w.run("rdist -oowner=root,mode=4700 -c f a").exits(0).complains("cannot keep owners");
    assert_eq!(w.sh("stat -c %a a/f"), "700");
    w.run("rdist -oowner=root,mode=4700 --check -c f a").exits(0);
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_number_needs_no_name_and_a_classic_server_will_do() {
    let w = World::new(CHECKOUT);
    w.run("rdist -oowner=54321,group=0 -c t b").exits(0);
    assert_eq!(w.sh("stat -c %u:%g b/t/conf"), "54321:0");
    w.run("rdist -oowner=54321,group=0 -c t b").did_nothing();
    w.distfile(&format!("t -> a {RULE}"));
    record_with(&w, "rdist", SERVER).ran.exits(0);
    assert_eq!(landed(&w, "a/t"), LANDED);
    record_with(&w, "rdist", SERVER).ran.did_nothing();
    record_with(&w, "rdist -oowner=0", SERVER).ran.fails_with("by number without numchk");
}

#[test]
fn bad_values_and_two_way_rules_are_refused() {
    let w = World::new("put f");
    w.run("rdist -omode=999 -c f a").fails_with("option mode needs a mode as chmod takes it");
    w.run("rdist -oowner= -c f a").fails_with("option owner needs a name");
    w.run("rdist -odirmod=755 -c f a").fails_with("did you mean dirmode?");
    w.distfile("f <-> a install -ogroup=bin ;");
    w.run("rdist").exits(1).complains("option group does not go with twoway");
    assert_eq!(w.tree("a"), "");
}
