//! Protocol 6: our two ends against each other, and each against conversations that were recorded
//! from rdist 6.1.5. tests/fixtures/README.md says how.

use crate::frames::{LISTEN, play_to_client, play_to_server, record_with};
use crate::world::{Ran, World};

/// Our server, with the client's offer of frames taken out. Flags may follow.
pub const SERVER: &str = "{ read offer; echo V6; exec cat; } | rdistd";

fn over_6(w: &World, server_flags: &str, arguments: &str) -> Ran {
    record_with(w, &format!("rdist {arguments}"), &format!("{SERVER} {server_flags}")).ran
}

fn fixture(name: &str) -> String {
    std::fs::read_to_string(format!("{}/tests/fixtures/classic/{name}", env!("CARGO_MANIFEST_DIR")))
        .unwrap()
}

/// The lines that one end said in a recording.
fn said(recording: &str, end: &str) -> String {
    let lines = fixture(recording)
        .lines()
        .filter_map(|line| Some(format!("{}\n", line.strip_prefix(end)?)))
        .collect::<String>();
    (1..=5)
        .fold(lines, |text, code| text.replace(&format!("<{code}>"), &char::from(code).to_string()))
}

const OUTCOME: &str =
    "d/ d/new=new d/twin=one edit=new l->one one=one same=x same-link->same was-file/ was-file/f=x";

#[test]
#[ignore = "needs root and GNU time: tests/run"]
fn our_server_answers_a_classic_client_as_the_classic_one_did() {
    for (recording, outcome) in [
        ("classic-client", Some(OUTCOME)),
        ("classic-client-compare", Some(OUTCOME)),
        ("classic-client-verify", None),
    ] {
        let w = World::new(&fixture("setup.sh"));
        // Told to verify a directory where it has a file, the classic server loses its step.
        w.sh(if outcome.is_none() { "rm -r t/was-file a/out/was-file" } else { "" });
        let before = w.tree("a/out");
        let ran = play_to_server(&w, "", said(recording, "C ").as_bytes()).exits(0);
        // A directory's size and time are the file system's.
        let comparable = |text: &str| -> Vec<String> {
            let line = |line: &str| {
                if line.ends_with(" 755 root root") || line.ends_with(" 700 root root") {
                    "Y".into()
                } else {
                    line.replace(&format!("{}: ", w.sh("uname -n | cut -d. -f1")), "host: ")
                }
            };
            text.lines().map(line).collect()
        };
        assert_eq!(comparable(&ran.out), comparable(&said(recording, "S ")), "{recording}");
        assert_eq!(w.tree("a/out"), outcome.map_or(before, String::from));
    }
}

#[test]
#[ignore = "needs root and GNU time: tests/run"]
fn our_client_says_what_the_classic_server_was_recorded_answering() {
    for (recording, flags, line) in [
        ("classic-server", "", "a: t/edit: updating"),
        ("classic-server-compare", "-b -a 4096 -L syslog=ferror", "a: out/edit: updated"),
        ("classic-server-verify", "-v", "a: out/gone: need to remove"),
    ] {
        let w = World::new(&fixture("setup.sh"));
        play_to_client(&w, &format!("rdist {flags}"), said(recording, "S ").as_bytes(), LISTEN)
            .exits(0)
            .says(line);
        let heard = w.read("heard").replace(&format!("cH{}\n", w.sh("uname -n")), "cHhost\n");
        assert_eq!(heard, said(recording, "C ").trim_end(), "{recording}");
    }
}

#[test]
fn both_protocols_print_the_same_lines_and_give_the_same_tree() {
    for (server_flags, flags) in [
        ("", ""),
        ("", "-v"),
        ("", "-b"),
        ("", "-s"),
        ("", "-y"),
        ("", "-w"),
        ("", "-osparse"),
        ("--openbsd", ""),
        ("--openbsd", "-s -ohistory,updateperm"),
    ] {
        let [framed, classic] = [(); 2].map(|()| {
            World::new(&format!(
                "{}\nput 't/a b'; put 'a/out/x y/z'; put t/mode; put a/out/mode; chmod 600 t/mode; {}",
                fixture("setup.sh"),
                // Protocol 6 saves only a file that a file replaces.
                if flags.contains("-s") { "rm a/out/l a/out/was-file" } else { "" }
            ))
        });
        let expected = framed.run(&format!("rdist {flags}")).exits(0).out;
        let lines: Vec<_> =
            expected.lines().filter(|line| !line.starts_with("a: updating ")).collect();
        over_6(&classic, server_flags, flags).exits(0).prints(&lines);
        assert_eq!(classic.tree("a"), framed.tree("a"), "{flags}");
        assert_eq!(
            over_6(&classic, server_flags, flags).exits(0).out.lines().count(),
            framed.run(&format!("rdist {flags}")).out.lines().count()
        );
    }
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn names_stay_text_in_commands() {
    let w = World::new("put \"t/it's \\$(touch oops)\"");
    w.distfile(r#"t -> a special "echo \"$BASEFILE\" >> seen" ; cmdspecial "echo \"$FILES\" >> seen; tr '\\0' '\\n' < $FILES_LIST >> seen" ;"#);
    over_6(&w, "", "").exits(0);
    assert_eq!(
        w.tree("a"),
        "seen=it's $(touch oops)\nt/it's $(touch oops)\nt/it's $(touch oops) t/ t/it's $(touch oops)=x"
    );
    let pasted = b"V6\nSFILE=a;touch oops;REMFILE=b c;BASEFILE=$(d);export FILE REMFILE BASEFILE;echo \"$FILE|$REMFILE|$BASEFILE\"\n";
    play_to_server(&w, "", pasted).says("\x04a;touch oops|b c|$(d)\n");
    assert!(!w.has("a/oops"));
}

#[test]
fn what_protocol_6_cannot_carry_is_refused_by_name() {
    let w = World::new("put t/f");
    for feature in ["twoway", "atomic", "journal", "xattrs", "devices", "fsync", "updateperm"] {
        over_6(&w, "", &format!("-o{feature} -c t a"))
            .fails_with(&format!("{feature} needs our rdistd"));
    }
    w.distfile("t -> a prespecial \"true\" ;");
    for (server_flags, flags, feature) in [
        ("", "", "prespecial"),
        ("", "--diff -c t a", "--diff"),
        ("", "--undo", "--undo"),
        ("", "-odefowner=bin -c t a", "defowner"),
        ("--openbsd", "-osparse -c t a", "sparse"),
    ] {
        over_6(&w, server_flags, flags).fails_with(&format!("{feature} needs our rdistd"));
    }
    assert_eq!(w.tree("a"), "");
    w.sh("put \"$(printf 't/new\\nline')\"; put 't/a b'; ln 't/a b' t/twin");
    over_6(&w, "", "-c t a")
        .exits(1)
        .complains("a name with a line end")
        .complains("a hard link to a name with a space; it is sent as a copy");
    assert_eq!(w.tree("a/t"), "a b=x f=x twin=x");
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn a_file_never_replaces_a_directory_with_contents() {
    let w = World::new("put t/x; put a/t/x/precious");
    over_6(&w, "", "-R -c t a").fails_with("a directory that is not empty is in the way");
    assert!(!w.read("up").contains("\nR"));
    play_to_server(&w, "", b"V6\nt0 t/x\nR0 0644 0 0 0 root root x\n\x05\n").says("not empty");
    assert_eq!(w.tree("a/t"), "x/ x/precious=x");
}

#[test]
fn limits_logging_and_exceptions_reach_a_classic_server() {
    let w = World::new("put t/f; put a/t/old/id.key; put a/t/old/junk");
    over_6(&w, "", "-a 999999999999999 -A 2000000000 -c t a").fails_with("not enough free");
    w.distfile("t -> a install -R ; except t/*/*.key ;");
    over_6(&w, "", "--max-delete 0").fails_with("more than --max-delete allows");
    over_6(&w, "", "-L file=log=change").exits(0);
    assert!(w.read("a/log").ends_with(": t/f: updated"));
    assert_eq!(w.tree("a/t"), "f=x old/ old/id.key=x");
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn openbsd_names_are_decoded_when_its_client_is_known_and_refused_when_in_doubt() {
    let w = World::new("");
    let send = |options: &str| {
        format!("V6\nT{options} .\nR{options} 0644 0 0 0 root root a\\040b\n\x05\n")
    };
    play_to_server(&w, "", send("0").as_bytes()).says("give that client -p 'rdistd --openbsd'");
    assert_eq!(w.tree("a"), "");
    for (flags, options) in [("--openbsd", "0"), ("", "10000000")] {
        w.sh("rm -f a/*");
        play_to_server(&w, flags, send(options).as_bytes());
        assert_eq!(w.tree("a"), "a b=");
    }
}

#[test]
fn a_list_too_long_for_the_protocol_still_reaches_the_shell() {
    let w = World::new("mkdir t; cd t; seq -f %0237g 300 | xargs touch");
    w.distfile(r#"t -> a cmdspecial "echo ${#FILES}" ;"#);
    over_6(&w, "", "").exits(0).says("a: 71999\n");
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn a_classic_clients_long_list_reaches_the_shell() {
    let names = format!("F{}\n", "x".repeat(199)).repeat(1000);
    let stream = format!("V6\ns\n{names}Cecho ${{#FILES}} $(wc -c < $FILES_LIST)\n");
    play_to_server(&World::new(""), "", stream.as_bytes()).says("\x04199999 200000\n");
}

#[test]
fn a_list_is_cleared_away_after_a_command_that_execs() {
    let w = World::new("put f");
    w.distfile(r#"f -> a cmdspecial "exec test -s $FILES_LIST" ;"#);
    over_6(&w, "", "").exits(0);
    assert_eq!(w.tree("a"), "f=x");
}

#[test]
#[ignore = "needs GNU time: tests/run"]
fn a_file_that_compares_equal_may_be_linked_to() {
    let w = World::new("put a/f");
    let stream = b"V6\nt10 f\nR10 644 2 1000 1000 root root f\nx\n\x05\nt10 g\nk10 f g\n";
    play_to_server(&w, "", stream).exits(0);
    assert_eq!(w.sh("stat -c %h a/f"), "2");
}

#[test]
fn layers_and_gitignore_work_over_protocol_6_and_gathering_is_refused() {
    let w = World::new(
        "put low/f; put low/.gitignore '*.o'; put own/a/f mine; put a/t/x.o; put a/t/old; put a/t/keep",
    );
    w.distfile("( low own/%h ) -> a install -olayers,gitignore,remove t ; except low/keep ;");
    over_6(&w, "", "").exits(0);
    assert_eq!(w.tree("a/t"), ".gitignore=*.o f=mine keep=x x.o=x");
    w.distfile("t <- a install got ;");
    over_6(&w, "", "").fails_with("gathering needs our rdistd");
}

#[test]
fn a_watcher_pushes_over_protocol_6_too() {
    let w = World::new(&format!(
        "put t/f; put t/gone; put bin/old '#!/bin/sh\n{SERVER} -S'; chmod +x bin/old"
    ));
    let watcher = crate::watcher::Watching::start(&w, "-p old -R -c t a");
    watcher.in_step("a");
    w.sh("put t/d/g; rm t/gone");
    watcher.until_tree("a/t", "d/ d/g=x f=x").in_step("a");
    assert_eq!((watcher.stop(), w.logins().len()), (String::new(), 1));
}
