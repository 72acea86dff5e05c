//! Imports run downward, in the order of the table in docs/architecture.md.

use crate::world::World;

#[test]
fn a_module_imports_only_from_those_below_it() {
    let (top, w) = (env!("CARGO_MANIFEST_DIR"), World::new(""));
    let doc = std::fs::read_to_string(format!("{top}/docs/architecture.md")).unwrap();
    let cells = doc
        .lines()
        .filter(|line| line.starts_with("| `"))
        .filter_map(|line| line.split('|').nth(1));
    let order: Vec<_> = cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    assert_eq!(order.len(), w.sh(&format!("ls '{top}'/src/*/mod.rs")).matches("mod.rs").count());
    for (at, module) in order.iter().enumerate().skip(1) {
        let above = order[..at].join("|");
        let found = w.run(&format!("grep -rnE 'crate::(\\{{|({above})\\b)' '{top}/src/{module}'"));
        assert_eq!(found.exits(1).out, "");
    }
}
