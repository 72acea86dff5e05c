//! What a person sees and is asked, on a pseudo-terminal of 80 columns.

use crate::world::World;
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use std::io::{Read, Write};

/// Runs `script`, and gives each answer once its question has appeared. Returns the status and the screen.
#[track_caller]
fn converse(w: &World, script: &str, turns: &[(&str, &str)]) -> (Option<i32>, String) {
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let master = openpt(flags).unwrap();
    unlockpt(&master).unwrap();
    let slave = ioctl_tiocgptpeer(&master, flags).unwrap();
    rustix::termios::tcsetwinsize(
        &slave,
        rustix::termios::Winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 },
    )
    .unwrap();
    let end = || slave.try_clone().unwrap();
    let mut child = w
        .command(&format!("exec timeout --foreground 60 env TERM=xterm {script}"))
        .stdin(end())
        .stdout(end())
        .stderr(end())
        .spawn()
        .unwrap();
    drop(slave);
    let (mut master, mut screen, mut seen) = (std::fs::File::from(master), Vec::new(), 0);
    let (mut turns, mut buffer) = (turns.iter().peekable(), [0; 4096]);
    while let Ok(count @ 1..) = master.read(&mut buffer) {
        screen.extend(&buffer[..count]);
        let fresh = String::from_utf8_lossy(&screen[seen..]).into_owned();
        let asks = fresh.ends_with("? ") || fresh.ends_with("] ") || fresh.ends_with("abort\r\n");
        if let Some((_, answer)) = turns.next_if(|(question, _)| asks && fresh.contains(question)) {
            seen = screen.len();
            writeln!(master, "{answer}").unwrap();
        }
    }
    let screen = String::from_utf8_lossy(&screen).replace('\r', "");
    assert_eq!(turns.next(), None, "{screen}");
    (child.wait().unwrap().code(), screen)
}

#[test]
fn progress_and_a_closing_table_unless_quiet() {
    let w = World::new("noise 1000000 > f; rmdir c");
    let (status, screen) = converse(&w, "rdist --bwlimit 1M -c f '{a,b,c}'", &[]);
    assert!(
        status == Some(1)
            && screen.contains("/3 hosts, ")
            && screen.contains("iB/s")
            && screen.contains("\x1b[31mfailed"),
        "{screen}"
    );
    let (_, screen) = converse(&w, "NO_COLOR=1 rdist -c f a:g", &[]);
    assert!(screen.ends_with("host  installed  updated  removed  errors        sent  result\na             1        0        0       0  976.56 KiB  ok\n"), "{screen}");
    let (_, screen) = converse(&w, "NO_COLOR=1 rdist -c f a-name-that-is-long.example.org", &[]);
    assert!(
        screen.ends_with(
            "example.org\n              0        0        0       1         0 B  failed\n"
        ),
        "{screen}"
    );
    assert_eq!(converse(&w, "rdist -q --bwlimit 2M -c f a:h", &[]), (Some(0), String::new()));
}

#[test]
fn interactive_asks_about_conflicts_and_actions() {
    let w = World::new(
        "for f in 1 2 3 4 5; do put t/$f; done; rdist -otwoway -c t a
         for f in 1 2 3; do put t/$f mine; put a/t/$f theirs; done; put t/4 yes; rm a/t/5; put t/new/f",
    );
    let turns = [
        ("t/1: conflict", "d"),
        ("+theirs", "what"),
        ("keep [l]", "l"),
        ("t/2: conflict", "r"),
        ("t/3: conflict", "s"),
        ("t/4: need to update", "y"),
        ("t/5: need to remove here", "n"),
        ("t/new: need to install", "n"),
    ];
    let (status, screen) = converse(&w, "rdist --interactive -otwoway -c t a", &turns);
    assert_eq!(status, Some(2), "{screen}");
    assert_eq!(
        (w.tree("t"), w.tree("a/t")),
        (
            "1=mine 2=theirs 3=mine 4=yes 5=x new/ new/f=x".into(),
            "1=mine 2=theirs 3=theirs 4=yes".into()
        )
    );
    converse(&w, "rdist --interactive -otwoway -c t a", &[("t/3: conflict", "q")]);
    assert!(w.has("t/5"));
    assert_eq!(
        converse(
            &w,
            "rdist --interactive -otwoway -c t a",
            &[("t/3: conflict", "l"), ("t/5", "a")]
        )
        .0,
        Some(0)
    );
    assert_eq!(w.tree("t"), w.tree("a/t"));
}

#[test]
fn a_brake_asks() {
    let w = World::new("for f in 1 2 3 4 5; do put t/$f; done; rdist -otwoway -c t a; rm t/[1-4]");
    assert_eq!(
        converse(&w, "rdist -otwoway -c t a", &[("4 of 5 entries would be deleted", "")]).0,
        Some(1)
    );
    assert!(w.has("a/t/1"));
    assert_eq!(converse(&w, "rdist -otwoway -c t a", &[("Go on?", "y")]).0, Some(0));
    assert_eq!(w.tree("a/t"), "5=x");
}

#[test]
fn filesync_confirms_with_enter() {
    let w = World::new("put s/p/d/f; put s/p/g; mkdir d; filesync -s s -d d p; rm -r s/p/d");
    assert_eq!(converse(&w, "filesync", &[("Press Enter to confirm", "")]).0, Some(0));
    assert_eq!(w.tree("d"), "p/ p/g=x");
}

#[test]
fn a_command_that_reads_the_terminal_fails_at_once() {
    let w = World::new("put f; put stamp x 5");
    for rule in ["f -> localhost install g ;", "f :: stamp"] {
        w.distfile(&format!("{rule} special \"read answer < /dev/tty\" ;"));
        // Only so is the pseudo-terminal the run's controlling terminal.
        let (status, screen) = converse(&w, "setsid --wait --ctty rdist -t 5", &[]);
        assert!(status == Some(1) && screen.contains("failed with exit status"), "{screen}");
    }
}

#[test]
fn progress_has_the_wave_a_bar_and_the_slow_hosts_and_fits_the_terminal() {
    let w = World::new("put f");
    // The command on b goes on until the screen has shown it.
    w.distfile("f -> ( a b c ) cmdspecial \"until [ $PWD != $TOP/b -o -e ../seen ]; do sleep 0.05; done\" ;");
    for columns in [100, 36] {
        w.sh("rm -f seen screen ?/f");
        let run =
            format!("stty cols {columns}; NO_COLOR=1 rdist --fold -l stdout=notice --waves 1");
        let script = format!(
            "sh -c '(until grep -qs running screen; do sleep 0.05; done; touch seen) & script -qefc \"{run}\" screen'"
        );
        let (status, screen) = converse(&w, &script, &[]);
        assert_eq!(status, Some(0), "{screen}");
        for part in ["wave 2/2, ", "[#####", "running until", "\na,b,c"] {
            assert!(screen.contains(part), "{part} in {screen}");
        }
        assert_eq!(screen.contains("sleep 0.05; done"), columns == 100, "{screen}");
    }
}

#[test]
fn a_watcher_shows_how_each_host_stands() {
    let w = World::new("put t/f; down b");
    w.distfile("t -> ( a b )");
    let stop = "until test -e a/t/f; do sleep 0.1; done; sleep 1.5; kill $!; wait $!";
    let (status, screen) = converse(&w, &format!("sh -c 'rdist --watch & {stop}'"), &[]);
    assert_eq!(status, Some(0), "{screen}");
    for line in ["watching: 1 in step, 0 behind, 1 away", "  a  in step", "  b  away"] {
        assert!(screen.contains(line), "{screen}");
    }
}

#[test]
fn quit_and_all_hold_for_the_other_pairs_and_hosts() {
    for (answer, expected) in [("q", "1=x 2=x"), ("a", "1=new 2=new")] {
        let w = World::new("put t/1; put t/2");
        w.distfile("t/* <-> ( a b )").sh("rdist; put t/1 new 2000; put t/2 new 2000");
        let (status, screen) = converse(&w, "rdist --interactive", &[("need to update", answer)]);
        assert_eq!((status, screen.matches("[y]es").count()), (Some(0), 1), "{screen}");
        assert_eq!([w.tree("a/t"), w.tree("b/t")], [expected; 2]);
    }
}

#[test]
fn the_interrupt_key_at_a_question_is_no_success() {
    let w = World::new("put t/f; rdist -otwoway -c t localhost:$TOP/u; put t/f new 2000");
    let command = "setsid -cw rdist --interactive -otwoway -c t localhost:$TOP/u";
    let (status, screen) = converse(&w, command, &[("need to update", "\x03")]);
    assert!(status == Some(1) && screen.contains("interrupted"), "{status:?} {screen}");
    assert_eq!(w.read("u/f"), "x");
}
