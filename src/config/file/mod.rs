//! Reading the file: bytes to `text`, text to a `tree` of untyped scalars, and the tree to typed
//! settings through `reader`.
//!
//! YAML's own typing is not used. It would turn the password `0123` into a number, and it has no
//! place for `${VAR}`.

mod error;
mod line;
mod reader;
#[cfg(test)]
mod tests;
mod text;
mod tree;
mod variables;

use std::cell::RefCell;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

pub use error::ConfigError;
pub(super) use error::{Mistake, did_you_mean};
use reader::{Context, Reader};
pub use text::LARGEST_FILE;
pub(super) use text::read_text;
use tree::Node;

use super::{Admin, JournalSettings, Settings, validate};

/// A file that is well-formed YAML.
pub struct ConfigFile {
    path: PathBuf,
    text: String,
    root: Node,
}

impl ConfigFile {
    pub fn open(path: &Path) -> Result<ConfigFile, ConfigError> {
        let text = read_text(path).map_err(|error| ConfigError::unreadable(path, &error))?;
        ConfigFile::from_text(path, text)
    }

    pub(super) fn from_text(path: &Path, text: String) -> Result<ConfigFile, ConfigError> {
        let root = tree::parse(&text).map_err(|error| ConfigError::syntax(path, &text, &error))?;
        Ok(ConfigFile {
            path: path.into(),
            text,
            root,
        })
    }

    pub fn load(&self) -> Result<Settings, ConfigError> {
        let context = self.context();
        let mut settings: Settings = self.read(&context, &[])?;
        validate::check(&settings).map_err(|mistake| self.explain(mistake))?;
        let journal = &mut settings.dual_write.journal;
        journal.dir = context.resolve(&journal.dir);
        Ok(settings)
    }

    /// The certificates, keys and password files that loading reads, as far as it gets.
    pub fn named_files(&self) -> Vec<PathBuf> {
        let context = self.context();
        let _ = self.read::<Settings>(&context, &[]);
        context.files.into_inner()
    }

    /// Only `admin`, so that asking for the status needs none of the proxy's passwords.
    pub fn admin(&self) -> Result<Admin, ConfigError> {
        self.read(&self.context(), &["admin"])
    }

    /// Only the journal's directory, for the same reason.
    pub fn journal_dir(&self) -> Result<PathBuf, ConfigError> {
        let context = self.context();
        let journal: JournalSettings = self.read(&context, &["dual_write", "journal"])?;
        Ok(context.resolve(&journal.dir))
    }

    fn read<T: DeserializeOwned>(
        &self,
        context: &Context,
        keys: &[&str],
    ) -> Result<T, ConfigError> {
        let node = keys.iter().try_fold(&self.root, |node, key| node.get(key));
        let path = keys.iter().map(|key| key.to_string()).collect();
        Reader::new(node.unwrap_or(&Node::Empty), path, context)
            .read(T::deserialize)
            .map_err(|mistake| self.explain(mistake))
    }

    fn context(&self) -> Context {
        let path = std::path::absolute(&self.path).unwrap_or_else(|_| self.path.clone());
        Context {
            directory: path.parent().unwrap_or(&path).into(),
            files: RefCell::default(),
        }
    }

    fn explain(&self, mistake: Mistake) -> ConfigError {
        let line = mistake
            .path
            .as_deref()
            .and_then(|path| line::line_of(&self.text, path));
        ConfigError::mistake(&self.path, line, mistake)
    }
}
