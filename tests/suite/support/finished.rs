//! A program that is run to its end.

use std::fs::File;

use tempfile::TempDir;

use super::Process;

/// What a program printed, and how it ended.
#[derive(Debug)]
pub struct Finished {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Finished {
    /// Runs `command` to its end, with no input.
    #[track_caller]
    pub fn run(command: &mut std::process::Command) -> Self {
        let dir = TempDir::new().unwrap();
        let (stdout, stderr) = (dir.path().join("stdout"), dir.path().join("stderr"));
        command.stdout(File::create(&stdout).unwrap());
        command.stderr(File::create(&stderr).unwrap());
        let process = Process::spawn_as_is(command, &stderr);
        Self {
            code: process.wait().code(),
            stdout: String::from_utf8_lossy(&std::fs::read(stdout).unwrap()).into_owned(),
            stderr: process.log(),
        }
    }

    #[track_caller]
    pub fn assert_code(&self, code: i32) -> &Self {
        assert_eq!(self.code, Some(code), "{}{}", self.stdout, self.stderr);
        self
    }

    /// Asserts that either output has `part`.
    #[track_caller]
    pub fn assert_says(&self, part: &str) -> &Self {
        let all = format!("{}{}", self.stdout, self.stderr);
        assert!(all.contains(part), "no {part:?} in:\n{all}");
        self
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error} in {self:?}"))
    }
}
