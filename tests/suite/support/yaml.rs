//! Building the proxy's file from pieces.

use serde_yaml::Value;

/// `base` with the keys of `overrides` set, at any depth. A key set to `null` is removed.
pub fn merge_yaml(base: &str, overrides: &str) -> String {
    let parse = |text: &str| -> Value {
        serde_yaml::from_str(text).unwrap_or_else(|error| panic!("{error} in:\n{text}"))
    };
    let mut merged = parse(base);
    if !overrides.trim().is_empty() {
        merge(&mut merged, parse(overrides));
    }
    serde_yaml::to_string(&merged).unwrap()
}

fn merge(base: &mut Value, overrides: Value) {
    match (base, overrides) {
        (Value::Mapping(base), Value::Mapping(overrides)) => {
            for (key, value) in overrides {
                if value.is_null() {
                    base.remove(&key);
                } else {
                    merge(base.entry(key).or_insert(Value::Null), value);
                }
            }
        }
        (base, overrides) => *base = overrides,
    }
}

/// Removes the indentation that all lines share, so that YAML can be indented with the test.
pub(super) fn dedent(text: &str) -> String {
    let indent_of = |line: &str| line.len() - line.trim_start_matches(' ').len();
    let filled = text.lines().filter(|line| !line.trim().is_empty());
    let indent = filled.map(indent_of).min().unwrap_or(0);
    text.lines()
        .flat_map(|line| [line.get(indent..).unwrap_or(""), "\n"])
        .collect()
}
