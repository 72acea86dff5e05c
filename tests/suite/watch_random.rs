//! Random edits, with servers and the watcher killed among them, end in equal trees.

use crate::watcher::Watching;
use crate::world::{Dice, World};
use rustix::process::Signal;

/// One edit beneath `top`. It may fail, as when a file is where a directory is wanted.
fn edit(dice: &mut Dice, top: &str, number: usize) -> String {
    let mut path = || {
        let names = (0..=dice.below(3)).map(|_| ["p", "q", "r"][dice.below(3)]);
        format!("{top}/{}", names.collect::<Vec<_>>().join("/"))
    };
    let (one, other) = (path(), path());
    match dice.below(9) {
        0..=2 => format!("mkdir -p $(dirname {one}) && echo {number} > {one}"),
        3 => format!("test -f {one} && echo {number} >> {one}"),
        4 => format!("rm -r {one}"),
        5 => format!("mv -T {one} {other}"),
        6 => format!("mkdir -p made/x && echo {number} > made/x/f && mv -T made {one}"),
        7 => format!("chmod 7{}0 {one}", dice.below(8)),
        _ => format!("echo {number} > saved && mv -T saved {one}"),
    }
}

fn play(seed: u64, rule: &str, tops: &[&str], is_equal: impl Fn(&World, &str) -> bool) {
    // The ballast keeps two-way's brake out of it.
    let w = World::new("mkdir -p t/ballast t/0 t/1 t/2; touch $(seq -f t/ballast/%g 400)");
    w.distfile(rule);
    let (mut dice, mut watcher) = (Dice(seed), Watching::start(&w, ""));
    watcher.in_step("a b");
    for number in 0..60 {
        match dice.below(30) {
            0 => watcher.kill_server(["a", "b"][dice.below(2)]),
            1 => {
                drop(watcher);
                watcher = Watching::start(&w, "");
                watcher.until("it started", || !watcher.state("a").is_empty());
            }
            2 => _ = watcher.signal(Signal::HUP),
            _ => {
                let count = 1 + dice.below(4);
                let mut one = |_| {
                    let top = tops[dice.below(tops.len())];
                    edit(&mut dice, top, number)
                };
                w.run(&(0..count).map(&mut one).collect::<Vec<_>>().join("\n"));
                std::thread::sleep(std::time::Duration::from_millis(
                    [0, 5, 30, 150][dice.below(4)],
                ));
            }
        }
    }
    watcher.until(&format!("seed {seed} ended in equal trees"), || {
        ["a", "b"].iter().all(|host| watcher.state(host) == "in step" && is_equal(&w, host))
    });
    watcher.rests().in_step("a b");
    watcher.stop();
    w.run("rdist --check").exits(0);
}

/// `RDIST_SEEDS=N` plays more.
fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("RDIST_SEEDS").ok().and_then(|count| count.parse().ok()).unwrap_or(2)
}

#[test]
fn a_push_ends_in_equal_trees() {
    for seed in seeds() {
        let options = ["remove,force", "remove,force,atomic,journal"][seed as usize % 2];
        play(seed, &format!("t -> ( a b ) install -o{options} ;"), &["t/0"], |w, host| {
            w.tree("t") == w.tree(&format!("{host}/t"))
        });
    }
}

#[test]
fn two_way_ends_in_equal_trees() {
    for seed in seeds() {
        let rule = "t -> ( a b ) install -otwoway,prefer=src t ;";
        play(seed, rule, &["t/0", "a/t/1", "b/t/2"], |w, host| {
            w.tree("t") == w.tree(&format!("{host}/t"))
        });
    }
}
