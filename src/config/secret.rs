//! Passwords and tokens, kept out of logs.

use std::fmt;

use serde::Deserialize;

use super::values::FilePath;

#[derive(Clone, PartialEq, Eq, Hash, Deserialize)]
#[serde(transparent)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Secret {
        Secret(text.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }

    /// The secret given as `key` or as `key_file`. An empty one counts as none.
    pub(super) fn from_either(
        key: &str,
        inline: Option<Secret>,
        file: Option<FilePath>,
    ) -> Result<Option<Secret>, String> {
        match (inline, file) {
            (Some(_), Some(_)) => Err(format!("has both `{key}` and `{key}_file`; keep one")),
            (inline, None) => Ok(inline.filter(|secret| !secret.0.is_empty())),
            (None, Some(file)) => match file.read_text()?.trim_end_matches(['\r', '\n']) {
                "" => Err(format!("`{key}_file` {} is empty", file.0.display())),
                text => Ok(Some(Secret::new(text))),
            },
        }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

/// The proxy's own login, for discovery and replication.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Login {
    pub username: Option<String>,
    pub password: Secret,
}

impl Login {
    pub(super) fn from_keys(
        username: Option<String>,
        password: Option<Secret>,
        password_file: Option<FilePath>,
    ) -> Result<Option<Login>, String> {
        match Secret::from_either("password", password, password_file)? {
            Some(password) => Ok(Some(Login { username, password })),
            None if username.is_some() => {
                Err("has a `username` but no password; add `password` or `password_file`".into())
            }
            None => Ok(None),
        }
    }
}
