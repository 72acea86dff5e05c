//! Seeded random work on both sides of a pair, between runs and during them.

use crate::world::{Dice, World};
use std::collections::BTreeSet;

/// Every file that is written has contents of its own. Whatever the play itself overwrites or
/// deletes is noted in `retired`; all else must survive.
const MOVES: &str = r#"cd $TOP; exec 2> /dev/null; set +e
is_plain() { case $(realpath -m $(dirname $1)) in $TOP/$(dirname $1)) ;; *) false; esac; }
retire() { find $1 -type f -exec cat {} + >> retired; }
clear() { is_plain $1 && { retire $1; rm -rf $1; mkdir -p $(dirname $1); }; }
create() { clear $1 && echo $2 > $1 && echo $2 >> written; }
edit() { is_plain $1 && [ -f $1 -a ! -h $1 ] && retire $1 && touch -r $1 then && echo $2 > $1 && touch -r then $1 && echo $2 >> written; }
delete() { is_plain $1 && retire $1 && rm -rf $1; }
folder() { clear $1 && mkdir $1; }
symlink() { clear $1 && ln -s nowhere$2 $1; }
protect() { is_plain $1 && [ -f $1 -a ! -h $1 ] && chmod $2 $1; }
rename() { is_plain $1 && is_plain $2 && [ -e $1 -a ! -e $2 -a ! -h $2 ] && mv -T $1 $2; }
"#;

fn moves(dice: &mut Dice, count: usize, serial: &mut usize) -> String {
    let path = |dice: &mut Dice, side: &str| {
        (0..=dice.below(3))
            .fold(side.to_owned(), |path, _| format!("{path}/{}", ["p", "q", "r"][dice.below(3)]))
    };
    let one = |_| {
        let side = ["t", "a/t"][dice.below(2)];
        let at = path(dice, side);
        *serial += 1;
        match dice.below(12) {
            0..=3 => format!("create {at} v{serial:04}\n"),
            4 | 5 => format!("edit {at} v{serial:04}\n"),
            6 => format!("delete {at}\n"),
            7 => format!("folder {at}\n"),
            8 => format!("symlink {at} {serial}\n"),
            9 => format!("protect {at} {}\n", [600, 640, 755][dice.below(3)]),
            _ => format!("rename {at} {}\n", path(dice, side)),
        }
    };
    format!("{MOVES}{}true", (0..count).map(one).collect::<String>())
}

fn play(seed: u64) {
    let (w, mut dice, mut serial) =
        (World::new("mkdir t a/t; touch written retired"), Dice(seed), 0);
    w.distfile(
        "t <-> a prespecial \"[ ! -e ../during ] || { mv ../during ../done; sh ../done; }\" ;",
    );
    let lines = |name| w.read(name).lines().map(String::from).collect::<BTreeSet<_>>();
    let state = |side: &str| {
        w.sh(&format!("cd {side}; find . -type f -printf '%p %m ' -exec cat {{}} ';' -o -printf '%p %y %l\\n' | sort"))
    };
    for round in 0..8 {
        w.sh(&moves(&mut dice, 7, &mut serial));
        if dice.below(3) == 0 {
            std::fs::write(w.top.join("during"), moves(&mut dice, 4, &mut serial)).unwrap();
            w.run("rdist --yes; rm -f during");
        }
        let prefer = ["", "", "", "-oprefer=src", "-oprefer=dst"][dice.below(5)];
        let ran = w.run(&format!("rdist --yes {prefer}"));
        let story = format!("seed {seed}, round {round}{ran}");
        let mut accounted = lines("retired");
        accounted.extend(
            w.sh("find t a/t state/*/rdist/kept -type f -exec cat {} + 2> /dev/null || :")
                .split(' ')
                .map(String::from),
        );
        assert_eq!(
            lines("written").difference(&accounted).collect::<Vec<_>>(),
            [""; 0],
            "lost in {story}"
        );
        let conflicts: Vec<_> =
            ran.out.lines().filter(|line| line.contains(": conflict: ")).collect();
        assert_eq!(ran.status, Some(if conflicts.is_empty() { 0 } else { 2 }), "{story}");
        assert!(prefer.is_empty() || conflicts.is_empty(), "{story}");
        let sides = [state("t"), state("a/t")];
        let disputed: Vec<_> = conflicts
            .iter()
            .map(|line| format!("-path ./{} -prune -o", &line.split(": ").nth(1).unwrap()[2..]))
            .collect();
        let outside = |side| {
            w.sh(&format!("cd {side}; find . {} -type f -printf '%p %m ' -exec cat {{}} ';' -o -printf '%p %y %l\\n' | sort", disputed.join(" ")))
        };
        assert_eq!(outside("t"), outside("a/t"), "{story}");
        w.run("rdist").prints(&conflicts);
        assert_eq!([state("t"), state("a/t")], sides, "{story}");
    }
    assert!(w.litter().is_empty() && lines("written").len() > 5);
}

#[test]
fn no_version_is_lost_and_the_sides_converge() {
    let seeds = std::env::var("RDIST_TEST_SEEDS").map_or(24, |count| count.parse().unwrap());
    for seed in 0..seeds {
        play(seed);
    }
}
