//! Shows on standard error how far a long command has come.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

use indicatif::{HumanDuration, ProgressBar, ProgressStyle};

use crate::replicate::reconcile::Progress;

/// The pause between lines where there is no terminal to draw on.
const LINE_EVERY: Duration = Duration::from_secs(2);

pub struct Meter {
    /// Hidden without a terminal, but it still estimates.
    bar: ProgressBar,
    started: bool,
    last_line: Instant,
}

impl Meter {
    pub fn new() -> Self {
        let template = "{wide_bar} {human_pos}/{human_len} keys, ETA {eta}";
        let style =
            ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
        Self {
            bar: ProgressBar::new(0).with_style(style),
            started: false,
            last_line: Instant::now(),
        }
    }

    pub fn show(&mut self, Progress { done, total }: Progress) {
        self.bar.set_length(total);
        self.bar.set_position(done);
        // What an earlier run did says nothing about the speed of this one.
        if !std::mem::replace(&mut self.started, true) {
            self.bar.reset_eta();
        } else if !io::stderr().is_terminal() && self.last_line.elapsed() >= LINE_EVERY {
            self.last_line = Instant::now();
            let _ = writeln!(
                io::stderr(),
                "{done}/{total} keys, ETA {}",
                HumanDuration(self.bar.eta())
            );
        }
    }
}

impl Drop for Meter {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
