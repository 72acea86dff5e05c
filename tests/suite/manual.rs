//! The manual is checked against the programs.

use crate::world::World;

const TOP: &str = env!("CARGO_MANIFEST_DIR");
const PROGRAMS: [&str; 4] = ["rdist", "rdistd", "filesync", "cfmupdatenode"];

fn text(path: &str) -> String {
    std::fs::read_to_string(format!("{TOP}/{path}")).unwrap()
}

#[test]
#[ignore = "needs mandoc: tests/run"]
fn the_pages_are_clean() {
    // Which other pages are installed depends on the machine.
    let ran = World::new("")
        .run(&format!("mandoc -Tlint '{TOP}'/man/* 2>&1 | grep -vE 'manual not found|mandoc.db'"));
    assert_eq!(ran.out, "");
}

#[test]
fn every_flag_has_an_entry() {
    let w = World::new("");
    for program in PROGRAMS {
        let (help, page) =
            (w.run(&format!("{program} --help")).out, text(&format!("man/{program}.1")));
        let lines =
            help.lines().filter(|line| line.starts_with("  -") || line.starts_with("      --"));
        let flags =
            lines.flat_map(|line| line.split_whitespace().map_while(|word| word.strip_prefix('-')));
        for flag in flags
            .map(|flag| flag.split([',', '[']).next().unwrap())
            .filter(|flag| !flag.starts_with('o') || flag.len() == 1)
        {
            let has = |line: &str| {
                line.starts_with(".It") && format!("{line} ").contains(&format!("Fl {flag} "))
            };
            assert!(page.lines().any(has), "{program} -{flag}");
        }
    }
}

#[test]
fn every_option_has_an_entry() {
    let (source, page) = (text("src/job/options.rs"), text("man/rdist.1"));
    let list = source.split("\nflags! {").nth(1).unwrap().split('}').next().unwrap();
    for option in list.split('"').skip(1).step_by(2) {
        assert!(page.contains(&format!(".It Cm {option}")), "{option}");
    }
}

#[test]
fn the_guarantees_name_tests_that_exist() {
    let guarantees = text("docs/guarantees.md");
    let named: Vec<_> = guarantees.split('`').filter_map(|word| word.split_once("::")).collect();
    assert!(!named.is_empty());
    for (file, test) in named {
        let source = text(&format!("tests/suite/{file}.rs"));
        assert!(source.contains(&format!("fn {}", test.trim_end_matches('*'))), "{file}::{test}");
    }
}

#[test]
fn install_puts_programs_pages_and_completions_under_a_prefix() {
    let w = World::new(&format!("'{TOP}/install' --programs bin \"$TOP/pre fix\""));
    for program in PROGRAMS {
        for path in [
            format!("bin/{program}"),
            format!("share/man/man1/{program}.1"),
            format!("share/bash-completion/completions/{program}"),
            format!("share/zsh/site-functions/_{program}"),
            format!("share/fish/vendor_completions.d/{program}.fish"),
        ] {
            assert!(!w.read(&format!("pre fix/{path}")).is_empty(), "{path}");
        }
    }
    assert_eq!(w.sh("ls 'pre fix/share/man/man5'"), "distfile.5 packingrules.5");
    w.run("put f; 'pre fix/bin/rdist' -c f a").exits(0).says("installing");
}

#[test]
fn install_adds_the_servers_that_it_is_given_and_says_when_it_has_no_static_one() {
    let w = World::new("put s/rdistd-$(uname -s)-$(uname -m); put s/rdistd-Other-vax");
    let install = |flags| w.run(&format!("'{TOP}/install' --programs bin {flags} p"));
    install("--servers home").fails_with("home has no file such as rdistd-");
    install("--servers s").exits(0).never_says("Left out");
    assert_eq!(w.tree("p/libexec/rdist"), w.tree("s"));
    install("").exits(0).says("Left out the static server");
    assert_eq!(w.tree("p/libexec/rdist"), "rdistd-Other-vax=x");
}

#[test]
#[ignore = "needs busybox-static: tests/run"]
fn install_needs_no_gnu_tool() {
    let w = World::new("mkdir tools; /bin/busybox --install -s tools; rm -f tools/install");
    w.sh(&format!("PATH=$TOP/tools tools/sh '{TOP}/install' --programs bin p"));
    w.run("p/bin/rdist --version").exits(0).says("rdist");
}
