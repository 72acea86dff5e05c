//! The distfile language, through what `-n` prints and what arrives.

use crate::world::World;

/// The sources and hosts that `-n` finds.
#[track_caller]
fn plan(w: &World, text: &str, flags: &str) -> String {
    let ran = w.distfile(text).run(&format!("rdist -n {flags}")).exits(0);
    let word = |line: &str| {
        line.strip_prefix("updating host ")
            .map_or_else(|| line.split(' ').nth(1).unwrap().into(), |host| format!("[{host}]"))
    };
    ran.out.lines().map(word).collect::<Vec<String>>().join(" ")
}

#[test]
fn names_expand() {
    let w =
        World::new("put inc/p.h; put inc/.q.h; put inc/sys/r.h; put 'a*b'; put axb; put home/k.h");
    for (text, expected) in [
        ("A = ( 1 2 ) B = ( x y ) f$A${B} -> h", "[h] f1x f1y f2x f2y"),
        ("A = ( ${LATER}/f ) LATER = d $A -> h", "[h] d/f"),
        ("E = ( ) ( $E ${E}f ) -> h", "[h] f"),
        ("f -> web{08..10} - web09 + ( x web08 )", "[web08] f [web10] f [x] f"),
        ("S = ( p q r ) & ( r q ) f -> $S", "[q] f [r] f"),
        ("inc/{*.h,{sys,none*}/?.h} -> h", "[h] inc/p.h inc/sys/r.h"),
        ("( a\\*b a?b no*match ~/*.h ) -> h", "[h] a*b a*b axb no*match ~/k.h"),
        ("( a#b \\\n c ) -> h # comment", "[h] a#b c"),
        (
            "f -> h install ; install -> h notify = x special: except -> ${notify}",
            "[h] f [h] install [x] except",
        ),
        ("(f)->(h)", "[h] f"),
    ] {
        assert_eq!(plan(&w, text, ""), expected, "{text}");
    }
    assert_eq!(plan(&w, "F = x P = /p $P/$F -> h", "-d 'F=( y z )' -d P="), "[h] /y /z");
}

#[test]
fn a_name_is_a_label_else_a_source_else_beneath_one() {
    let w = World::new("put t/d/1; put t/d/2; put t/3; put f; put g; put a/t/extra");
    let text = "g: ( f t ) -> a install -R ;\nother: ( f g ) -> b";
    assert_eq!(plan(&w, text, "g").replace("-oremove", "_"), "[a] _ _");
    assert_eq!(plan(&w, text, "other ./f"), "[b] f");
    w.run("rdist t/d/1").exits(0);
    assert_eq!(w.tree("a/t"), "d/ d/1=x extra=x");
    w.run("rdist nosuch").fails_with("nosuch is neither a label");
}

#[test]
fn exceptions_protect_both_sides() {
    let w = World::new(
        "for f in keep skip d/f x.o a+b abab; do put t/$f; done; for f in id.key old/id.key old/junk y.o; do put a/t/$f; done",
    );
    w.distfile(r"./t/ -> a install -R t ; except ( t/{skip,d} t/*.key t/*/*.key ) ; except_pat ( \\.o$ a+b /\\\(ab\\\)\\1 ) ;");
    w.run("rdist").exits(0);
    assert_eq!(w.tree("a/t"), "id.key=x keep=x old/ old/id.key=x y.o=x");
    w.run("rdist").did_nothing();
}

#[test]
fn a_distfile_reads_the_same_however_it_was_saved() {
    let w = World::new("put t/café; put t/naïve");
    w.distfile("# résumé\n( t/café \\\n t/naïve ) -> a\n\tinstall d ;\n\texcept t/naïve ;\n");
    for save in [
        "sed 's/$/\\r/'",
        "tr '\\n' '\\r'",
        "sed '1s/^/\\xef\\xbb\\xbf/'",
        "iconv -f utf8 -t utf16",
        "iconv -f utf8 -t latin1",
        "sed 's/ /\\xc2\\xa0/g'",
    ] {
        w.run(&format!("rm -rf a/d; {save} < Distfile | rdist -f -")).exits(0);
        assert_eq!(w.tree("a/d"), "café=x", "{save}");
    }
}

#[test]
fn a_mistake_has_its_place_and_a_hint_and_nothing_is_sent() {
    let w = World::new("put f");
    for (text, place, hint) in [
        ("f -> b install -oremvoe ;", "2:16", "did you mean remove?"),
        ("f -> b special “x” ;", "2:16", "plain quote"),
        ("f -> b install –R ;", "2:16", "plain hyphen"),
        ("f -> b install d\ng -> b", "2:17", "ends in ;"),
        ("f -> b except x y ;", "2:17", "within ( )"),
        ("f -> b isntall d ;", "2:8", "did you mean install?"),
        ("f->b", "2:1", "a space before"),
        ("f -> b:/etc", "2:7", "install DESTINATION"),
        ("HOSTS = b f -> $HOSTS", "2:16", "needs braces: ${HOSTS}"),
        ("HOSTS = b f -> x${HSOTS}", "2:17", "did you mean HOSTS?"),
        ("A = 1 A = 2", "2:7", "defined twice"),
        ("A = $B B = $A $A -> b", "2:12", "in terms of itself"),
        ("( f -> b", "2:1", "never closed"),
        ("f -> b special \"x ;", "2:16", "never closed"),
        ("f -> b except_pat [a ;", "2:19", "never closed"),
        ("f -> b install ( x y ) ;", "2:16", "one destination"),
        ("f <-> b install -oatomic ;", "2:9", "does not go with twoway"),
        ("../f -> b install -w d ;", "2:11", "outside the destination"),
    ] {
        w.distfile(&format!("f -> a\n{text}"))
            .run("rdist")
            .exits(1)
            .complains(&format!("rdist: Distfile:{place}: "))
            .complains(hint)
            .complains("^");
    }
    assert!(w.logins().is_empty());
}

#[test]
fn the_limits_hold_just_below_and_refuse_just_above() {
    let w = World::new("");
    let sized = |bytes: usize| {
        format!(
            "{{ printf 'f -> h #'; head -c {} /dev/zero | tr '\\0' x; }} | rdist -n -f -",
            bytes - 8
        )
    };
    w.run(&sized(64 << 20)).exits(0);
    w.run(&sized((64 << 20) + 1)).fails_with("larger than the limit of 64 MiB");
    let nested = |depth| format!("{}f{} -> h", "{".repeat(depth), "}".repeat(depth));
    assert_eq!(plan(&w, &nested(64), ""), "[h] f");
    w.distfile(&nested(65)).run("rdist -n").exits(1).complains("nested more than 64 deep");
    w.distfile("A = ( 0 1 2 3 4 5 6 7 8 9 ) f -> h notify $A$A$A$A$A$A ;").run("rdist -n").exits(0);
    w.distfile("A = ( 0 1 2 3 4 5 6 7 8 9 ) f -> h notify ( x $A$A$A$A$A$A ) ;")
        .run("rdist -n")
        .exits(1)
        .complains("more than 1000000 names");
    let chain = |depth: usize| {
        (1..depth).map(|n| format!("V{n} = ${{V{}}}\n", n - 1)).collect::<String>()
            + &format!("V0 = f ${{V{}}} -> h", depth - 1)
    };
    assert_eq!(plan(&w, &chain(256), ""), "[h] f");
    w.distfile(&chain(257)).run("rdist -n").exits(1).complains("nested more than 256 deep");
}

#[test]
fn a_path_may_have_4095_bytes_beneath_its_root() {
    let w = World::new("");
    let deep = |top: &str, then: &str| {
        format!(
            "bash -c 'cd {top}; for n in $(seq 16); do d=$(printf %0250d 0); mkdir -p $d; cd $d; done; {then}'"
        )
    };
    w.sh(&format!("mkdir t; {}", deep("t", ": > $(printf %079d 0)")));
    w.run("rdist -q -c t a").exits(0);
    w.sh(&deep("t", ": > $(printf %080d 0)"));
    w.run("rdist -R -c t a").fails_with("the path is longer than 4095 bytes");
    assert_eq!(w.sh(&deep("a/t", "ls | wc -c")), "80");
}

#[test]
fn except_pat_searches_a_source_with_a_tilde_as_written_and_expanded() {
    let w = World::new("put home/t/f; put a/t/one; put a/t/two; put a/t/stale");
    w.distfile("~/t -> a install -R ; except_pat ( ^~/t/one home/t/two home ~ ) ;")
        .run("rdist")
        .exits(0);
    assert_eq!(w.tree("a/t"), "f=x one=x two=x");
}

#[test]
fn a_modifier_in_a_variable_is_not_taken_for_a_label() {
    let w = World::new("");
    w.distfile("X = f\n${X:t} -> a")
        .run("rdist -n")
        .exits(1)
        .complains("a label cannot be a variable");
}
