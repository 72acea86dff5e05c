use super::*;
use crate::sync::notation;

/// The tree that the layers make, each entry with the number of the layer that it is from.
fn laid(layers: &[&str]) -> String {
    let scanned = (0..).zip(layers).map(|(number, tree)| {
        let (top, listings) = notation::scan(tree);
        SourceTree::new(number, top, listings)
    });
    let tree = scanned.reduce(|lower, upper| lower.under(&upper)).unwrap();
    let mut words = Vec::new();
    for dir in &tree.listings {
        for (at, entry) in dir.readable().iter().enumerate() {
            let mark = match &entry.found {
                Found::Excepted => '!',
                Found::Unreadable(_) => '?',
                found if found.is_dir() => '/',
                _ => '=',
            };
            let path = dir.path.child(&entry.name);
            words.push(format!("{}{mark}{}", notation::written(&path), dir.origin_of(at).layer));
        }
    }
    words.join(" ")
}

#[test]
fn the_last_layer_wins_and_directories_merge() {
    for (layers, expected) in [
        (&["a=x b=x", "b=y c=y"][..], "a=0 b=1 c=1"),
        (&["d/ d/a=x", "d/ d/b=y", "d/ d/a=z"], "d/2 d/a=2 d/b=1"),
        (&["d/ d/e/ d/e/a=x d-/ d-/a=x", "d=y"], "d=1 d-/0 d-/a=0"),
        (&["d=x", "d/ d/a=y"], "d/1 d/a=1"),
        (&["d/ d/a=x", "d@elsewhere", "d/ d/b=z"], "d/2 d/b=2"),
    ] {
        assert_eq!(laid(layers), expected, "{layers:?}");
    }
}

#[test]
fn what_is_excepted_gives_way_and_what_cannot_be_read_does_not() {
    for (layers, expected) in [
        (&["a=x b!", "a! b=y c!"][..], "a=0 b=1 c!1"),
        (&["d/ d/a=x", "d!"], "d/0 d/a=0"),
        (&["d/ d/a=x f=x", "d? f?"], "d?1 f?1"),
        (&["d? f?", "d/ d/a=y f=y"], "d?0 f=1"),
    ] {
        assert_eq!(laid(layers), expected, "{layers:?}");
    }
}

#[test]
fn a_directory_that_one_layer_has_is_shared_with_it() {
    let [lower, upper] = ["big/ big/a=x f=x", "f=y"].map(|tree| {
        let (top, listings) = notation::scan(tree);
        SourceTree::new(0, top, listings)
    });
    assert!(Arc::ptr_eq(&lower.under(&upper).listings[1], &lower.listings[1]));
}
