//! Stated limits, just below and just above. Those of the distfile are tried with the distfile.

use crate::frames::{LISTEN, play_to_client, play_to_server, record};
use crate::world::World;

#[test]
fn a_diff_may_be_of_8_mib() {
    let w = World::new("put a/f; head -c 8388608 /dev/zero > f");
    assert!(!w.run("rdist --diff -c f a").exits(0).out.contains("8 MiB"));
    w.run("echo >> f; rdist --diff -c f a").exits(0).says("8 MiB");
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn a_login_may_print_1_mib() {
    let w = World::new("put f");
    let answers = record(&w, "rdist -v -c f a").to_client;
    // The greeting's own line counts.
    let chatter = |bytes: usize| [vec![b'.'; bytes - 3], vec![b'\n'], answers.clone()].concat();
    play_to_client(&w, "rdist -v -c f a", &chatter(1 << 20), LISTEN).exits(0);
    play_to_client(&w, "rdist -v -c f a", &chatter((1 << 20) + 1), LISTEN)
        .fails_with("more than 1 MiB");
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn a_protocol_6_line_may_have_64_kib() {
    let (w, line) = (World::new(""), |bytes| format!("V6\n{}\n", "?".repeat(bytes)));
    play_to_server(&w, "", line(65536).as_bytes()).exits(0).says("unknown command");
    play_to_server(&w, "", line(65537).as_bytes()).exits(1).says("more than 65536 bytes");
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_file_may_have_1_mib_of_attributes() {
    let w = World::new("");
    w.mount("t", "size=9m");
    w.mount("a/t", "size=9m");
    let add = |from, to| {
        format!(
            "for n in $(seq {from} {to}); do setfattr -n user.$n -v $(printf %065000d 0) t/f; done"
        )
    };
    w.sh(&format!("put t/f; {}; rdist -oxattrs -c t a", add(1, 16)));
    assert_eq!(w.sh("getfattr a/t/f | grep -c user"), "16");
    w.run(&format!("{}; rdist -oxattrs -c t a", add(17, 17))).fails_with("1 MiB");
}

#[test]
fn packing_rules_may_give_a_million_names_in_all() {
    let w = World::new(
        "printf 'BASE s d\\nLIST {1..500000}\\nIGNORE {1..500000}\\n' > home/.packingrules",
    );
    w.run("filesync").exits(64).complains("invalid BASE directory");
    w.run("echo LIST more >> home/.packingrules; filesync")
        .exits(16)
        .complains("more than 1000000 names");
}

#[test]
#[ignore = "needs root: tests/run"]
fn a_run_may_meet_250_000_users_and_groups() {
    let w = World::new("");
    w.mount("t", "nr_inodes=200k");
    let add = |n: u32, user, group| {
        let file = std::fs::File::create(w.top.join(format!("t/{n}"))).unwrap();
        std::os::unix::fs::fchown(file, Some(user), Some(group)).unwrap();
    };
    // The directory's own 0 makes 249,999.
    for n in 1..125_000 {
        add(n, 2 * n, 2 * n + 1);
    }
    add(0, 1, 0);
    let check = "rdist -q --check -onumchkowner,numchkgroup -c t a";
    w.run(check).exits(2);
    add(0, 1, 250_000);
    w.run(check).exits(1).complains("more than 250000 users and groups");
}
