//! What goes wrong with watchers: lost events, lost hosts, lost sources, and too many deletions.

use crate::watcher::Watching;
use crate::world::World;
use rustix::process::Signal;

#[cfg(not(feature = "posix"))]
mod with_events {
    use super::*;
    use std::io::Write;

    #[test]
    fn a_file_that_is_open_in_one_hosts_layer_holds_up_no_other_host() {
        let w = World::new("put common/f old; put hosts/a/f own");
        w.distfile("( common hosts/%h ) -> ( a b ) install -olayers t ;");
        let watcher = Watching::start(&w, "");
        watcher.in_step("a b");
        let mut own = std::fs::File::create(w.top.join("hosts/a/f")).unwrap();
        w.sh("put common/f newer");
        watcher.until_tree("b/t", "f=newer");
        own.write_all(b"mine").unwrap();
        drop(own);
        watcher.until_tree("a/t", "f=mine").in_step("a b");
    }

    #[test]
    fn half_of_a_gitignore_is_not_obeyed() {
        for option in ["remove", "twoway"] {
            let w = World::new("put t/.gitignore '*.log'; put t/d/f; put t/g; put a/t/d/live.log");
            w.distfile(&format!("t -> a install -ogitignore,{option} ; except t/.gitignore ;"));
            let watcher = Watching::start(&w, "");
            watcher.in_step("a");
            let mut rules = std::fs::File::create(w.top.join("t/.gitignore")).unwrap();
            w.sh("rm -r t/d; put t/secret.log; put t/new; sleep 0.7");
            rules.write_all(b"*.log").unwrap();
            drop(rules);
            watcher.until_tree("a/t", "d/ d/live.log=x g=x new=x");
            assert!(!w.has("t/d/live.log"));
        }
    }

    #[test]
    fn an_overflow_of_events_leads_to_a_full_comparison() {
        let w = World::new("put t/f; put t/g; put t/gone");
        let watcher = Watching::start(&w, "-R -c t a");
        watcher.in_step("a").signal(Signal::STOP);
        let queue: usize = w.read("/proc/sys/fs/inotify/max_queued_events").parse().unwrap();
        let mut files = ["t/f", "t/g"].map(|name| std::fs::File::create(w.top.join(name)).unwrap());
        for at in 0..queue + 10 {
            files[at % 2].write_all(b".").unwrap();
        }
        drop(files);
        w.sh("rm t/gone; put t/unseen/f");
        watcher.signal(Signal::CONT).until_same("t", "a/t");
        w.sh("put t/unseen/g");
        watcher.until_same("t", "a/t");
        watcher.stop();
        assert_eq!(w.read("out").matches("raise fs.inotify.max_queued_events").count(), 1);
    }

    #[test]
    #[ignore = "needs root: tests/run"]
    fn at_the_watch_limit_it_scans_and_warns_once() {
        let w = World::new("put t/d/f");
        let limited =
            "unshare -Ur sh -c 'echo 20 > /proc/sys/user/max_inotify_watches; exec \"$@\"' -";
        let watcher = Watching::by(&w, &format!("{limited} rdist --watch --json -R -c t a"));
        watcher.in_step("a");
        for script in
            ["mkdir $(seq -f t/%g 40)", "put t/40/f; rm t/d/f", "put t/40/f new; put t/41/f"]
        {
            w.sh(script);
            watcher.until_same("t", "a/t");
        }
        assert_eq!(watcher.watches(), 0);
        watcher.stop();
        assert_eq!(w.read("out").matches("raise fs.inotify.max_user_watches").count(), 1);
    }

    #[test]
    fn excepted_and_ignored_trees_take_no_watches() {
        let w = World::new("put t/.gitignore cache; mkdir t/cache t/skip");
        w.distfile("t -> a install -ogitignore ; except t/skip ;");
        let watcher = Watching::start(&w, "");
        let before = watcher.in_step("a").watches();
        w.sh("mkdir $(seq -f t/cache/%g 9) $(seq -f t/skip/%g 9) t/new; put t/f");
        watcher.until_tree("a/t", ".gitignore=cache f=x new/");
        assert_eq!(watcher.watches(), before + 1);
        w.sh("mv t/new elsewhere");
        watcher.until("the watch was given back", || watcher.watches() == before);
    }

    #[test]
    fn a_file_goes_when_its_writer_has_closed_it_or_after_a_while() {
        let w = World::new("put t/f old");
        let watcher = Watching::start(&w, "-c t a");
        watcher.in_step("a");
        let mut file = std::fs::File::create(w.top.join("t/f")).unwrap();
        file.write_all(b"half").unwrap();
        watcher.until_state("a", "updating");
        // Not even a full run takes it.
        watcher.signal(Signal::HUP);
        w.sh("put t/g");
        watcher.until_tree("a/t", "f=old g=x");
        file.write_all(b"-done").unwrap();
        drop(file);
        watcher.until_tree("a/t", "f=half-done g=x");
        let mut log = std::fs::File::create(w.top.join("t/log")).unwrap();
        log.write_all(b"open").unwrap();
        watcher.until_tree("a/t", "f=half-done g=x log=open");
    }

    #[test]
    fn removing_the_source_itself_deletes_nothing() {
        let w = World::new("for i in 1 2 3; do put t/d$i/f; done");
        let watcher = Watching::start(&w, "-R -c t a");
        watcher.in_step("a");
        w.sh("rm -r t");
        watcher.until_state("a", "a source is gone");
        assert_eq!(w.paths("a/t").len(), 6);
    }
}

#[test]
fn its_own_log_in_the_source_sets_nothing_off() {
    let w = World::new("put t/f");
    let watcher = Watching::start(&w, "-l file=t/log=all -c t a");
    watcher.in_step("a");
    w.sh("put t/g");
    watcher.until("g arrived", || w.has("a/t/g")).in_step("a");
    std::thread::sleep(std::time::Duration::from_secs(4));
    assert_eq!(watcher.events("summary").len(), 2);
}

#[test]
fn a_host_that_is_away_or_hangs_holds_up_nobody_and_catches_up() {
    let w = World::new("put t/f; put t/gone; down c");
    w.distfile("t -> ( a b c ) install -oremove ;");
    let watcher = Watching::start(&w, "");
    watcher.in_step("a b").until_state("c", "away");
    let server = w.sh("grep '^b ' logins | cut -d' ' -f3").parse::<i32>().unwrap();
    crate::world::signal(server, Signal::STOP);
    for script in ["put t/g", "rm t/gone"] {
        w.sh(script);
        watcher.until_same("t", "a/t");
    }
    watcher.until_state("b", "updating");
    watcher.kill_server("b");
    w.sh("put t/h; up c");
    watcher.until_same("t", "b/t").until_same("t", "c/t").in_step("a b c");
    assert_eq!(watcher.stop().matches("no route to host").count(), 1);
}

#[test]
fn a_host_with_a_failed_file_is_not_in_step_until_that_arrives() {
    let w = World::unprivileged("put t/f");
    let watcher = Watching::start(&w, "-c t a");
    watcher.in_step("a");
    w.sh("put secret; chmod 0 secret; mv secret t");
    watcher.until_state("a", "an update failed");
    w.sh("put t/g");
    watcher.until_tree("a/t", "f=x g=x");
    assert_ne!(watcher.state("a"), "in step");
    w.sh("chmod 600 t/secret");
    watcher.until_same("t", "a/t").in_step("a");
}

#[test]
fn a_source_that_vanishes_deletes_nothing_even_after_a_restart() {
    let w = World::new("put t/f");
    let watcher = Watching::start(&w, "-R -c t a");
    watcher.in_step("a");
    w.sh("mv t away");
    watcher.until_state("a", "a source is gone");
    w.sh("mkdir t");
    watcher.signal(Signal::HUP).until_complaint("an empty directory has taken its place");
    watcher.stop();
    let watcher = Watching::start(&w, "-R -c t a");
    watcher.until_state("a", "a source is gone");
    assert_eq!(w.tree("a/t"), "f=x");
    w.sh("rmdir t; mv away t; put t/g");
    watcher.until_tree("a/t", "f=x g=x").in_step("a");
}

#[test]
#[ignore = "needs root: tests/run"]
fn an_unmounted_source_deletes_nothing_even_after_a_restart() {
    for place in ["t", "t/d"] {
        let w = World::new(&format!("put disk/f; put {place}/beneath"));
        w.bind("disk", place);
        let watcher = Watching::start(&w, "-R --rescan=1s -c t a");
        watcher.in_step("a");
        let before = w.tree("a/t");
        w.sh(&format!("umount -l {place}"));
        watcher.until_state("a", "a source is gone").until_complaint("is no longer mounted");
        watcher.signal(Signal::HUP).rests();
        drop(watcher);
        let watcher = Watching::start(&w, "-R -c t a");
        watcher.until_state("a", "a source is gone");
        assert_eq!(w.tree("a/t"), before);
        w.sh(&format!("put disk/g; mount --bind disk {place}"));
        watcher.until_same("t", "a/t").in_step("a");
        w.sh("put disk/h");
        watcher.until_same("t", "a/t");
    }
}

/// Deletes one file at a time, each in a burst of its own, until the brake trips.
fn trip<'a>(w: &'a World, flags: &str, allowed: usize) -> Watching<'a> {
    let watcher = Watching::start(w, flags);
    watcher.in_step("a");
    for at in 1..=allowed {
        w.sh(&format!("rm t/{at}"));
        watcher.until("it was deleted", || !w.has(&format!("a/t/{at}")));
    }
    w.sh(&format!("rm t/{}", allowed + 1));
    watcher.until_state("a", "deletions are held").until_complaint("SIGHUP or a run by hand");
    w.sh("rm t/9; put t/new");
    watcher.until("other changes went on", || w.has("a/t/new"));
    assert!(w.has(&format!("a/t/{}", allowed + 1)) && w.has("a/t/9"));
    watcher
}

const BRAKES: [(&str, usize); 2] = [("-R --max-delete=2 -c t a", 2), ("-otwoway -c t a:t", 3)];
const NINE: &str = "for i in $(seq 9); do put t/$i $i; done";

#[test]
fn deletions_in_many_bursts_trip_the_brake_and_stay_held_across_a_restart_until_sighup() {
    for (flags, allowed) in BRAKES {
        let w = World::new(NINE);
        drop(trip(&w, flags, allowed));
        let watcher = Watching::start(&w, flags);
        watcher.until_complaint("they were held when the watcher last ran");
        assert!(w.has("a/t/9"));
        watcher.signal(Signal::HUP).until_tree("a/t", &w.tree("t")).in_step("a");
    }
}

#[test]
fn a_run_by_hand_releases_the_brake() {
    for (flags, allowed) in BRAKES {
        let w = World::new(NINE);
        let watcher = trip(&w, flags, allowed);
        let by_hand = format!("rdist --yes {}", flags.replace("--max-delete=2", ""));
        watcher.until("the run by hand had its turn", || w.run(&by_hand).status == Some(0));
        w.sh("rm t/8");
        watcher.until_tree("a/t", &w.tree("t")).in_step("a");
    }
}

#[test]
#[ignore = "needs root and exfat-fuse: tests/run"]
fn a_host_that_ignores_case_loses_nothing() {
    let w = World::new("put t/docs/f x 1000000000; put t/Makefile big 1000000000");
    w.mount_exfat("a/t");
    let watcher = Watching::start(&w, "-R -c t a");
    watcher.in_step("a");
    w.sh("mv t/docs t/Docs");
    watcher.until_tree("a/t", "Docs/ Docs/f=x Makefile=big").in_step("a");
    w.sh("put t/makefile small 1000000000");
    watcher.until_state("a", "an update failed");
    assert_eq!(w.tree("a/t"), "Docs/ Docs/f=x Makefile=big");
}

#[test]
fn the_last_match_of_a_wildcard_does_not_take_over_the_destination() {
    let w = World::new("put s/d/f; put s/e/k; put a/s/own");
    w.distfile("s/* -> a install -oremove s ;");
    let watcher = Watching::start(&w, "");
    watcher.in_step("a");
    w.sh("rm -r s/d; put s/e/l");
    watcher.until_tree("a/s", "d/ d/f=x e/ e/k=x e/l=x own=x").rests();
    // Nor does a former match delete anything by coming back empty.
    w.sh("mkdir s/d");
    watcher.until_state("a", "a source is gone");
    watcher.stop();
    w.run("rmdir s/d; rdist --watch").fails_with("s/e needs -ointo");
    assert_eq!(w.tree("a/s"), "d/ d/f=x e/ e/k=x e/l=x own=x");
}

#[test]
fn held_deletions_outlast_a_wrong_distfile_a_lost_source_and_other_arguments() {
    let w = World::new(&format!("{NINE}; put u/f"));
    w.distfile("t -> a install -oremove ;\nu -> a");
    let watcher = trip(&w, "--max-delete=2", 2);
    w.sh("cp Distfile good; echo 'excep (' >> Distfile");
    watcher.signal(Signal::HUP).until_complaint("the rules stay as they were");
    watcher.stop();
    w.sh("mv good Distfile; mv t away");
    let watcher = Watching::start(&w, "--max-delete=2 -m a");
    watcher.until_state("a", "a source is gone");
    w.sh("put u/g");
    watcher.until_same("u", "a/u");
    w.sh("mv away t; put t/back");
    watcher.until("t was sent again", || w.has("a/t/back")).until_state("a", "deletions are held");
    assert!(w.has("a/t/3") && w.has("a/t/9"));
}

#[test]
fn sources_that_share_a_place_with_a_vanished_one_wait_for_it() {
    for rules in [
        "low -> a install -oremove t ;\nown/a -> a install t ;",
        "( low own/%h ) -> a install -olayers,remove t ;",
    ] {
        let w = World::new("put low/f low; put own/a/f mine; put own/a/only");
        w.distfile(rules);
        let watcher = Watching::start(&w, "");
        watcher.in_step("a");
        w.sh("mv own away; put low/g");
        watcher.until_state("a", "a source is gone").rests();
        assert!(w.has("a/t/only") && w.read("a/t/f") == "mine");
        w.sh("mv away own");
        watcher.until_tree("a/t", "f=mine g=x only=x").in_step("a");
    }
}

#[test]
fn a_busy_file_does_not_hold_back_later_waves() {
    let w = World::new("put t/busy");
    let rewrite = "if [ ${PWD##*/} = a ]; then date +%N > $TOP/new; mv $TOP/new $TOP/t/busy; fi";
    w.sh(&format!("put bin/rewrite '{rewrite}'; chmod +x bin/rewrite"));
    w.distfile("t -> ( a b c ) cmdspecial \"sh $TOP/bin/rewrite\" ;");
    let watcher = Watching::start(&w, "--waves 1,1");
    w.sh("put t/g");
    watcher.until("the last wave got g", || w.has("c/t/g"));
}

#[test]
fn a_canary_that_lacks_a_source_stops_the_later_waves() {
    let w = World::new("put base/f; put own/a/g");
    w.distfile("( base own/%h ) -> ( a b ) install -olayers t ;");
    let watcher = Watching::start(&w, "--waves 1");
    watcher.in_step("a b");
    w.sh("mv own away");
    watcher.until_state("a", "a source is gone");
    w.sh("put base/f new");
    watcher.until_state("b", "waiting for other hosts").rests();
    assert_eq!(w.tree("b/t"), "f=x");
    w.sh("mv away own");
    watcher.until_tree("a/t", "f=new g=x").until_tree("b/t", "f=new").in_step("a b");
}

#[test]
fn a_host_that_waits_for_an_atomic_rule_counts_as_a_failure_of_its_wave() {
    let w = World::new("put t/f; down b");
    w.distfile("t -> ( a b c ) install -oatomic ;");
    let watcher = Watching::start(&w, "--waves 2 --max-failures 1");
    watcher.until_state("a c", "waiting for other hosts").rests();
    assert!(!w.has("c/t"));
    w.sh("up b");
    watcher.until_same("t", "c/t").in_step("a b c");
}

#[test]
fn a_canary_that_holds_deletions_stops_the_later_waves() {
    let w = World::new("put t/f; for h in a b; do put $h/t/gone; done; put a/t/extra");
    w.distfile("t -> ( a b ) install -oremove ;");
    let watcher = Watching::start(&w, "--waves 1 --max-delete 1");
    watcher.until_state("a", "deletions are held").until_state("b", "waiting for other hosts");
    assert!(w.has("b/t/gone"));
    watcher.signal(Signal::HUP).in_step("a b");
    assert_eq!(w.tree("b/t"), "f=x");
}

#[test]
fn the_end_of_a_dropped_hosts_old_connection_is_not_taken_for_that_of_its_new_one() {
    let w = World::new("put t/f; put list 'a\nb'");
    let waits =
        "if rm slow 2> /dev/null; then until [ -e go ]; do sleep 0.1; done; kill -9 $PPID; fi";
    w.distfile(&format!("t -> $H cmdspecial \"{waits}\" ;"));
    let watcher = Watching::start(&w, "--hosts H=list");
    watcher.in_step("a b");
    w.sh("touch b/slow; put t/g");
    watcher.until("b is in its command", || !w.has("b/slow"));
    for (list, mark) in [("a", "a/t/without"), ("a\nb", "b/t/with")] {
        w.sh(&format!("put list '{list}'"));
        watcher.signal(Signal::HUP).rests();
        w.sh(&format!("put {}", &mark[2..]));
        watcher.until("the new list counts", || w.has(mark));
    }
    w.sh("touch b/go");
    watcher.until_complaint("connection was lost");
    w.sh("put t/last");
    watcher.until_same("t", "b/t").in_step("a b");
}

#[test]
fn a_failed_command_keeps_the_host_behind_until_it_succeeds() {
    let w = World::new("put t/f; touch a/bad");
    w.distfile("t -> a cmdspecial \"test ! -e bad && touch done\" ;");
    let watcher = Watching::start(&w, "");
    watcher.until_state("a", "an update failed");
    w.sh("rm a/bad");
    watcher.in_step("a");
    assert!(w.has("a/done"));
}

#[test]
fn what_comes_into_view_is_watched() {
    let w = World::unprivileged(
        "put r1/f; put r2/d/e/f; chmod 600 r2/d; put r2/.gitignore build; put r2/build/f; ln -s r1 mid; ln -s mid s",
    );
    w.distfile("s/. -> a install -ogitignore t ; except_pat gitignore ;");
    let watcher = Watching::start(&w, "");
    watcher.in_step("a");
    w.sh("ln -s r2 next; mv -T next mid");
    watcher.until_state("a", "an update failed");
    w.sh("chmod 755 r2/d; : > r2/.gitignore");
    watcher.until("build arrived", || w.has("a/t/build/f")).in_step("a");
    w.sh("put r2/d/e/new; put r2/build/new");
    watcher.until("the new files arrived", || w.has("a/t/d/e/new") && w.has("a/t/build/new"));
}
