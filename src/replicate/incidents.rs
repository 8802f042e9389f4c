//! Things that went wrong once, kept in `status` long enough to be seen.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

const SHOWN_FOR: Duration = Duration::from_secs(15 * 60);
const MAX_KEPT: usize = 8;

#[derive(Default)]
pub struct Incidents(VecDeque<(Instant, String)>);

impl Incidents {
    /// Logs it too, unless it is still being shown.
    pub fn add(&mut self, message: String) {
        if !self.recent().contains(&message) {
            tracing::error!("{message}");
        }
        self.0.retain(|(_, known)| *known != message);
        if self.0.len() == MAX_KEPT {
            self.0.pop_front();
        }
        self.0.push_back((Instant::now(), message));
    }

    pub fn recent(&self) -> Vec<String> {
        let recent = self.0.iter().filter(|(at, _)| at.elapsed() < SHOWN_FOR);
        recent.map(|(_, message)| message.clone()).collect()
    }
}
