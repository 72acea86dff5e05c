//! `-ogitignore`.

use crate::world::{Dice, World};

#[test]
fn ignored_files_are_neither_sent_nor_removed() {
    let w = World::new(
        r"put t/m.c; put t/m.o; put t/keep.o; put t/build/out; put t/.git/HEAD; put t/sub/build/f; put t/sub/x.log
          printf '*.o\n!keep.o\n/build/\ncache/\n' > t/.gitignore; put t/sub/.gitignore '*.log'
          for f in their.o .git/HEAD cache/f gone/f gone/f.o sub/y.log y.log; do put a/t/$f theirs; done",
    );
    w.run("rdist -ogitignore,remove -c t a").exits(0);
    assert_eq!(
        w.sh("cd a/t; find . -type f | sort | cut -c3-"),
        ".git/HEAD .gitignore cache/f gone/f.o keep.o m.c sub/.gitignore sub/build/f sub/y.log their.o"
    );
    w.run("rdist -ogitignore,remove --check -c t a").did_nothing();
    w.run("put t/gone; rdist -ogitignore,force -c t a").fails_with("holds excepted");
}

#[test]
fn the_rules_above_a_source_count_within_its_repository() {
    let w = World::new(
        "put .gitignore '*'; put r/.git/info/exclude local; put r/.gitignore /t/top; put home/.config/git/ignore mine
         for f in top local mine f mod/local mod/.git; do put r/t/$f; done",
    );
    w.run("rdist -ogitignore -c r/t a:t").exits(0);
    assert_eq!(w.tree("a/t"), "f=x mod/ mod/local=x");
    w.run("rdist -ogitignore -c r/t/top r/t/f b:.")
        .exits(0)
        .says("r/t/top: Warning: git ignores it");
    assert_eq!(w.tree("b"), "f=x");
}

#[test]
fn rules_that_cannot_be_read_hold_their_directory_back() {
    let w = World::unprivileged(
        "put t/f; put t/d/secret; put t/d/.gitignore secret; chmod 0 t/d/.gitignore; put a/t/d/own",
    );
    w.run("rdist -ogitignore,remove -c t a").fails_with("t/d/.gitignore: Permission denied");
    assert_eq!(w.tree("a/t"), "d/ d/own=x f=x");
}

#[test]
fn in_layers_each_has_its_own_rules() {
    let w = World::new(
        "put .gitignore '/high/f'; put low/f low; put high/f high; put low/.gitignore '*.o'; put a/d/x.o",
    );
    w.run("rdist -olayers,gitignore,remove -c low high a:d").exits(0);
    assert_eq!(w.tree("a/d"), ".gitignore=*.o f=low x.o=x");
}

#[test]
fn two_way_leaves_them_alone_on_both_sides() {
    let w = World::new(
        "put t/.gitignore '*.o'; put t/mine.o; put t/.git/HEAD; put t/d/later; put a/t/their.o; put a/t/f",
    );
    w.distfile("t <-> a install -ogitignore ;").sh("rdist");
    assert_eq!(w.sh("ls -A t"), ".git .gitignore d f mine.o");
    assert_eq!(w.sh("ls -A a/t"), ".gitignore d f their.o");
    w.sh("echo later >> t/.gitignore; rm a/t/d/later; rdist");
    assert!(w.has("t/d/later") && !w.has("a/t/d/later"));
}

#[test]
#[ignore = "needs git: tests/run"]
fn random_rules_leave_out_what_git_check_ignore_names() {
    const NAMES: [&str; 10] = ["a", "b.o", "c1", "{a,c1}", "x y", "#z", "!n", ".h", "é", "e "];
    const PATTERNS: [&str; 30] = [
        "a",
        "/a",
        "a/",
        "*.o",
        "c[0-9]",
        "c[[:digit:]]",
        "{a,c1}",
        "x y",
        "x\\ y",
        "\\#z",
        "#z",
        "\\!n",
        ".*",
        "**/a",
        "a/**",
        "a/**/b.o",
        "*/c1",
        "c1/*",
        "*",
        "?",
        "??",
        "[!a]",
        "e\\ ",
        "a  ",
        "b.o\r",
        "c[",
        "é",
        "/*/",
        "a**",
        "c1/a/",
    ];
    let w = World::new("git init -q t");
    let mut paths = Vec::new();
    for top in NAMES {
        let is_dir = |name| ["a", "c1"].contains(&name);
        for middle in NAMES.into_iter().filter(|_| is_dir(top)) {
            paths.extend(
                NAMES
                    .iter()
                    .filter(|_| is_dir(middle))
                    .map(|last| format!("{top}/{middle}/{last}")),
            );
            paths.extend((!is_dir(middle)).then(|| format!("{top}/{middle}")));
        }
        paths.extend((!is_dir(top)).then(|| top.to_owned()));
    }
    for path in &paths {
        let file = w.top.join("t").join(path);
        std::fs::create_dir_all(file.parent().unwrap())
            .and_then(|()| std::fs::write(file, ""))
            .unwrap();
    }
    std::fs::write(w.top.join("paths"), paths.join("\0")).unwrap();
    for seed in 0..60 {
        let (mut dice, mut shown) = (Dice(seed), String::new());
        for file in [".git/info/exclude", ".gitignore", "a/.gitignore", "c1/a/.gitignore"] {
            let count = dice.below(4);
            let line = |_| {
                format!(
                    "{}{}\n",
                    ["", "", "!"][dice.below(3)],
                    PATTERNS[dice.below(PATTERNS.len())]
                )
            };
            let text: String = (0..count).map(line).collect();
            shown += &format!("{file}: {text:?}\n");
            std::fs::write(w.top.join("t").join(file), text).unwrap();
        }
        let ignored = w.run("git -C t check-ignore -z --stdin < paths").out;
        w.sh("rm -rf a/t; rdist -q -ogitignore,nofsync -c t a");
        for path in &paths {
            let is_ignored = ignored.split('\0').any(|name| name == path);
            assert_ne!(w.has(&format!("a/t/{path}")), is_ignored, "{path:?} with\n{shown}");
        }
    }
}
