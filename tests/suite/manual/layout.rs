//! Each module uses only those above it in the table of `docs/architecture.md`.

use std::collections::HashMap;

use super::*;

/// The row of each entry of `src/`.
fn rows() -> HashMap<String, usize> {
    let page = read("docs/architecture.md");
    let table = page
        .lines()
        .skip_while(|line| !line.starts_with("| `src/`"));
    let mut rows = HashMap::new();
    for (row, line) in table.take_while(|line| line.starts_with('|')).enumerate() {
        let names = line
            .split('|')
            .nth(1)
            .unwrap()
            .split('`')
            .skip(1)
            .step_by(2);
        rows.extend(names.map(|name| (name.trim_end_matches('/').into(), row)));
    }
    rows
}

/// The names that follow `prefix` in `code`. A group in braces gives an empty one.
fn names_after<'a>(prefix: &'a str, code: &'a str) -> impl Iterator<Item = &'a str> {
    let ends_name = |c: char| !c.is_alphanumeric() && c != '_';
    let rests = code.split(prefix).skip(1);
    rests.filter_map(move |rest| rest.split(ends_name).next())
}

#[test]
fn modules_use_only_those_above_them() {
    let rows = rows();
    for file in files("src", "rs") {
        let (shown, code) = (file.display(), read(&file));
        let module = file.iter().nth(1).unwrap().to_str().unwrap();
        if module == "lib.rs" {
            continue;
        }
        let row = rows.get(module);
        assert!(row.is_some(), "the table lacks {module}");

        let depth = file.iter().count() - 1 - usize::from(file.ends_with("mod.rs"));
        let to_the_root = "super::".repeat(depth);
        let relative = names_after(&to_the_root, &code).filter(|name| rows.contains_key(*name));
        for used in names_after("crate::", &code).chain(relative) {
            assert!(!used.is_empty(), "{shown}: give each module its own `use`");
            assert!(
                used == module || rows.get(used) < row,
                "{shown} uses {used}, which is not above {module}"
            );
        }
    }
}

#[test]
fn the_stages_of_replication_use_only_earlier_ones() {
    for (stage, later) in [
        ("capture", "ship"),
        ("capture", "reconcile"),
        ("ship", "reconcile"),
    ] {
        for file in files(format!("src/replicate/{stage}"), "rs") {
            let uses_later = read(&file).contains(&format!("::{later}::"));
            assert!(!uses_later, "{} uses {later}", file.display());
        }
    }
}
