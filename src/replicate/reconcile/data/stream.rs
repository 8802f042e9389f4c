//! The part of a walk that reads a stream: its groups first, then its entries.
//!
//! The digest covers the entries, the last id, each group's position, and who holds each pending
//! entry. Times and counters are copied as far as commands allow, but not compared, since a replay
//! does not reproduce them.

use super::Plan;
use super::walk::Content;
use crate::replicate::clock::unix_ms;
use crate::resp::Reply;

const PENDING_PAGE: usize = 1000;

#[derive(Clone, Copy, Default)]
enum Step {
    #[default]
    Info,
    Groups,
    Consumers,
    Pending,
    Entries,
}

#[derive(Default)]
pub struct StreamWalk {
    step: Step,
    last_id: Vec<u8>,
    entries_added: Vec<u8>,
    max_deleted_id: Vec<u8>,
    /// The groups that are yet to be read. The last is being read.
    groups: Vec<Vec<u8>>,
    /// Where the next page starts.
    from: Vec<u8>,
}

impl StreamWalk {
    pub fn ask(&self, key: &[u8], page: u64, plan: &mut Plan) {
        let group = self.groups.last().map_or(&[][..], Vec::as_slice);
        let from = self.from.as_slice();
        match self.step {
            Step::Info => plan.push_keyed(2, &[b"XINFO".as_slice(), b"STREAM", key]),
            Step::Groups => plan.push_keyed(2, &[b"XINFO".as_slice(), b"GROUPS", key]),
            Step::Consumers => plan.push_keyed(2, &[b"XINFO".as_slice(), b"CONSUMERS", key, group]),
            Step::Pending => {
                let count = PENDING_PAGE.to_string();
                plan.push(&[
                    b"XPENDING".as_slice(),
                    key,
                    group,
                    from,
                    b"+",
                    count.as_bytes(),
                ]);
            }
            Step::Entries => {
                let count = page.to_string();
                plan.push(&[
                    b"XRANGE".as_slice(),
                    key,
                    from,
                    b"+",
                    b"COUNT",
                    count.as_bytes(),
                ]);
            }
        }
    }

    /// Takes the reply to what was asked, and says whether the whole stream has been read.
    pub fn take(&mut self, reply: Reply<'_>, page: u64, content: &mut Content) -> Option<bool> {
        match self.step {
            Step::Info => self.take_info(reply, content)?,
            Step::Groups => self.take_groups(reply, content)?,
            Step::Consumers => {
                let group = self.groups.last()?;
                for consumer in reply.items() {
                    let name = consumer.field("name")?.bytes()?;
                    content.write(&[b"XGROUP", b"CREATECONSUMER"], &[group, name]);
                }
                self.step = Step::Pending;
            }
            Step::Pending => self.take_pending(reply, content)?,
            Step::Entries => return self.take_entries(reply, page, content),
        }
        Some(false)
    }

    fn take_info(&mut self, info: Reply<'_>, content: &mut Content) -> Option<()> {
        let field = |name| Some(info.field(name)?.bytes()?.to_vec());
        self.last_id = field("last-generated-id")?;
        self.entries_added = field("entries-added")?;
        self.max_deleted_id = field("max-deleted-entry-id")?;
        content.add(1, &[&self.last_id]);
        content.write(&[b"XADD"], &[b"0-1", b"", b""]);
        clear_entries(content);
        self.step = Step::Groups;
        Some(())
    }

    fn take_groups(&mut self, groups: Reply<'_>, content: &mut Content) -> Option<()> {
        for group in groups.items() {
            let name = group.field("name")?.bytes()?;
            let position = group.field("last-delivered-id")?.bytes()?;
            let read = group.field("entries-read")?.bytes().unwrap_or(b"-1");
            content.add(2, &[name, position]);
            // Some releases cap ENTRIESREAD at what the stream has had so far.
            content.write(
                &[b"XSETID"],
                &[b"0-0", b"ENTRIESADDED", &self.entries_added],
            );
            content.write(
                &[b"XGROUP", b"CREATE"],
                &[name, position, b"ENTRIESREAD", read],
            );
            self.groups.push(name.to_vec());
        }
        self.next_group();
        Some(())
    }

    /// Only an entry that exists can be claimed, yet a pending one may have been deleted. So each
    /// is claimed as a placeholder, before the real entries are added.
    fn take_pending(&mut self, pending: Reply<'_>, content: &mut Content) -> Option<()> {
        let group = self.groups.last()?.as_slice();
        let now = unix_ms() as i64;
        for entry in pending.items() {
            let (id, consumer) = (entry.item(0)?.bytes()?, entry.item(1)?.bytes()?);
            let delivered = now.saturating_sub(entry.item(2)?.int()?).to_string();
            let (time, count) = (delivered.as_bytes(), entry.item(3)?.bytes()?);
            content.add(3, &[group, id, consumer]);
            content.write(&[b"XADD"], &[id, b"", b""]);
            let claim: [&[u8]; 4] = [group, consumer, b"0", id];
            let options: [&[u8]; 6] = [b"TIME", time, b"RETRYCOUNT", count, b"FORCE", b"JUSTID"];
            content.write(&[b"XCLAIM"], &[&claim[..], &options].concat());
            self.from = [b"(", id].concat();
        }
        if pending.items().len() > 0 {
            clear_entries(content);
        }
        if pending.items().len() < PENDING_PAGE {
            self.groups.pop();
            self.next_group();
        }
        Some(())
    }

    fn next_group(&mut self) {
        self.from = b"-".to_vec();
        self.step = if self.groups.is_empty() {
            Step::Entries
        } else {
            Step::Consumers
        };
    }

    fn take_entries(&mut self, page: Reply<'_>, limit: u64, content: &mut Content) -> Option<bool> {
        let mut reached_last = false;
        for entry in page.items() {
            let id = entry.item(0)?.bytes()?;
            let fields = entry.item(1)?.items().map(Reply::bytes);
            let parts: Vec<&[u8]> = std::iter::once(Some(id))
                .chain(fields)
                .collect::<Option<_>>()?;
            content.add(4, &parts);
            content.write(&[b"XADD"], &parts);
            self.from = [b"(", id].concat();
            reached_last = id == self.last_id;
        }
        let done = reached_last || (page.items().len() as u64) < limit;
        if done {
            let (added, deleted) = (&self.entries_added, &self.max_deleted_id);
            let state: [&[u8]; 5] = [
                &self.last_id,
                b"ENTRIESADDED",
                added,
                b"MAXDELETEDID",
                deleted,
            ];
            content.write(&[b"XSETID"], &state);
        }
        Some(done)
    }
}

/// Leaves a stream that is empty and takes any id again.
fn clear_entries(content: &mut Content) {
    content.write(&[b"XTRIM"], &[b"MAXLEN", b"0"]);
    content.write(&[b"XSETID"], &[b"0-0"]);
}
