//! The manual is true: its examples work, its links lead somewhere, and the code is laid out as it says.

mod commands;
mod examples;
mod layout;
mod links;
mod page;

use std::fs;
use std::path::{Path, PathBuf};

use page::Page;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// A file of the repository.
fn read(path: impl AsRef<Path>) -> String {
    let path = root().join(path);
    fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

/// The files at any depth in `dir` that have this extension, as paths from the root.
fn files(dir: impl AsRef<Path>, extension: &str) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(root().join(&dir)).unwrap() {
        let path = dir.as_ref().join(entry.unwrap().file_name());
        if root().join(&path).is_dir() {
            found.extend(files(path, extension));
        } else if path.extension().is_some_and(|actual| actual == extension) {
            found.push(path);
        }
    }
    found
}

type Checked = Result<(), String>;

fn require(holds: bool, complaint: impl Into<String>) -> Checked {
    holds.then_some(()).ok_or_else(|| complaint.into())
}

/// Checks all that `select` finds on the pages, and reports every failure at once.
#[track_caller]
fn check_pages(select: impl Fn(&Page) -> Vec<String>, check: impl Fn(&Page, &str) -> Checked) {
    let (mut checked, mut failures) = (0, Vec::new());
    for page in Page::all() {
        for item in select(&page) {
            checked += 1;
            if let Err(complaint) = check(&page, &item) {
                failures.push(format!("{}: `{item}`: {complaint}", page.path.display()));
            }
        }
    }
    assert!(checked > 0, "the manual has nothing of this kind");
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
}
