//! Telling a DC that came back empty from one that is new or was flushed, by its
//! [`intact_key`](super::markers::intact_key).

use std::time::Instant;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Data {
    /// An answer that will tell is still out.
    #[default]
    Unknown,
    Intact,
    /// The key is missing for a harmless reason, and is to be written.
    Unmarked,
    Lost,
}

/// What the DC's primary said last.
pub struct Reading<'a> {
    pub has_key: bool,
    pub run_id: &'a str,
    pub asked_at: Instant,
}

#[derive(Default)]
pub struct LossDetector {
    pub dc: String,
    /// When the key was first seen in any DC. It is written to its own DC before the others.
    witnessed_at: Option<Instant>,
    /// The server process that had the key last. If that one lacks it, it was flushed or evicted.
    holder: Option<String>,
    pub verdict: Data,
}

impl LossDetector {
    pub fn new(dc: &str) -> LossDetector {
        LossDetector {
            dc: dc.into(),
            ..LossDetector::default()
        }
    }

    /// `copied`: whether another DC has the key, or `None` while one has not been asked.
    pub fn update(&mut self, reading: Reading<'_>, copied: Option<bool>, now: Instant) {
        if reading.has_key || copied == Some(true) {
            self.witnessed_at.get_or_insert(now);
        }
        if reading.has_key {
            self.holder = Some(reading.run_id.into());
        }
        self.verdict = match self.witnessed_at {
            _ if reading.has_key => Data::Intact,
            _ if self.holder.as_deref() == Some(reading.run_id) => Data::Unmarked,
            Some(witnessed_at) if witnessed_at <= reading.asked_at => Data::Lost,
            None if copied.is_some() => Data::Unmarked,
            _ => Data::Unknown,
        };
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// Each step is a probe: whether the DC has the key, its run id, whether a copy exists.
    fn verdicts(steps: &[(bool, &str, Option<bool>)]) -> Vec<Data> {
        let (mut detector, start) = (LossDetector::new("a"), Instant::now());
        let steps = (0..).zip(steps);
        steps
            .map(|(second, &(has_key, run_id, copied))| {
                let asked_at = start + Duration::from_secs(second);
                let reading = Reading {
                    has_key,
                    run_id,
                    asked_at,
                };
                detector.update(reading, copied, asked_at + Duration::from_millis(1));
                detector.verdict
            })
            .collect()
    }

    #[test]
    fn a_new_dc_is_marked_once_the_others_have_been_asked() {
        let steps = [(false, "x", None), (false, "x", Some(false))];
        assert_eq!(verdicts(&steps), [Data::Unknown, Data::Unmarked]);
    }

    #[test]
    fn a_flush_is_no_loss_but_an_empty_restart_is() {
        let steps = [(true, "x", None), (false, "x", None), (false, "y", None)];
        assert_eq!(verdicts(&steps), [Data::Intact, Data::Unmarked, Data::Lost]);
    }

    #[test]
    fn a_copy_proves_a_loss_only_against_a_later_answer() {
        let steps = [(false, "x", Some(true)), (false, "x", Some(true))];
        assert_eq!(verdicts(&steps), [Data::Unknown, Data::Lost]);
    }
}
