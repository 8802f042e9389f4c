//! Runs the next wave or command of a client's input.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Instant;

use super::intake::{Mode, Taken};
use super::{Admission, Session};
use crate::command::{Handling, Spec};
use crate::metrics::{CommandId, Route};
use crate::proxy::commands::ReplyMode;
use crate::proxy::wave::{READ_BUDGET, TooMuch, Wave, is_outage};
use crate::resp::{Replies, Request, RequestLimits, RequestScanner, encode};

/// The most that is held for a client while no server can say whether to let it in.
const UNAUTHENTICATED_INPUT: usize = 1 << 20;
const LARGEST_READ_WINDOW: usize = 1024;
/// A client whose replies to a full window are smaller than this gets a larger window.
const SMALL_REPLIES: usize = 1 << 20;
/// The most that Redis takes from a client that has yet to log in.
const UNAUTHENTICATED: RequestLimits = RequestLimits {
    bulk_size: 16 << 10,
    arguments: 10,
    inline_size: 64 << 10,
};

impl Session {
    /// False if the input holds no whole command.
    pub(super) async fn step(&mut self, wave: &mut Wave) -> bool {
        self.refresh();
        if self.admission == Admission::Provisional && self.view.primary(None).is_ok() {
            Box::pin(self.confirm_admission()).await;
        }
        if !Arc::ptr_eq(&wave.catalog, &self.view.catalog) {
            wave.catalog = self.view.catalog.clone();
        }
        wave.clear();
        let mode = self.intake_mode();
        if mode == Mode::Normal && !self.view.is_cluster {
            self.intake
                .take_plain(self.socket.unread(), &self.view, wave);
        }
        let (taken, used) = self
            .intake
            .take(self.socket.input(), &self.view, mode, wave);
        if self.admission == Admission::Pending && Box::pin(self.admit_for(&taken)).await {
            return true;
        }
        self.socket.consume(used);
        match taken {
            Taken::Nothing => return used > 0,
            Taken::Wave if mode == Mode::Queueing => {
                let replies = Box::pin(self.queue(&wave.requests)).await;
                self.send_replies(replies);
            }
            Taken::Wave => self.run_wave(wave).await,
            Taken::Command(command) => Box::pin(self.run_command(command.get(0))).await,
            Taken::Watched(commands) => {
                let replies = Box::pin(self.run_transaction(&commands)).await;
                self.send_replies(replies);
            }
            Taken::Error(error) => self.fail(&format!("ERR {error}")),
        }
        true
    }

    fn intake_mode(&self) -> Mode {
        if self.admission == Admission::Pending
            || self.reply_mode == ReplyMode::Skip
            || self.subscriptions.restricts(self.profile.protocol)
        {
            Mode::OneByOne
        } else if self.transaction.is_some() {
            Mode::Queueing
        } else if self.watch.is_some() {
            Mode::Watching
        } else {
            Mode::Normal
        }
    }

    /// Tries to let in a client that has not logged in. True if the input should be looked at anew.
    async fn admit_for(&mut self, taken: &Taken) -> bool {
        let too_large = RequestScanner::new(UNAUTHENTICATED)
            .scan(self.socket.input())
            .err();
        let needs_login = match taken {
            Taken::Command(command) => too_large.is_some() || !self.is_open_to_all(command.get(0)),
            Taken::Nothing => too_large.is_some(),
            _ => false,
        };
        if !needs_login {
            return false;
        }
        let Err(refusal) = self.admit().await else {
            return true;
        };
        match (too_large, taken) {
            (Some(error), _) if refusal.view().error_code() == Some(b"NOAUTH") => {
                self.fail(&format!("ERR {error}").replace("invalid", "unauthenticated"));
            }
            (_, Taken::Command(_)) => {
                self.turned_away = Some(refusal);
                return false;
            }
            // No server could be asked, and the rest of the command is yet to come.
            _ if self.socket.input().len() <= UNAUTHENTICATED_INPUT => return false,
            _ => self.fail(&String::from_utf8_lossy(
                refusal.view().error().unwrap_or_default(),
            )),
        }
        true
    }

    /// Answers with an error and closes.
    pub fn fail(&mut self, message: &str) {
        encode::error(self.socket.output(), message);
        self.closing = true;
    }

    async fn run_wave(&mut self, wave: &mut Wave) {
        let mut done = 0;
        while done < wave.units.len() && !self.closing {
            if done > 0 {
                Box::pin(self.wait_for_room()).await;
            }
            let started = Instant::now();
            let piece = wave.piece(done, self.view.has_readers, self.read_window);
            let (units, writes) = (piece.units.clone(), piece.writes);
            self.worker.keep_pace(units.len(), started);
            match self.run_piece(wave, piece, self.read_window > 1).await {
                Ok(answers) => {
                    answers.record(wave, &mut self.worker.recorder.lock(), started.elapsed());
                    self.note_activity(answers.last_command(wave), started);
                    let replies = answers.into_replies(wave);
                    if !writes
                        && units.len() >= self.read_window
                        && replies.bytes().len() < SMALL_REPLIES
                    {
                        self.read_window = (self.read_window * 2).min(LARGEST_READ_WINDOW);
                    }
                    if replies.bytes().len() > READ_BUDGET {
                        self.read_window = (self.read_window / 4).max(1);
                    }
                    self.send_replies(replies);
                    done = units.end;
                }
                Err(TooMuch(fitted)) => {
                    self.read_window = (fitted.min(self.read_window) / 2).max(1)
                }
            }
        }
    }

    async fn wait_for_room(&mut self) {
        if self.socket.unsent() > self.view.settings.limits.max_output_buffer {
            self.flush().await;
        }
        while self.is_backed_up() && !self.closing {
            poll_fn(|cx| self.poll_events(cx)).await;
            self.enforce_limits().await;
            if let Some(mail) = self.client.take_mail() {
                self.read_mail(mail).await;
            }
        }
    }

    #[inline]
    fn send_replies(&mut self, mut replies: Replies) {
        if self.reply_mode == ReplyMode::On {
            replies.drain_into(self.socket.output());
        }
        replies.clear();
        self.spare_replies = replies;
    }

    async fn run_command(&mut self, request: Request<'_>) {
        let started = Instant::now();
        let Spec { id, handling, .. } = *self.view.catalog.lookup(request);
        let skipped = self.reply_mode == ReplyMode::Skip;
        if skipped {
            self.reply_mode = ReplyMode::On;
        }
        self.served_by = Route::Proxy;
        self.note_activity(id, started);
        let reply = match self.turned_away.take() {
            Some(refusal) => Some(refusal),
            None => self.dispatch(request).await,
        };
        // What the client has sent behind such a command counts on it, and Redis would have run it.
        let sets_the_scene = matches!(
            handling,
            Handling::Multi | Handling::Watch | Handling::Select | Handling::Auth | Handling::Hello
        );
        self.closing |=
            sets_the_scene && reply.as_ref().is_some_and(|reply| is_outage(reply.view()));
        self.describe();
        self.note_activity(id, Instant::now());
        self.count(
            id,
            reply.as_ref().is_some_and(|reply| reply.view().is_error()),
            started,
        );
        if let Some(reply) = reply.filter(|_| self.reply_mode == ReplyMode::On && !skipped) {
            self.socket.output().extend_from_slice(reply.view().frame());
        }
        // Many of these need no server, and a long run of them must not starve other clients.
        tokio::task::consume_budget().await;
    }

    pub fn count(&self, command: CommandId, failed: bool, started: Instant) {
        let mut tally = self.worker.recorder.lock();
        tally.record(command, self.served_by, 1, started.elapsed());
        if failed {
            tally.error(command, self.served_by);
        }
    }
}
