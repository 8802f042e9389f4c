//! `MULTI` for a client that sends it command by command, or puts commands in it that need handling.
//!
//! The commands are queued here and sent whole at `EXEC`, when their shard is known and they can
//! take their turn among other writes. So that each still gets Redis's own verdict at once, it is
//! also queued in a *rehearsal*: a transaction on a borrowed connection that is always discarded.

use std::time::Instant;

use super::keyspace::{scan_reply, scan_request, visible_keys};
use super::watch::CROSS_SLOT;
use crate::backend::{Batch, Profile};
use crate::command::{Handling, Reach, Spec, is_reserved};
use crate::proxy::server::{Private, Purpose, View};
use crate::proxy::session::{Session, refusal};
use crate::proxy::wave::Setback;
use crate::resp::{OwnedReply, Replies, Reply, Request, Requests, encode, key_slot};

#[derive(Default)]
pub struct Transaction {
    queued: Requests,
    slot: Option<u16>,
    /// A command was refused, so `EXEC` discards all.
    doomed: bool,
    /// Missing while the primary is; a refusal then shows at `EXEC`.
    rehearsal: Option<Private>,
}

impl Transaction {
    pub fn len(&self) -> usize {
        self.queued.len()
    }

    /// The proxy's own reason to refuse a command.
    fn objection(&mut self, request: Request<'_>, spec: &Spec, view: &View) -> Option<OwnedReply> {
        if let Some(refusal) = refusal(request, spec, view) {
            return Some(refusal.reply(spec));
        }
        let unsupported = match spec.handling {
            Handling::Subscribe(_)
            | Handling::Unsubscribe(_)
            | Handling::Monitor
            | Handling::Auth
            | Handling::Hello => true,
            Handling::Broadcast { .. } | Handling::Keys | Handling::Scan | Handling::RandomKey => {
                view.routes.write.shards.len() > 1
            }
            _ => false,
        };
        if unsupported {
            return Some(OwnedReply::error(&format!(
                "ERR the command '{}' cannot be part of a transaction through Twinspan",
                spec.name
            )));
        }
        if self.queued.bytes().len() > view.settings.limits.max_query_buffer {
            return Some(OwnedReply::error(
                "ERR the transaction is past limits.max_query_buffer",
            ));
        }
        let mut slots = spec
            .keys(request)
            .filter(|_| view.routes.write.is_cluster)
            .map(key_slot);
        slots
            .any(|slot| *self.slot.get_or_insert(slot) != slot)
            .then(|| OwnedReply::error(CROSS_SLOT))
    }
}

/// Whether the proxy answers a queued command itself, right after the others have run.
fn runs_afterwards(spec: &Spec) -> bool {
    matches!(
        spec.handling,
        Handling::Client(_) | Handling::Info | Handling::Cluster
    )
}

impl Session {
    pub(super) async fn multi(&mut self) -> OwnedReply {
        let mut transaction = Transaction::default();
        if let Ok(primary) = self.view.primary(None) {
            let connection = self.borrow(primary, Purpose::Private);
            // Nothing else may be sent until this has succeeded, or it would really run.
            match self.call_own(&connection, Requests::of(&["MULTI"])).await {
                Ok(reply) if reply.view().is_ok() => transaction.rehearsal = Some(connection),
                Ok(reply) if reply.view().error_code() == Some(b"NOPERM") => return reply,
                Err(reply) if self.closing => return reply,
                Ok(_) | Err(_) => {}
            }
        }
        self.transaction = Some(Box::new(transaction));
        OwnedReply::ok()
    }

    /// Queues commands other than those that end a transaction, and answers each.
    pub async fn queue(&mut self, commands: &Requests) -> Replies {
        let (view, started) = (self.view.clone(), Instant::now());
        let mut replies = Replies::new();
        let Some(transaction) = self.transaction.as_deref_mut() else {
            return replies;
        };
        let specs = || {
            commands
                .iter()
                .map(|request| (request, view.catalog.lookup(request)))
        };
        let objections: Vec<_> = specs()
            .map(|(request, spec)| transaction.objection(request, spec, &view))
            .collect();

        let mut rehearsed = Requests::new();
        commands
            .iter()
            .zip(&objections)
            .filter(|(_, objection)| objection.is_none())
            .for_each(|(request, _)| rehearsed.push(request));
        let verdicts = match &transaction.rehearsal {
            Some(rehearsal) => {
                rehearsal
                    .pipeline
                    .submit(Batch::new(rehearsed))
                    .await
                    .replies
            }
            None => Replies::new(),
        };
        let mut verdicts = verdicts.iter();

        for ((request, spec), objection) in specs().zip(&objections) {
            let verdict = objection
                .as_ref()
                .map(OwnedReply::view)
                .or_else(|| verdicts.next());
            let nests =
                matches!(spec.handling, Handling::Multi | Handling::Watch) && spec.fits(request);
            // A redirect or a change of primary is no fault of the command: EXEC will deal with it.
            let is_refusal = |verdict: &Reply<'_>| {
                let unknown_here =
                    verdict.error_code() == Some(b"ERR") && &*spec.name == "client|setinfo";
                verdict.is_error() && Setback::of_reply(*verdict).is_none() && !unknown_here
            };
            match verdict.filter(is_refusal) {
                Some(refusal) => {
                    // Up to Redis 7, a nested MULTI or WATCH is an error that spares the transaction.
                    transaction.doomed |= !nests || spec.no_multi;
                    replies.push(refusal);
                }
                None if nests => replies.push_error("ERR Command not allowed inside a transaction"),
                None => {
                    transaction.queued.push(request);
                    replies.push(Reply::new(encode::QUEUED));
                }
            }
        }
        specs()
            .zip(replies.iter())
            .for_each(|((_, spec), reply)| self.count(spec.id, reply.is_error(), started));
        self.describe();
        replies
    }

    pub(super) fn discard(&mut self) -> OwnedReply {
        if self.transaction.is_none() {
            return OwnedReply::error("ERR DISCARD without MULTI");
        }
        self.end_transaction();
        OwnedReply::ok()
    }

    /// Drops the transaction and the watch.
    pub(super) fn end_transaction(&mut self) {
        self.take_transaction();
        self.unwatch();
    }

    fn take_transaction(&mut self) -> Option<Box<Transaction>> {
        let mut transaction = self.transaction.take()?;
        if let Some(rehearsal) = transaction.rehearsal.take() {
            self.give_back_after(rehearsal, "DISCARD");
        }
        Some(transaction)
    }

    /// For `EXEC`, `DISCARD` or `RESET` with arguments, which no server may see inside the rehearsal.
    pub(super) fn wrong_arity(&mut self, spec: &Spec) -> OwnedReply {
        let complaint = format!("wrong number of arguments for '{}' command", spec.name);
        if spec.handling == Handling::Exec {
            self.end_transaction();
            return OwnedReply::error(&format!(
                "EXECABORT Transaction discarded because of: {complaint}"
            ));
        }
        self.transaction
            .iter_mut()
            .for_each(|transaction| transaction.doomed = true);
        OwnedReply::error(&format!("ERR {complaint}"))
    }

    pub(super) async fn exec(&mut self) -> OwnedReply {
        let Some(transaction) = self.take_transaction() else {
            return OwnedReply::error("ERR EXEC without MULTI");
        };
        if transaction.doomed {
            self.unwatch();
            return OwnedReply::error(
                "EXECABORT Transaction discarded because of previous errors.",
            );
        }
        let view = self.view.clone();
        let scan_server = view.primary(transaction.slot).ok();
        let queued = || {
            transaction
                .queued
                .iter()
                .map(|request| (request, view.catalog.lookup(request)))
        };

        let mut commands = Requests::of(&["MULTI"]);
        for (request, spec) in queued().filter(|(_, spec)| !runs_afterwards(spec)) {
            match (spec.handling, scan_server) {
                (Handling::Scan | Handling::ScanKey, Some(node)) => {
                    commands.push(scan_request(&view, node, request, spec).get(0))
                }
                _ => commands.push(request),
            }
        }
        commands.push_args(&["EXEC"]);
        let replies = self.run_transaction(&commands).await;
        let results = replies.last().expect("EXEC has a reply");
        if !results.is_aggregate() {
            return results.to_owned();
        }

        let mut results = results.items();
        let mut frame = Vec::new();
        encode::array(&mut frame, transaction.len());
        for (request, spec) in queued() {
            let result = if runs_afterwards(spec) {
                None
            } else {
                results.next()
            };
            let touched_up = match (result, spec.handling, scan_server) {
                (None, ..) => Box::pin(self.dispatch(request))
                    .await
                    .or(Some(OwnedReply::ok())),
                (Some(keys), Handling::Keys, _) if keys.is_aggregate() => {
                    Some(OwnedReply::build(|out| visible_keys(out, keys.items())))
                }
                (Some(key), Handling::RandomKey, _) if key.bytes().is_some_and(is_reserved) => {
                    Some(self.random_key(request).await)
                }
                (Some(page), Handling::Scan | Handling::ScanKey, Some(node)) => {
                    Some(scan_reply(&view, node, page, spec, 0))
                }
                (Some(selected), Handling::Select, _) if selected.is_ok() => {
                    let db = request
                        .int(1)
                        .and_then(|db| u32::try_from(db).ok())
                        .unwrap_or(self.profile.db);
                    self.set_profile(Profile {
                        db,
                        ..self.profile.clone()
                    })
                    .await;
                    None
                }
                (
                    Some(done),
                    Handling::Broadcast {
                        reach: Reach::Nodes,
                        ..
                    },
                    _,
                ) if !done.is_error() => {
                    self.on_other_nodes(request).await;
                    None
                }
                _ => None,
            };
            frame.extend_from_slice(
                touched_up
                    .as_ref()
                    .map(OwnedReply::view)
                    .or(result)
                    .map_or(&[], Reply::frame),
            );
        }
        OwnedReply::build(|out| *out = frame)
    }
}
