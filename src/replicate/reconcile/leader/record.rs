//! Logs what a repair is about to give up.

use std::collections::BTreeMap;

use super::Leader;
use super::round::Ruling;
use crate::replicate::clock::{now_micros, unix_ms};
use crate::replicate::reconcile::conflict::{
    Conflict, DcWrite, Loser, Piece, command_line, timestamp,
};
use crate::replicate::reconcile::conflict_log::{Log, Writer};
use crate::replicate::reconcile::data::{Plan, Store, Walk, batches, same};
use crate::replicate::reconcile::error::{Error, Result};
use crate::replicate::reconcile::judge::{Action, Evidence, Loss, Span};
use crate::replicate::reconcile::key::{escape, shorten};
use crate::replicate::reconcile::trail::Marks;
use crate::replicate::reconcile::{names, stored};
use crate::resp::Requests;

/// The bytes of a losing value's commands that go on the conflict's own line.
const INLINE_BYTES: usize = 4 << 10;
/// Conflicts that are kept in Redis, where every proxy can read them, and shown in the status.
const SHARED: usize = 1000;
const SHOWN: usize = 10;

impl Leader {
    /// Returns once the disk has the losing values of those `rulings` that are not logged yet.
    pub(super) async fn record_losses(&mut self, rulings: &[Ruling]) -> Result<()> {
        for log in [Log::Conflicts, Log::Overwritten] {
            let is_new = |ruling: &&Ruling| {
                let logged = self
                    .suspects
                    .get(&ruling.key)
                    .and_then(|suspect| suspect.logged);
                log_for(&ruling.verdict.loss) == Some(log) && logged != Some(ruling.loss_id)
            };
            let rulings: Vec<&Ruling> = rulings.iter().filter(is_new).collect();
            if rulings.is_empty() {
                continue;
            }
            let conflicts = self.write(log, &rulings).await?;
            for ruling in rulings {
                let mut mystery = log == Log::Overwritten;
                self.suspects.update(&ruling.key, |suspect| {
                    suspect.logged = Some(ruling.loss_id);
                    let evidence = &suspect.evidence;
                    mystery &= evidence.unrecorded.is_empty() && !evidence.has(Marks::AFTER_MOVE);
                });
                if mystery {
                    self.summary.mysteries += 1;
                    self.summary.last_mystery = unix_ms();
                }
            }
            if log == Log::Conflicts {
                self.announce(&conflicts).await;
            }
        }
        Ok(())
    }

    async fn write(&mut self, log: Log, rulings: &[&Ruling]) -> Result<Vec<Conflict>> {
        let limit = self.settings.dual_write.reconcile.log_size;
        let writer = log.open(self.context.journal.dir(), limit).await;
        let mut writer = writer.map_err(Error::ConflictLog)?;
        let mut conflicts: Vec<Conflict> =
            rulings.iter().map(|ruling| self.describe(ruling)).collect();
        for (dc, store) in self.sites.stores.iter_mut().enumerate() {
            add_losers(store, dc, rulings, &mut conflicts, &mut writer).await?;
        }
        for conflict in &conflicts {
            writer.append(conflict).await.map_err(Error::ConflictLog)?;
        }
        writer.close().await.map_err(Error::ConflictLog)?;
        Ok(conflicts)
    }

    fn describe(&self, ruling: &Ruling) -> Conflict {
        let winner = match (&ruling.verdict.loss, &ruling.verdict.action) {
            (Loss::Conflict(winner), _) => winner.clone(),
            (_, Action::CopyFrom(dc)) => Some(self.sites.stores[*dc].dc.clone()),
            _ => None,
        };
        let evidence = self
            .suspects
            .get(&ruling.key)
            .map(|suspect| &suspect.evidence);
        Conflict {
            id: format!("{:012x}", fastrand::u64(..1 << 48)),
            time: timestamp(now_micros()),
            db: ruling.key.db,
            key: escape(&ruling.key.name),
            winner,
            writes: evidence.map(latest_writes).unwrap_or_default(),
            losers: Vec::new(),
        }
    }

    async fn announce(&mut self, conflicts: &[Conflict]) {
        tracing::warn!(
            "logged {} conflicts; see `twinspan conflicts`",
            conflicts.len()
        );
        let status = &mut self.summary.status;
        status.totals.conflicts += conflicts.len() as u64;
        let newest = conflicts.iter().rev().take(SHOWN).map(Conflict::summary);
        status.recent_conflicts.splice(..0, newest);
        status.recent_conflicts.truncate(SHOWN);

        let mut plan = Plan::default();
        for conflict in &conflicts[conflicts.len().saturating_sub(SHARED)..] {
            plan.push(&[
                b"LPUSH".as_slice(),
                names::CONFLICTS.as_bytes(),
                &stored::encode(conflict),
            ]);
        }
        plan.push(&["LTRIM", names::CONFLICTS, "0", &(SHARED - 1).to_string()]);
        for store in &mut self.sites.stores {
            // The file has them, so this must not hold up the repair.
            if let Err(error) = store.run_checked(0, &plan).await {
                tracing::warn!("cannot share the conflicts with other proxies: {error}");
            }
        }
    }
}

fn log_for(loss: &Loss) -> Option<Log> {
    match loss {
        Loss::None => None,
        Loss::Unexplained => Some(Log::Overwritten),
        Loss::Conflict(_) => Some(Log::Conflicts),
    }
}

fn latest_writes(evidence: &Evidence) -> Vec<DcWrite> {
    let mut spans: Vec<&Span> = evidence.spans.iter().collect();
    spans.sort_by_key(|span| (span.is_contested(), span.written, span.commands.len()));
    let latest: BTreeMap<&str, &Span> = spans
        .into_iter()
        .map(|span| (&*span.link.origin, span))
        .collect();
    let describe = |(dc, span): (&str, &Span)| DcWrite {
        dc: dc.to_owned(),
        time: timestamp(span.written),
        commands: Requests::parse(&span.commands)
            .unwrap_or_default()
            .iter()
            .map(command_line)
            .collect(),
    };
    latest.into_iter().map(describe).collect()
}

/// Adds the copies in `store`, which is DC number `dc`, to the conflicts that they lose.
async fn add_losers(
    store: &mut Store,
    dc: usize,
    rulings: &[&Ruling],
    conflicts: &mut [Conflict],
    writer: &mut Writer,
) -> Result<()> {
    let (mut held, mut sizes) = (Vec::new(), Vec::new());
    for (ruling, conflict) in rulings.iter().zip(conflicts) {
        let version = ruling.versions[dc];
        let loses = match ruling.verdict.action {
            Action::Keep => false,
            Action::CopyFrom(winner) => winner != dc && !same(&ruling.versions[winner], &version),
            Action::Rebuild(..) | Action::Leave => true,
        };
        if loses {
            conflict.losers.push(Loser {
                found_in: store.dc.clone(),
                exists: version.is_some(),
                commands: Vec::new(),
                continued: false,
                preview: if version.is_some() {
                    ""
                } else {
                    "(no such key)"
                }
                .to_owned(),
            });
        }
        if let Some(print) = version.filter(|_| loses) {
            held.push((&ruling.key, print, conflict));
            sizes.push(print.size);
        }
    }
    for batch in batches(&sizes, store.batch_bytes) {
        let held = &mut held[batch];
        let mut walks = Vec::new();
        for &(key, print, _) in held.iter() {
            walks.push(
                Walk::of(store, &key.name, print.size)
                    .await?
                    .rebuilding(&key.name),
            );
        }
        while Walk::advance(store, held[0].0.db, &mut walks).await? {
            for (walk, (_, _, conflict)) in walks.iter_mut().zip(held.iter_mut()) {
                keep(walk.commands(), conflict, writer).await?;
            }
        }
        for (key, print, conflict) in held {
            if let Some(deadline) = print.deadline.map(|deadline| deadline.to_string()) {
                let expire =
                    Requests::of(&[b"PEXPIREAT".as_slice(), &key.name, deadline.as_bytes()]);
                keep(expire, conflict, writer).await?;
            }
        }
    }
    Ok(())
}

/// Adds commands to the conflict's last loser, or once that is full, to the file.
async fn keep(commands: Requests, conflict: &mut Conflict, writer: &mut Writer) -> Result<()> {
    let commands: Vec<String> = commands.iter().map(command_line).collect();
    let (Some(loser), Some(first)) = (conflict.losers.last_mut(), commands.first()) else {
        return Ok(());
    };
    if loser.preview.is_empty() {
        loser.preview = shorten(first);
    }
    loser.continued |= loser
        .commands
        .iter()
        .chain(&commands)
        .map(String::len)
        .sum::<usize>()
        > INLINE_BYTES;
    if !loser.continued {
        loser.commands.extend(commands);
        return Ok(());
    }
    let piece = Piece {
        piece_of: conflict.id.clone(),
        found_in: loser.found_in.clone(),
        commands,
    };
    writer.append(&piece).await.map_err(Error::ConflictLog)
}
