//! The rules of docs/architecture.md, checked against the source.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// A module's path from the top of the crate.
type Module = Vec<String>;

fn top() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// The code of each of the library's modules, without its comments and its tests.
fn modules() -> BTreeMap<Module, String> {
    let (src, mut found) = (top().join("src"), BTreeMap::new());
    let mut paths: Vec<PathBuf> = vec![src.clone()];
    while let Some(path) = paths.pop() {
        if path.is_dir() {
            paths.extend(std::fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().path()));
            continue;
        }
        let name = path.strip_prefix(&src).unwrap().with_extension("");
        let mut module: Module = name.iter().map(|part| part.to_str().unwrap().into()).collect();
        let is_for_tests = ["tests", "written", "notation"].iter().any(|test| name.ends_with(test));
        if module.len() > 1 && module[0] != "bin" && !is_for_tests {
            module.retain(|part| part != "mod");
            let text = std::fs::read_to_string(&path).unwrap();
            let lines = text.lines().take_while(|line| !["#[test]", "mod tests {"].contains(line));
            let code = lines.filter(|line| !line.trim_start().starts_with("//"));
            found.insert(module, code.collect::<Vec<_>>().join("\n"));
        }
    }
    assert!(found.len() > 100);
    found
}

fn is_in_name(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

/// The modules that `module` names by a path that starts with `crate` or `super`.
fn imports(module: &Module, all: &BTreeMap<Module, String>) -> BTreeSet<Module> {
    let (code, mut found) = (&all[module], BTreeSet::new());
    for (start, base) in [("crate::", &module[..0]), ("super::", &module[..module.len() - 1])] {
        for rest in code.split(start).skip(1) {
            let end =
                rest.find(|letter| !is_in_name(letter) && letter != ':').unwrap_or(rest.len());
            let (path, rest) = rest.split_at(end);
            let group = rest.strip_prefix('{').and_then(|rest| rest.split('}').next());
            for item in group.unwrap_or("").split(',') {
                let names = format!("{path}{}", item.trim());
                let mut named = base.to_vec();
                named.extend(names.split("::").map(String::from));
                while !named.is_empty() && !all.contains_key(&named) {
                    named.pop();
                }
                if !named.is_empty() && named != *module {
                    found.insert(named);
                }
            }
        }
    }
    found
}

#[test]
fn a_module_imports_only_from_those_below_it() {
    let doc = std::fs::read_to_string(top().join("docs/architecture.md")).unwrap();
    let rows = doc.lines().filter_map(|line| line.strip_prefix("| `")?.split('`').next());
    let (order, all): (Vec<_>, _) = (rows.collect(), modules());
    let row = |module: &Module| order.iter().position(|name| *name == module[0]).expect(&module[0]);
    for module in all.keys() {
        for import in imports(module, &all) {
            assert!(row(&import) >= row(module), "{module:?} imports {import:?}");
        }
    }
}

#[test]
fn the_files_of_a_module_form_no_circle() {
    let all = modules();
    let mut left: BTreeMap<_, _> =
        all.keys().map(|module| (module, imports(module, &all))).collect();
    // Files that import none of the others are taken away until only circles, and their users, remain.
    loop {
        let names: BTreeSet<Module> = left.keys().map(|module| (*module).clone()).collect();
        left.retain(|_, imports| !imports.is_disjoint(&names));
        if left.len() == names.len() {
            break;
        }
    }
    assert_eq!(left, BTreeMap::new());
}

#[test]
fn only_sys_makes_system_calls_and_the_protocol_touches_no_file() {
    for (module, code) in modules() {
        let forbidden: &[&str] = match module[0].as_str() {
            "sys" => &[],
            "protocol" | "content" | "job" | "model" => {
                &["rustix::", "libc::", "\"/proc", "std::fs", "crate::fs"]
            }
            _ => &["rustix::", "libc::", "uzers::", "\"/proc"],
        };
        for word in forbidden {
            assert!(!code.contains(word), "{module:?} uses {word}");
        }
    }
}

#[test]
fn no_error_is_a_string_and_no_two_types_share_a_name() {
    let mut known = BTreeMap::new();
    for (module, code) in modules() {
        for line in code.lines() {
            let is_string_error = line.contains("Result<") && line.contains(", String>");
            assert!(!is_string_error, "{module:?}: {line}");
            let words: Vec<_> = line.split(|letter| !is_in_name(letter)).collect();
            if let ["pub", "struct" | "enum" | "trait", name, ..]
            | ["pub", "super" | "crate", "", "struct" | "enum" | "trait", name, ..]
            | ["struct" | "enum" | "trait", name, ..] = words[..]
            {
                // In `sys`, each kind of system has its own version of a type.
                let other = known.insert(name.to_owned(), module.clone());
                let is_twin = module[0] == "sys" && other.as_ref().is_some_and(|it| it[0] == "sys");
                assert!(other.is_none() || is_twin, "{name} in {module:?} and {other:?}");
            }
        }
    }
}
