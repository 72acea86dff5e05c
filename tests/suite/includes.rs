//! `include`.

use crate::world::World;

#[test]
fn names_start_at_the_including_file_and_wildcards_come_in_order() {
    let w = World::new(
        r#"put 'c[1]/all' 'include "hosts" include "rules.d/*.dist"; include "empty.d/*"'
           mkdir -p 'c[1]/empty.d' 'c[1]/rules.d/dir.dist'; put 'c[1]/hosts' 'H = ( a b )'
           for n in 20 10 .hidden; do put "c[1]/rules.d/$n.dist" "f$n -> \${H} install f ;"; put f$n $n; done"#,
    );
    let plan = w.sh("rdist -n -f 'c[1]/all' -m a");
    assert_eq!(plan, "updating host a install f10 f updating host a install f20 f");
    w.run(r#"echo 'include "c[1]/hosts" f10 -> $H' | rdist -f -"#).exits(0);
    assert_eq!(w.tree("b"), "f10=10");
}

#[test]
fn a_file_counts_once_and_a_loop_is_an_error() {
    let w = World::new(
        r#"put f; put hosts 'H = a'; put one 'include "hosts"'; put two 'include "./hosts" f -> $H'"#,
    );
    w.distfile("include \"one\"\ninclude \"two\"\ninclude \"two\"\n");
    assert_eq!(w.sh("rdist -n"), "updating host a install f f");
    w.run("ln -s Distfile link; echo 'include \"link\"' >> two; rdist")
        .exits(1)
        .complains("two:2:9: link includes itself");
    assert!(!w.has("logins"));
}

#[test]
fn a_mistake_is_shown_in_its_own_file() {
    let w = World::new("put f; mkdir p");
    for (included, message) in [
        (
            "f -> a\n  install -oremvoe ;",
            "p/x:2:11: unknown option \"remvoe\"\n  install -oremvoe ;\n          ^",
        ),
        ("\nH = ( ${TYPO} )", "p/x:2:7: undefined variable TYPO"),
        ("H = ( a", "p/x:1:5: this ( is never closed"),
        ("f ->", "p/x:1:5: expected a host here"),
        ("include \"gone\"", "p/x:1:9: cannot include p/gone: No such file"),
        ("include \"gone/*\"", "cannot include p/gone/: No such file"),
        ("include \".\"", "Is a directory"),
        ("include \"\"", "needs the name of a file"),
        ("include other", "hint: write include \"FILE\""),
        ("include \"/dev/zero\"", "/dev/zero: larger than the limit of 64 MiB"),
        ("", "Distfile:2:6: undefined variable H"),
    ] {
        std::fs::write(w.top.join("p/x"), included).unwrap();
        w.distfile("include \"p/x\"\nf -> $H\n").run("rdist").exits(1).complains(message);
    }
    assert!(!w.has("logins"));
}

#[test]
fn an_included_file_is_read_however_it_was_saved() {
    let w = World::new("put f");
    let wide: Vec<_> = "\u{feff}H\u{a0}= a\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    std::fs::write(w.top.join("hosts"), wide).unwrap();
    w.distfile("include \"hosts\"\r\nf -> $H\r\n").run("rdist").exits(0).says("a: f: installing");
}

#[test]
fn the_limits_are_for_all_the_files_together() {
    let w = World::new(
        "for n in $(seq 0 64); do echo \"include \\\"$((n + 1))\\\"\" > $n; done; : > 65",
    );
    w.run("rdist -n -f 1").exits(0);
    w.run("rdist -n -f 0").exits(1).complains("64:1:9: includes are nested more than 64 deep");
    // Of wide characters, so that a debug build has fewer to go through.
    let half = [&b"#"[..], &"\u{4e00}".repeat(11 << 20).into_bytes()].concat();
    for name in ["x", "y"] {
        std::fs::write(w.top.join(name), &half).unwrap();
    }
    w.distfile("include \"{x,y}\"")
        .run("rdist -n")
        .exits(1)
        .complains("with y, the distfile is larger");
}

#[test]
fn include_is_still_a_name() {
    let w = World::new("put include/h");
    w.distfile("include = a\ninclude: include -> ${include} special include/h \"true\" ;");
    w.run("rdist include").exits(0);
    assert_eq!(w.tree("a"), "include/ include/h=x");
}
