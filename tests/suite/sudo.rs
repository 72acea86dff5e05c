//! `--sudo`. The real sudo and doas run in namespaces of their own, where their configuration and
//! root's home are files of the test.

use crate::world::{NOBODY, Ran, World};

/// The hosts find only the system's programs.
const BARE: &str = "HOST_PATH=/usr/bin:/bin";

/// An ordinary user's world, in which `sudoers` holds the line `allowed`.
fn world(allowed: &str) -> World {
    let w = World::unprivileged("put f");
    w.as_root(&format!(
        r#"mkdir -m 700 root; mkdir etc work; mkdir -m 755 system
        printf '%s\n' 'Defaults !fqdn, !syslog, !pam_session, !mailerpath' "{allowed}" > etc/sudoers
        echo 'permit nopass nolog nobody' > etc/doas.conf; chmod 440 etc/*
        cat > enter <<'END'
mount -t overlay -o lowerdir=/etc,upperdir=etc,workdir=work none /etc
mount --bind root /root; mount -t tmpfs none /run
exec setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups sh -c "$1"
END"#
    ));
    w
}

fn run(w: &World, script: &str) -> Ran {
    w.run_as_root(&format!("unshare -mn sh -e enter \"{script}\""))
}

const RULE: &str = "f -> a install -ojournal,owner=root,mode=600 ~/g ;
    special \"echo $(id -un) $HOME $PWD $RDIST_STATE > told\" ;";

#[test]
#[ignore = "needs root, sudo and doas: tests/run"]
fn the_home_is_the_logins_and_the_state_is_roots() {
    let passing_on = "Defaults env_keep += \\\"HOME XDG_STATE_HOME\\\"\nnobody ALL=NOPASSWD: ALL";
    for (allowed, client) in [
        ("nobody ALL=(root) NOPASSWD: $TOP/bin/rdistd", "rdist --sudo".to_owned()),
        (
            "nobody ALL=(root) NOPASSWD: $TOP/a/.cache/rdist/rdistd-*",
            format!("{BARE} rdist --sudo"),
        ),
        ("nobody ALL=(root) NOPASSWD: $TOP/bin/rdistd", "rdist --sudo -p $TOP/bin/rdistd".into()),
        (passing_on, "rdist --sudo".into()),
        ("", format!("{BARE} rdist --sudo='doas -n'")),
    ] {
        let w = world(allowed);
        w.distfile(RULE);
        run(&w, &client).exits(0).says("installing");
        let home = w.top.join("a").display().to_string();
        assert_eq!(w.read("a/told"), format!("root {home} {home} /root/.local/state/rdist"));
        assert_eq!(
            w.sh("stat -c %U:%a a/g; find a state -user root | sort"),
            "root:600 a/g a/told"
        );
        run(&w, &client).did_nothing();
        run(&w, &format!("{client} --undo")).exits(0);
        assert!(!w.has("a/g"));
    }
}

#[test]
#[ignore = "needs root and sudo: tests/run"]
fn a_wish_for_a_password_says_what_to_allow() {
    for client in ["rdist".to_owned(), format!("{BARE} rdist")] {
        let w = world("nobody ALL=(ALL) ALL");
        let refused =
            run(&w, &format!("{client} --sudo -c f a")).fails_with("password is required");
        assert!(!w.has("a/f"));
        let (_, line) = refused.err.split_once("this line in sudoers: ").unwrap();
        w.as_root(&format!("echo '{line}' >> etc/sudoers"));
        run(&w, &format!("{client} --sudo -c f a")).exits(0).says("installing");
    }
}

#[test]
#[ignore = "needs root and sudo: tests/run"]
fn localhost_and_two_way_rules_go_through_it_too() {
    let w = world("nobody ALL=(root) NOPASSWD: ALL");
    run(&w, "rdist --sudo -oowner=daemon -c f localhost:$TOP/system/f").exits(0);
    assert_eq!(w.sh("stat -c %U system/f"), "daemon");
    w.sh("put t/ours; echo \"t <-> a install $TOP/system/t ;\" > Distfile");
    run(&w, "rdist --sudo").exits(0);
    w.as_root("put system/t/theirs");
    run(&w, "rdist --sudo").exits(0);
    assert_eq!([w.tree("t"), w.tree("system/t")], ["ours=x theirs=x"; 2]);
    run(&w, "rdist --sudo").did_nothing();
}

#[test]
fn what_is_missing_is_named() {
    let w = World::new("put f");
    w.run("rdist --sudo=nosuch -c f a").fails_with("cannot run nosuch");
    w.run(&format!("{BARE} rdist --sudo=env --no-bootstrap -c f a"))
        .fails_with("install rdistd there");
    w.run("rdist --sudo= -c f a").exits(1).complains("expected a command");
    assert_eq!(w.tree("a"), "");
}

#[test]
#[ignore = "needs tcsh: tests/run"]
fn the_login_shell_may_be_csh_and_the_command_may_have_quotes() {
    let w = World::new("put f; sed -i 's|^exec /bin/sh.*|exec tcsh -fc \"$*\"|' bin/rsh");
    w.distfile("f -> a special \"echo $WORDS > told\" ;");
    w.run(&format!("{BARE} rdist --sudo=\"env 'WORDS=one two'\"")).exits(0).says("copying ours");
    assert_eq!(w.read("a/told"), "one two");
}
