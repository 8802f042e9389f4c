//! What has been sent and not yet confirmed.

use std::collections::VecDeque;

use super::batch::Batch;
use crate::journal::Position;

/// Enough for half a million small writes a second over a round trip of 200 ms.
const MAX_BYTES: usize = 16 << 20;

/// One stretch of the journal, which may have gone to several shards.
pub struct Flight {
    pub end: Position,
    /// When its first record ran, in microseconds since the Unix epoch.
    pub oldest: Option<u64>,
    size: usize,
    /// The batches that have yet to succeed.
    outstanding: usize,
}

/// What a shard's next answer is to.
pub enum Awaited {
    Batch {
        flight: u64,
        batch: Batch,
    },
    /// A look at a checkpoint, which should have this value.
    Probe(Vec<u8>),
}

pub struct Window {
    flights: VecDeque<Flight>,
    /// The number of the first of `flights`.
    first: u64,
    awaited: Vec<VecDeque<Awaited>>,
    bytes: usize,
    /// Until the remote has taken one batch, sending more would likely be wasted.
    proven: bool,
}

impl Window {
    pub fn new(shards: usize) -> Self {
        Self {
            flights: VecDeque::new(),
            first: 0,
            awaited: (0..shards).map(|_| VecDeque::new()).collect(),
            bytes: 0,
            proven: false,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.flights.is_empty()
    }

    pub fn has_room(&self) -> bool {
        self.is_empty() || (self.proven && self.bytes < MAX_BYTES)
    }

    pub fn awaits_answers(&self) -> bool {
        self.awaited.iter().any(|awaited| !awaited.is_empty())
    }

    /// Adds a flight of one batch for each shard, and gives `send` those that hold anything.
    pub fn launch(
        &mut self,
        end: Position,
        oldest: Option<u64>,
        batches: Vec<Batch>,
        mut send: impl FnMut(usize, Vec<u8>, usize),
    ) {
        let number = self.first + self.flights.len() as u64;
        let mut flight = Flight {
            end,
            oldest,
            size: size_of::<Flight>(),
            outstanding: 0,
        };
        for (shard, mut batch) in batches.into_iter().enumerate() {
            if !batch.transactions.is_empty() {
                flight.size += batch.bytes.len();
                flight.outstanding += 1;
                send(shard, std::mem::take(&mut batch.bytes), batch.replies());
                self.awaited[shard].push_back(Awaited::Batch {
                    flight: number,
                    batch,
                });
            }
        }
        self.bytes += flight.size;
        self.flights.push_back(flight);
    }

    pub fn await_probe(&mut self, shard: usize, expected: Vec<u8>) {
        self.awaited[shard].push_back(Awaited::Probe(expected));
    }

    pub fn answered(&mut self, shard: usize) -> Option<Awaited> {
        self.awaited[shard].pop_front()
    }

    pub fn succeeded(&mut self, flight: u64) {
        self.flights[(flight - self.first) as usize].outstanding -= 1;
        self.proven = true;
    }

    /// Takes the oldest flight, if all of it has been applied.
    pub fn land(&mut self) -> Option<Flight> {
        self.flights
            .front()
            .filter(|flight| flight.outstanding == 0)?;
        let flight = self.flights.pop_front()?;
        self.first += 1;
        self.bytes -= flight.size;
        Some(flight)
    }
}
