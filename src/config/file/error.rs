//! What is wrong with a file, where, and the likely fix.

use std::fmt;
use std::io;
use std::path::Path;

use serde::de;

pub const NO_BREAK_SPACE: &str = "replace the no-break spaces with plain ones";

/// Reads `proxy.yaml: line 7: read.from: <what is wrong>; <the likely fix>`.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

impl ConfigError {
    pub(super) fn unreadable(file: &Path, error: &io::Error) -> ConfigError {
        let fix = match error.kind() {
            io::ErrorKind::NotFound => {
                "; name the file with --config, or make one with `twinspan init`"
            }
            _ => "",
        };
        ConfigError(format!("cannot read {}: {error}{fix}", file.display()))
    }

    pub(super) fn syntax(file: &Path, text: &str, error: &serde_yaml::Error) -> ConfigError {
        // What a paste from a web page brings along makes the parser fail somewhere else.
        for (line, source) in (1..).zip(text.lines()) {
            let code = source.split('#').next().unwrap_or_default();
            let fix = match code {
                _ if code.starts_with("```") => "remove the ``` line, which is not YAML",
                _ if code.contains('\u{a0}') => NO_BREAK_SPACE,
                _ => continue,
            };
            return ConfigError(format!("{}: line {line}: {fix}", file.display()));
        }
        let Some(line) = error.location().map(|location| location.line()) else {
            return ConfigError(format!("{}: {error}", file.display()));
        };
        let source = text.lines().nth(line.saturating_sub(1));
        let fix =
            syntax_fix(source, &error.to_string()).map_or(String::new(), |fix| format!("; {fix}"));
        ConfigError(format!("{}: line {line}: {error}{fix}", file.display()))
    }

    pub(super) fn mistake(file: &Path, line: Option<usize>, mistake: Mistake) -> ConfigError {
        let line = line.map(|line| format!("line {line}"));
        let key = mistake.path.filter(|path| !path.is_empty()).map(|path| {
            // What follows a colon in a key is a value that lacks its space, perhaps a password.
            let steps = path
                .iter()
                .filter_map(|step| step.split([':', '=', ' ']).next());
            steps.collect::<Vec<_>>().join(".")
        });
        let parts = [
            Some(file.display().to_string()),
            line,
            key,
            Some(mistake.message),
        ];
        ConfigError(parts.into_iter().flatten().collect::<Vec<_>>().join(": "))
    }
}

/// `source` is the line at which the parser gave up; `None` is the end of the file.
fn syntax_fix(source: Option<&str>, error: &str) -> Option<&'static str> {
    if error.contains("; ") {
        return None;
    }
    let Some(source) = source else {
        return Some("the file ends too early: close the bracket or quote, or finish saving it");
    };
    let indent = &source[..source.len() - source.trim_start().len()];
    Some(if indent.contains('\t') {
        "indent with spaces, not tabs"
    } else if source.contains("${") && error.contains("flow") {
        "inside [ ] or { }, put quotes around a value with \"${VAR}\""
    } else if source.contains("]:") {
        "put quotes around an IPv6 address: \"[::1]:6379\""
    } else if error.contains("flow") || error.contains("quoted") {
        "close the bracket or quote that opens there"
    } else if error.contains("anchor") || error.contains("cannot start any token") {
        "put quotes around a value that starts with a symbol"
    } else {
        "check the indentation, and that each key is followed by a colon and a space"
    })
}

/// A wrong key or value. `path` holds keys and list indexes, once it is known.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Mistake {
    pub path: Option<Vec<String>>,
    pub message: String,
}

impl Mistake {
    pub fn at(path: &[&str], message: impl Into<String>) -> Mistake {
        Mistake {
            path: Some(path.iter().map(|step| step.to_string()).collect()),
            message: message.into(),
        }
    }
}

impl de::Error for Mistake {
    fn custom<T: fmt::Display>(message: T) -> Mistake {
        Mistake {
            path: None,
            message: message.to_string(),
        }
    }

    fn missing_field(key: &'static str) -> Mistake {
        de::Error::custom(format_args!("the key `{key}` is missing; add it"))
    }
}

/// The fix for a `word` that is none of `known`.
pub fn did_you_mean(word: &str, known: &[&str]) -> String {
    let word = word.to_lowercase();
    let likeness = |candidate: &str| strsim::jaro_winkler(&word, &candidate.to_lowercase());
    match known
        .iter()
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
    {
        Some(best) if likeness(best) > 0.8 => format!("did you mean `{best}`?"),
        _ => format!("use one of: {}", known.join(", ")),
    }
}
