//! Takes commands from a client's input into a wave, up to the first that needs more than routing.

use super::refusal::refusal;
use crate::command::{Access, Handling, LastLookup, Reach, Spec};
use crate::proxy::blocking;
use crate::proxy::server::View;
use crate::proxy::wave::{Place, Wave, slot_of};
use crate::resp::{
    ProtocolError, Request, RequestLimits, RequestScanner, Requests, Unread, key_slot,
};

const WAVE_COMMANDS: usize = 8192;
const WAVE_BYTES: usize = 512 << 10;

/// The state of the session, as far as it decides what may share a wave.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Normal,
    /// Under `WATCH`, a transaction needs the client's own connection.
    Watching,
    /// Inside `MULTI`, the wave is only a list of commands to queue.
    Queueing,
    OneByOne,
}

pub enum Taken {
    /// The input holds no whole command.
    Nothing,
    Wave,
    /// One command for the session to handle.
    Command(Requests),
    /// A whole transaction under `WATCH`.
    Watched(Requests),
    Error(ProtocolError),
}

pub struct Intake {
    scanner: RequestScanner,
}

impl Intake {
    pub fn new(limits: RequestLimits) -> Self {
        Self {
            scanner: RequestScanner::new(limits),
        }
    }

    pub fn set_limits(&mut self, limits: RequestLimits) {
        self.scanner.set_limits(limits);
    }

    /// Moves the commands that need only routing from the start of `input` to the empty `wave`.
    /// [`Self::take`] would do the same, but this is most of all traffic and worth a tight loop.
    pub fn take_plain(&mut self, input: &mut Unread, view: &View, wave: &mut Wave) {
        let (mut last, mut commands, mut bytes) = (LastLookup::default(), 0, 0);
        wave.take_from(input, &mut self.scanner, |request| {
            let has_room = commands < WAVE_COMMANDS && bytes < WAVE_BYTES;
            (commands, bytes) = (commands + 1, bytes + request.frame().len());
            let spec = view.catalog.lookup_next(request, &mut last);
            (has_room && is_routed(request, spec, view)).then_some(spec)
        });
    }

    /// Adds to `wave` from `input`. Also returns how many bytes were used.
    pub fn take(
        &mut self,
        input: &[u8],
        view: &View,
        mode: Mode,
        wave: &mut Wave,
    ) -> (Taken, usize) {
        let mut used = 0;
        let mut has_writes = false;
        let room = WAVE_BYTES.saturating_sub(wave.requests.bytes().len());
        while wave.requests.len() < WAVE_COMMANDS && used < room {
            let first_unit = wave.units.len();
            let (request, mut length) = match self.scanner.scan(&input[used..]) {
                Ok(Some(scanned)) => scanned,
                Err(error) if first_unit == 0 => return (Taken::Error(error), used),
                Ok(None) | Err(_) => break,
            };
            if request.is_empty() {
                used += length;
                continue;
            }
            let spec = view.catalog.lookup(request);
            if mode == Mode::Queueing && is_queued(spec) {
                wave.push(request, spec, None, Place::Anywhere);
            } else if matches!(mode, Mode::Normal | Mode::Watching)
                && is_routed(request, spec, view)
            {
                if view.is_cluster {
                    has_writes |= !spec.access.is_repeatable();
                    // Nothing orders a command without keys against those on other shards.
                    let alone = spec.access != Access::None && spec.keys(request).next().is_none();
                    if first_unit > 0
                        && (alone || (has_writes && wave.could_overtake(spec.keys(request))))
                    {
                        break;
                    }
                    add(wave, request, spec, view);
                    wave.note_multi_key_units(first_unit);
                    if alone {
                        return (Taken::Wave, used + length);
                    }
                } else {
                    wave.push(request, spec, None, Place::Anywhere);
                }
            } else {
                let may_join = mode == Mode::Normal && !view.is_cluster;
                if first_unit > 0 && !(may_join && spec.handling == Handling::Multi) {
                    break;
                }
                let starts_one = spec.handling == Handling::Multi
                    && matches!(mode, Mode::Normal | Mode::Watching);
                match starts_one
                    .then(|| whole_transaction(&input[used..], view))
                    .flatten()
                {
                    Some((commands, _, whole)) if mode == Mode::Watching => {
                        return (Taken::Watched(commands), used + whole);
                    }
                    Some((commands, slot, whole)) => {
                        wave.push_transaction(&commands, slot, Place::Anywhere);
                        length = whole;
                        if !may_join {
                            return (Taken::Wave, used + length);
                        }
                    }
                    None if first_unit > 0 => break,
                    None => return (Taken::Command(request.into()), used + length),
                }
            }
            used += length;
        }
        (
            if wave.units.is_empty() {
                Taken::Nothing
            } else {
                Taken::Wave
            },
            used,
        )
    }
}

/// Adds a command to be routed by its keys, cut up if they lie in several slots and that is allowed.
pub fn add(wave: &mut Wave, request: Request<'_>, spec: &Spec, view: &View) {
    let slot = view.is_cluster.then(|| slot_of(request, spec)).flatten();
    match spec.handling {
        Handling::PerSlot { width, merge }
            if (view.routes.write.is_cluster
                || (view.is_cluster && spec.access == Access::Read))
                && (request.len() - 1).is_multiple_of(width)
                && spec
                    .keys(request)
                    .skip(1)
                    .any(|key| Some(key_slot(key)) != slot) =>
        {
            wave.push_per_slot(request, spec, width, merge);
        }
        // A Cluster would complain of the slots first. Two keys of one slot get the complaint of one Redis.
        Handling::PerSlot { width: 2, .. }
            if view.is_cluster && request.len() > 2 && request.len().is_multiple_of(2) =>
        {
            let key = request.arg(1);
            wave.push(
                Requests::of(&[request.name(), key, b"", key]).get(0),
                spec,
                slot,
                Place::Anywhere,
            );
        }
        _ => wave.push(request, spec, slot, Place::Anywhere),
    }
}

/// Whether the command needs nothing but a server to run on.
#[inline(always)]
fn is_routed(request: Request<'_>, spec: &Spec, view: &View) -> bool {
    let plain = match spec.handling {
        Handling::Plain | Handling::PerSlot { .. } => true,
        Handling::Broadcast {
            reach: Reach::Shards,
            ..
        } => !view.is_cluster,
        Handling::Blocking(at) => !blocking::may_block(request, at),
        Handling::Exec => false,
        // The server's error about the number of arguments is all that can come of it.
        _ => !spec.fits(request),
    };
    plain && refusal(request, spec, view).is_none()
}

fn is_queued(spec: &Spec) -> bool {
    !matches!(
        spec.handling,
        Handling::Exec | Handling::Discard | Handling::Reset | Handling::Quit | Handling::Http
    )
}

/// The transaction at the start of `input`, with its slot and length, if all of it is there and it
/// can go to a server as it is.
fn whole_transaction(input: &[u8], view: &View) -> Option<(Requests, Option<u16>, usize)> {
    let mut scanner = RequestScanner::new(view.request_limits());
    let (mut commands, mut slot, mut used) = (Requests::new(), None, 0);
    loop {
        let (request, length) = scanner
            .scan(&input[used..])
            .ok()?
            .filter(|(request, _)| !request.is_empty())?;
        let spec = view.catalog.lookup(request);
        commands.push(request);
        used += length;
        match spec.handling {
            _ if view.denies(spec) || !spec.fits(request) => return None,
            Handling::Multi if commands.len() == 1 => {}
            Handling::Exec => return Some((commands, slot, used)),
            _ if is_routed(request, spec, view) => {
                for key_slot in spec.keys(request).filter(|_| view.is_cluster).map(key_slot) {
                    (*slot.get_or_insert(key_slot) == key_slot).then_some(())?;
                }
            }
            _ => return None,
        }
    }
}
