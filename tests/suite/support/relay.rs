//! A TCP link that can be cut, slowed down, or silenced and made to deliver late.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::{Port, eventually};

/// With the chunk size, this bounds what one direction of a connection holds back.
const CHUNKS_IN_FLIGHT: usize = 4096;
const CHUNK: usize = 32 * 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Direction {
    /// From whoever connected, to the target.
    Requests,
    Replies,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Flow {
    #[default]
    Open,
    Held,
    Dropped,
}

#[derive(Default)]
struct State {
    target: String,
    cut: bool,
    stopped: bool,
    delay: Duration,
    /// These three are indexed by [`Direction`].
    flow: [Flow; 2],
    held: [usize; 2],
    /// Connections are numbered from 0 as they are accepted.
    accepted: usize,
    closed_below: usize,
    stranded_below: usize,
    open: Vec<(usize, [Arc<TcpStream>; 2])>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    changed: Condvar,
}

/// Listens on a port of its own and forwards to a target. Faults last until [`Relay::heal`].
pub struct Relay {
    shared: Arc<Shared>,
    acceptor: Option<thread::JoinHandle<()>>,
    port: Port,
}

impl Relay {
    pub fn to(target: &str) -> Self {
        let port = Port::reserve();
        let listener = TcpListener::bind(port.addr()).unwrap();
        let shared = Arc::new(Shared::default());
        shared.state.lock().target = target.to_owned();
        let acceptor = thread::spawn({
            let shared = shared.clone();
            move || accept(&listener, &shared)
        });
        Self {
            shared,
            acceptor: Some(acceptor),
            port,
        }
    }

    pub fn addr(&self) -> String {
        self.port.addr()
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// `nodes: [..]` with this relay, for a DC of the proxy's file.
    pub fn yaml(&self) -> String {
        format!("nodes: [{:?}]", self.addr())
    }

    /// Closes every connection, losing what is held back, and closes new ones at once.
    pub fn cut(&self) {
        self.change(|state| state.cut = true);
        self.reset();
    }

    /// Closes the present connections, losing what is held back. New ones work.
    pub fn reset(&self) {
        self.reset_with_next(0);
    }

    /// The same, and closes the next `count` connections at once.
    pub fn reset_with_next(&self, count: usize) {
        self.change(|state| {
            state.closed_below = state.accepted + count;
            for socket in state.open.iter().flat_map(|(_, sockets)| sockets) {
                let _ = socket.shutdown(Shutdown::Both);
            }
        });
    }

    /// Delays each direction by `one_way`, without limiting throughput. Healing leaves this alone.
    pub fn delay(&self, one_way: Duration) {
        self.change(|state| state.delay = one_way);
    }

    /// Goes silent in one direction. What is sent meanwhile arrives after healing, even if its
    /// sender has closed the connection by then.
    pub fn hold(&self, direction: Direction) {
        self.change(|state| state.flow[direction as usize] = Flow::Held);
    }

    /// Goes silent in both directions.
    pub fn hold_both(&self) {
        self.hold(Direction::Requests);
        self.hold(Direction::Replies);
    }

    /// Delivers requests and discards replies. A connection that has lost a reply is closed
    /// rather than given a later one, as TCP never leaves a gap.
    pub fn drop_replies(&self) {
        self.change(|state| state.flow[Direction::Replies as usize] = Flow::Dropped);
    }

    /// Keeps the present connections silent until [`Self::heal`], and lets new ones work. After
    /// [`Self::hold`], this makes a dead connection's requests arrive behind its successor's.
    pub fn strand(&self) {
        self.change(|state| {
            state.stranded_below = state.accepted;
            state.flow = Default::default();
        });
    }

    /// Ends every fault, and delivers what was held back.
    pub fn heal(&self) {
        self.change(|state| {
            state.cut = false;
            state.stranded_below = 0;
            state.flow = Default::default();
        });
    }

    /// Bytes taken in and not yet passed on.
    pub fn held(&self, direction: Direction) -> usize {
        self.shared.state.lock().held[direction as usize]
    }

    /// Connections accepted so far, counting those refused during a cut.
    pub fn accepted(&self) -> usize {
        self.shared.state.lock().accepted
    }

    #[track_caller]
    pub fn wait_until_holding(&self, direction: Direction, bytes: usize) {
        eventually("the relay holds bytes back", || {
            self.held(direction) >= bytes
        });
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        change(&mut self.shared.state.lock());
        self.shared.changed.notify_all();
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.change(|state| state.stopped = true);
        self.cut();
        // A connection wakes the acceptor, which must let go of the port before another test gets it.
        let _ = TcpStream::connect(self.addr());
        let _ = self.acceptor.take().map(thread::JoinHandle::join);
    }
}

fn accept(listener: &TcpListener, shared: &Arc<Shared>) {
    for near in listener.incoming().flatten() {
        let mut state = shared.state.lock();
        let id = state.accepted;
        state.accepted += 1;
        if state.stopped {
            return;
        }
        if !state.cut {
            let (shared, target) = (shared.clone(), state.target.clone());
            thread::spawn(move || connect(id, near, &target, &shared));
        }
    }
}

fn connect(id: usize, near: TcpStream, target: &str, shared: &Shared) {
    let Ok(far) = TcpStream::connect(target) else {
        return;
    };
    let _ = (near.set_nodelay(true), far.set_nodelay(true));
    let (near, far) = (Arc::new(near), Arc::new(far));
    {
        let mut state = shared.state.lock();
        if id < state.closed_below {
            return;
        }
        state.open.push((id, [near.clone(), far.clone()]));
    }
    thread::scope(|scope| {
        scope.spawn(|| forward(id, Direction::Requests, &near, &far, shared));
        forward(id, Direction::Replies, &far, &near, shared);
    });
    shared.state.lock().open.retain(|(other, _)| *other != id);
}

/// Carries one direction of a connection. An empty chunk stands for the end of the stream, so
/// that closing is delayed and held back like any byte.
fn forward(id: usize, direction: Direction, mut from: &TcpStream, to: &TcpStream, shared: &Shared) {
    let (sender, chunks) = mpsc::sync_channel(CHUNKS_IN_FLIGHT);
    thread::scope(|scope| {
        scope.spawn(move || deliver(id, direction, chunks, to, shared));
        let mut buffer = vec![0; CHUNK];
        loop {
            let length = from.read(&mut buffer).unwrap_or(0);
            let due = {
                let mut state = shared.state.lock();
                state.held[direction as usize] += length;
                Instant::now() + state.delay
            };
            sender.send((due, buffer[..length].to_vec())).unwrap();
            if length == 0 {
                return drop(sender);
            }
        }
    });
}

fn deliver(
    id: usize,
    direction: Direction,
    chunks: mpsc::Receiver<(Instant, Vec<u8>)>,
    mut to: &TcpStream,
    shared: &Shared,
) {
    let side = direction as usize;
    let mut has_gap = false;
    for (due, chunk) in chunks {
        thread::sleep(due.saturating_duration_since(Instant::now()));
        let mut state = shared.state.lock();
        shared.changed.wait_while(&mut state, |state| {
            id >= state.closed_below
                && (state.flow[side] == Flow::Held || id < state.stranded_below)
        });
        let is_dropped = id < state.closed_below || state.flow[side] == Flow::Dropped;
        drop(state);

        if chunk.is_empty() {
            let _ = to.shutdown(Shutdown::Write);
        } else if is_dropped {
            has_gap = true;
        } else if has_gap {
            let _ = to.shutdown(Shutdown::Both);
        } else {
            let _ = to.write_all(&chunk);
        }
        shared.state.lock().held[side] -= chunk.len();
    }
}
