//! Tests of the packages that `scripts/release` has made in `$RDIST_TEST_DIST`, and of the static
//! servers in them. Each is installed in a directory of the test's own.

#[path = "../suite/jail.rs"]
mod jail;
#[allow(dead_code)]
#[path = "../suite/sshd.rs"]
mod sshd;
#[allow(dead_code)]
#[path = "../suite/world.rs"]
mod world;

use sshd::{BY_SSH, Sshd};
use world::{Owners, World, assert_facts};

const NAME: &str = concat!("rdist-", env!("CARGO_PKG_VERSION"));
const SERVERS: &str = "p/libexec/rdist";

/// One file of each kind, some of them large enough for compression and deltas.
const TREE: &str = "put t/d/f; prose 3000000 > t/prose; noise 3000000 > t/noise; ln t/d/f t/twin
    ln -s d/f t/link; mkfifo -m 640 t/fifo; chmod 4750 t/d/f; chown 7001:7002 t/noise";

fn dist() -> String {
    std::env::var("RDIST_TEST_DIST").expect("scripts/release runs these tests")
}

/// The x86_64 archive is unpacked in `p`, and its programs are the only ones.
fn unpacked(script: &str) -> World {
    World::new(&format!(
        "mkdir p; tar -xzf '{}/{NAME}-Linux-x86_64.tar.gz' --strip-components=1 -C p
         ln -sf $TOP/p/bin/* bin/; {script}",
        dist()
    ))
}

/// Pushes `t`, updates it, undoes that, and brings an edit back. `home` is the host's.
fn works_as_a_peer(w: &World, rdist: &str, home: &str) {
    let (copy, push) =
        (format!("{home}/t"), format!("{rdist} -oremove,journal,xattrs,devices -c t a"));
    w.sh(&format!("setfattr -n user.kept -v yes t/prose; {push}"));
    w.assert_same("t", &copy);
    assert_eq!(w.sh(&format!("getfattr --only-values -n user.kept {copy}/prose")), "yes");
    w.run(&push).did_nothing();

    let before = w.facts(&copy, Owners::Count);
    w.sh(&format!("echo more | tee -a t/noise >> t/prose; rm t/link; chmod 600 t/fifo; {push}"));
    w.assert_same("t", &copy);
    w.sh(&format!("{push} --undo"));
    assert_facts(&w.facts(&copy, Owners::Count), &before);

    w.distfile("both <-> a\n\tcmdspecial \"echo ran > mark\" ;\n");
    w.sh(&format!("put both/f; {rdist}; put {home}/both/f edited 2000; {rdist}"));
    assert_eq!([w.read("both/f"), w.read(&format!("{home}/mark"))], ["edited", "ran"]);
}

#[test]
#[ignore = "needs a release: scripts/release"]
fn every_package_is_complete_and_has_its_checksum() {
    let (w, dist) = (unpacked(""), dist());
    let summed = w.sh(&format!("cd '{dist}'; sha256sum -c SHA256SUMS | cut -d : -f 1"));
    assert_eq!(summed, w.sh(&format!("cd '{dist}'; ls rdist*")));
    let listed = |dir: &str| w.sh(&format!("cd {dir}; find . | sort"));
    for archive in summed.split(' ').filter_map(|file| file.strip_suffix(".tar.gz")) {
        let platform = &archive[NAME.len() + 1..];
        w.sh(&format!("tar -xzf '{dist}/{archive}.tar.gz'; test -x {SERVERS}/rdistd-{platform}"));
        assert_eq!(listed(archive), listed("p"));
        // The kind of file and of processor are in the first bytes, for ELF and Mach-O alike.
        let kind = |path| w.sh(&format!("od -An -N8 -tx1 {path}; od -An -j18 -N1 -tx1 {path}"));
        assert_eq!(
            kind(format!("{archive}/bin/rdist")),
            kind(format!("{SERVERS}/rdistd-{platform}"))
        );
    }
    for path in ["man/man1/rdist.1", "man/man5/distfile.5", "zsh/site-functions/_rdist"] {
        assert!(!w.read(&format!("p/share/{path}")).is_empty(), "{path}");
    }
}

#[test]
#[ignore = "needs a release: scripts/release"]
fn the_static_servers_are_small() {
    let w = unpacked("");
    for size in w.sh(&format!("stat -c %s {SERVERS}/rdistd-Linux-*")).split(' ') {
        assert!(size.parse::<u64>().unwrap() < 4_000_000, "{size}");
    }
}

#[test]
#[ignore = "needs a release: scripts/release"]
fn from_the_archive_and_from_the_deb_it_pushes_over_ssh_to_a_bare_host() {
    let w = unpacked(&format!(
        "{TREE}; mkdir root; dpkg --root=$TOP/root --log=/dev/null -i '{}'/*_amd64.deb",
        dist()
    ));
    let _sshd = Sshd::start(&w, "/nowhere:$TOP/tools", "");
    w.sh("mkdir tools; /bin/busybox --install -s tools");
    for (prefix, host) in [("p", "a"), ("root/usr", "b")] {
        w.run(&format!("{BY_SSH} {prefix}/bin/rdist -odevices -c t {host}"))
            .exits(0)
            .says("copying ours");
        w.assert_same("t", &format!("{host}/t"));
        w.sh(&format!("cmp {host}/.cache/rdist/* {prefix}/libexec/rdist/rdistd-Linux-x86_64"));
    }
    w.sh("dpkg --root=$TOP/root --log=/dev/null -r rdist; test ! -e root/usr/libexec/rdist");
}

#[test]
#[ignore = "needs a release: scripts/release"]
fn the_static_server_needs_nothing_of_its_host() {
    let w = unpacked(TREE);
    jail::lock_in(&w);
    works_as_a_peer(&w, "rdist -onumchkowner,numchkgroup", "jail/home");
}

#[test]
#[ignore = "needs a release: scripts/release"]
fn the_aarch64_server_is_a_peer_of_an_x86_64_client() {
    let rdist = format!("rdist -p \"qemu-aarch64-static $TOP/{SERVERS}/rdistd-Linux-aarch64\"");
    works_as_a_peer(&unpacked(TREE), &rdist, "a");
}

/// The host knows ann and her group through a module of the C library, as it would through LDAP.
/// Its `getent` notes each call in `asked`.
fn with_directory_service() -> World {
    let w = unpacked(
        r#"put extra/passwd "ann:x:7001:7002::$TOP/b:/bin/sh"; put extra/group 'staffers:x:7002:'
        printf '%s: files extrausers\n' passwd group > nsswitch; cp /usr/bin/getent real-getent
        printf '#!/bin/sh\necho "$*" >> $TOP/asked; exec $TOP/real-getent "$@"\n' > getent; chmod +x getent
        echo 'mount --bind $TOP/extra /var/lib/extrausers; mount --bind $TOP/nsswitch /etc/nsswitch.conf
            mount --bind $TOP/getent /usr/bin/getent; exec "$@"' > directory
        ln -sf $TOP/p/libexec/rdist/rdistd-Linux-x86_64 bin/rdistd"#,
    );
    w.serve_with("unshare -m sh -e $TOP/directory");
    w
}

#[test]
#[ignore = "needs a release: scripts/release"]
fn the_static_server_knows_users_that_are_not_in_etc_passwd() {
    let w = with_directory_service();
    let push = "rdist -oowner=ann,group=staffers -c f 'a:~ann/f'";
    w.sh(&format!("put f; {push}"));
    assert_eq!(w.sh("stat -c %u:%g b/f"), "7001:7002");
    w.run(push).did_nothing();
    w.run("rdist -oowner=bob -c f a").exits(1).complains("bob");
}

#[test]
#[ignore = "needs a release: scripts/release"]
fn an_unknown_owner_is_asked_for_once_and_again_after_a_command() {
    let w = with_directory_service();
    let stranger = "unshare -m sh -ec 'mount --bind passwd /etc/passwd; exec rdist'";
    w.sh("mkdir t; (cd t; seq 200 | xargs touch); put f; chown -R 7100 t f
          (cat /etc/passwd; echo 'bob:x:7100:0::/:') > passwd
          sed -i '1i umount /etc/passwd' directory");
    w.distfile(
        "t -> a\n\tinstall ;\n\tcmdspecial \"echo bob:x:7200:7002::/: >> $TOP/extra/passwd\" ;\n\
         f -> a\n\tinstall ;\n",
    );
    w.run(stranger).exits(0);
    assert_eq!(w.sh("stat -c %u a/t/1 a/f"), "0 7200");
    assert!((2..10).contains(&w.read("asked").matches("passwd bob").count()));
}
