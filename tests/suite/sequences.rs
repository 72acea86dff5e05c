//! Seeded sequences of edits, runs, undos and previews on three hosts, with things going wrong.
//!
//! The model is what each destination held before and after each run. It must hold that:
//!
//! 1. No version of a file is lost unasked, and a journal keeps whatever its run displaced.
//! 2. An atomic rule is on all hosts of a wave or on none, and then runs no command.
//! 3. An undo gives back the state before one run, and touches nothing else.
//! 4. A preview changes nothing, and says what then happens.
//! 5. A host whose command has failed holds up the later waves until the command passes.
//!
//! `RDIST_SEEDS=100..400` plays other seeds, and `RDIST_SEEDS=7` just one.

mod edits;
mod game;
mod previews;
mod runs;
mod snapshot;
mod troubles;
mod undos;

use game::Game;
use std::ops::Range;

const STEPS: usize = 12;

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("RDIST_SEEDS") else { return 0..10 };
    let number = |text: &str| text.parse::<u64>().expect("RDIST_SEEDS is N or FROM..TO");
    match text.split_once("..") {
        Some((from, to)) => number(from)..number(to),
        None => number(&text)..number(&text) + 1,
    }
}

fn play(seed: u64) {
    let mut game = Game::new(seed);
    for _ in 0..STEPS {
        if game.one_in(5) {
            game.edit_a_host();
        }
        if game.wants_an_undo() {
            game.undo();
        } else {
            // Without an edit, this is the same rollout tried again.
            if !game.one_in(5) {
                game.edit_the_sources();
            }
            game.run();
        }
        game.check_journals();
    }
}

#[test]
#[ignore = "needs root: tests/run"]
fn the_guards_hold_in_random_sequences() {
    let fails = |seed: &u64| std::panic::catch_unwind(|| play(*seed)).is_err();
    let failed: Vec<_> = seeds().filter(fails).collect();
    println!("{:#?}", game::TALLY.lock().unwrap());
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}
