//! A child process that never outlives its test.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use parking_lot::Mutex;
pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};

use super::wait_for;

/// Killed when dropped, or when the test process dies without unwinding.
pub struct Process {
    pid: u32,
    log: PathBuf,
    children: Mutex<Children>,
}

struct Children {
    main: Child,
    /// Kills `main` when its pipe from the test process closes.
    watchdog: Child,
}

impl Process {
    /// Starts `command`, appending all that it prints to `log`.
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        let output = File::options().create(true).append(true).open(log).unwrap();
        command.stdout(output.try_clone().unwrap()).stderr(output);
        Self::spawn_as_is(command, log)
    }

    /// Starts a `command` whose output is already directed.
    pub(super) fn spawn_as_is(command: &mut Command, log: &Path) -> Self {
        let main = command
            .stdin(Stdio::null())
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start {:?}: {error}", command.get_program()));
        let pid = main.id();
        let watchdog = Command::new("sh")
            .args(["-c", r#"trap '' INT TERM HUP; read -r _; kill -9 "$0""#])
            .arg(pid.to_string())
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        Self {
            pid,
            log: log.to_owned(),
            children: Mutex::new(Children { main, watchdog }),
        }
    }

    pub fn pid(&self) -> u32 {
        self.pid
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// A size of `/proc/PID/status`, such as `VmHWM`, in bytes. `None` except on Linux.
    pub fn memory(&self, field: &str) -> Option<usize> {
        cfg!(target_os = "linux").then(|| {
            let status = std::fs::read_to_string(format!("/proc/{}/status", self.pid)).unwrap();
            let line = status.lines().find(|line| line.starts_with(field)).unwrap();
            let kib: usize = line.split_whitespace().nth(1).unwrap().parse().unwrap();
            kib * 1024
        })
    }

    /// Does nothing once the process has ended, as its id may then be another's.
    pub fn signal(&self, signal: Signal) {
        let mut children = self.children.lock();
        if children.exit_status().is_none() {
            kill_process(Pid::from_child(&children.main), signal).unwrap();
        }
    }

    /// `None` while it runs.
    pub fn exit_status(&self) -> Option<ExitStatus> {
        self.children.lock().exit_status()
    }

    #[track_caller]
    pub fn wait(&self) -> ExitStatus {
        wait_for(|| {
            self.exit_status()
                .ok_or_else(|| format!("the process is still running:\n{}", self.log()))
        })
    }

    /// `kill -9`, returning when the process is gone.
    pub fn kill(&self) {
        let Children { main, watchdog } = &mut *self.children.lock();
        end(watchdog);
        end(main);
    }

    /// Polls `is_up`, failing at once with the log if the process ends first.
    #[track_caller]
    pub(super) fn wait_until_up(&self, mut is_up: impl FnMut() -> bool) {
        wait_for(|| match self.exit_status() {
            Some(status) => panic!("ended at start-up with {status}:\n{}", self.log()),
            None if is_up() => Ok(()),
            None => Err(format!("the process is not up:\n{}", self.log())),
        });
    }

    /// Shows the end of the log if the test is failing.
    pub(super) fn explain_failure(&self, name: &str, lines: usize) {
        if std::thread::panicking() {
            let log = self.log();
            let all: Vec<_> = log.lines().collect();
            let tail = all[all.len().saturating_sub(lines)..].join("\n");
            eprintln!("---- log of {name} ----\n{tail}");
        }
    }
}

impl Children {
    fn exit_status(&mut self) -> Option<ExitStatus> {
        let status = self.main.try_wait().unwrap()?;
        end(&mut self.watchdog);
        Some(status)
    }
}

fn end(child: &mut Child) {
    let _ = child.kill();
    let _ = child.wait();
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
