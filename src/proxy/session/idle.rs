//! Waits for the next thing that a session has to do.

use std::future::poll_fn;
use std::task::{Context, Poll};
use std::time::Duration;

use super::{FIRST_READ_WINDOW, Intake, Session};
use crate::proxy::wave::Wave;
use crate::resp::{Replies, encode};

/// Buffers beyond this are given back when the client has been quiet for [`QUIET`].
const KEPT_CAPACITY: usize = 4096;
const QUIET: Duration = Duration::from_secs(1);
const FIRST_COMMAND: Duration = Duration::from_secs(1);
const RESUBSCRIBE_PAUSE: Duration = Duration::from_millis(100);

impl Session {
    pub(super) async fn idle(&mut self, wave: &mut Wave) {
        if self.chores.is_none() {
            self.chores = self
                .next_chore(wave)
                .map(|delay| Box::pin(tokio::time::sleep(delay)));
        }
        let mut chores_are_due = false;
        poll_fn(|cx| {
            chores_are_due = self
                .chores
                .as_mut()
                .is_some_and(|timer| timer.as_mut().poll(cx).is_ready());
            if chores_are_due {
                Poll::Ready(())
            } else {
                self.poll_events(cx)
            }
        })
        .await;
        if chores_are_due {
            self.chores = None;
            Box::pin(self.do_chores(wave)).await;
        }
        self.enforce_limits().await;
    }

    /// When the proxy stops: takes in what the client has sent by now, and the rest of a command that
    /// it has begun. A client that has only just connected gets time for its first. False at the end.
    pub(super) async fn await_last_commands(&mut self) -> bool {
        let expects_more = self.socket.has_input()
            || self.client.description().last_active == self.client.connected;
        let patience = match expects_more {
            true if self.socket.has_input() => FIRST_COMMAND,
            true => FIRST_COMMAND.saturating_sub(self.client.connected.elapsed()),
            false if self.had_last_call => return false,
            false => Duration::ZERO,
        };
        self.had_last_call = true;
        tokio::time::timeout(patience, poll_fn(|cx| self.socket.poll_read(cx)))
            .await
            .is_ok()
    }

    /// Moves bytes in both directions. Ready when there is input, mail, a message, or room again.
    pub fn poll_events(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let was_backed_up = self.is_backed_up();
        let _sent_all = self.socket.poll_flush(cx);
        let has_messages = self.subscriptions.is_active() && self.poll_messages(cx).is_ready();
        let ready = self.socket.poll_read(cx).is_ready()
            || has_messages
            || (was_backed_up && !self.is_backed_up())
            || self.client.poll_mail(cx).is_ready();
        if ready {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }

    /// Call after [`Self::poll_events`].
    pub async fn enforce_limits(&mut self) {
        if self.socket.unsent() > 0 {
            self.flush().await;
        }
        if self.socket.input().len() > self.view.settings.limits.max_query_buffer && !self.closing {
            tracing::warn!(client = %self.client.peer, "closing a client that is past limits.max_query_buffer");
            self.worker.shared.metrics.clients.drop_over_limit();
            encode::error(
                self.socket.output(),
                "ERR Protocol error: the input is past limits.max_query_buffer",
            );
            self.closing = true;
        }
    }

    /// Makes the next wait look at the subscriptions soon.
    pub fn reschedule_chores(&mut self) {
        self.chores = None;
    }

    fn next_chore(&self, wave: &Wave) -> Option<Duration> {
        if self.subscriptions.needs_repair() {
            return Some(RESUBSCRIBE_PAUSE);
        }
        if self.socket.capacity() + self.spare_replies.capacity() + wave.capacity() > KEPT_CAPACITY
        {
            return Some(QUIET);
        }
        Some(
            self.idle_limit()?
                .saturating_sub(self.client.description().last_active.elapsed()),
        )
    }

    async fn do_chores(&mut self, wave: &mut Wave) {
        self.refresh();
        self.keep_subscriptions().await;
        let quiet_for = self.client.description().last_active.elapsed();
        if quiet_for >= QUIET {
            self.socket.shrink();
            self.intake = Intake::new(self.view.request_limits());
            self.spare_replies = Replies::new();
            self.read_window = self.read_window.min(FIRST_READ_WINDOW);
            *wave = Wave::new(wave.catalog.clone());
        }
        self.closing |= self.idle_limit().is_some_and(|limit| quiet_for >= limit);
    }

    fn idle_limit(&self) -> Option<Duration> {
        let is_waiting = self.subscriptions.is_active() || self.socket.unsent() > 0;
        self.view
            .settings
            .timeouts
            .client_idle
            .filter(|_| !is_waiting)
    }
}
