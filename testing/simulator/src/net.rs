//! Connections in memory, which behave as TCP's do on a bad network.
//!
//! Bytes arrive in order or not at all. A partition holds them back until it heals, so an old
//! request can still land long after its sender has given up.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::future::poll_fn;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::pin::pin;
use std::rc::{Rc, Weak};
use std::task::{Poll, Waker};
use std::time::Duration;

use bytes::Bytes;

use crate::{Process, clock, random, record};

/// Each fault strikes one send or connection in so many, and never if that is zero.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    /// A part arrives, and then a reset.
    pub cut_odds: u64,
    /// A part arrives, and then nothing ever again.
    pub drop_odds: u64,
    pub delay_odds: u64,
}

type Acceptor = Rc<dyn Fn(Stream)>;

#[derive(Default)]
struct Network {
    listeners: BTreeMap<SocketAddr, (Process, Acceptor)>,
    /// From one host to another.
    blocked: BTreeSet<(usize, usize)>,
    pipes: Vec<Weak<Pipe>>,
}

thread_local! {
    static NETWORK: RefCell<Network> = RefCell::default();
    static FAULTS: Cell<Faults> = Cell::default();
}

pub fn set_faults(faults: Faults) {
    FAULTS.set(faults);
}

/// Blocks traffic from the first host of each pair to the second, and opens all others.
pub fn partition(blocked: impl IntoIterator<Item = (usize, usize)>) {
    NETWORK.with_borrow_mut(|network| network.blocked = blocked.into_iter().collect());
    wake_readers();
}

fn is_blocked(from: &Process, to: &Process) -> bool {
    NETWORK.with_borrow(|network| network.blocked.contains(&(from.host.number, to.host.number)))
}

/// After a change that no pipe has seen.
pub(crate) fn wake_readers() {
    NETWORK.with_borrow_mut(|network| {
        network.pipes.retain(|pipe| pipe.upgrade().inspect(|pipe| pipe.wake_reader()).is_some());
    });
}

/// `accept` is called in `process`, for as long as that lives.
pub fn listen(process: Process, address: SocketAddr, accept: impl Fn(Stream) + 'static) {
    let listener = (process, Rc::new(accept) as Acceptor);
    // What the previous one owns died with its process.
    std::mem::forget(NETWORK.with_borrow_mut(|it| it.listeners.insert(address, listener)));
}

pub async fn connect(address: SocketAddr, timeout: Duration) -> io::Result<Stream> {
    let client = Process::current().expect("only a process connects");
    let given_up = clock::sleep(timeout);
    clock::sleep(latency().min(timeout)).await;
    let listener = NETWORK.with_borrow(|network| network.listeners.get(&address).cloned());
    let Some((server, accept)) = listener else { return Err(ErrorKind::ConnectionRefused.into()) };
    let is_apart = is_blocked(&client, &server) || is_blocked(&server, &client);
    if is_apart
        || !server.host.has_power()
        || injects(FAULTS.get().drop_odds, "dropped connections")
    {
        given_up.await;
        return Err(ErrorKind::TimedOut.into());
    } else if !server.is_alive() {
        return Err(ErrorKind::ConnectionRefused.into());
    }
    let there = Pipe::new(&client, &server);
    let back = Pipe::new(&server, &client);
    Process::enter(Some(server), || accept(Stream { input: there.clone(), output: back.clone() }));
    Ok(Stream { input: back, output: there })
}

fn injects(odds: u64, fault: &'static str) -> bool {
    random::one_in(odds).then(|| record::count(fault)).is_some()
}

fn latency() -> Duration {
    if injects(FAULTS.get().delay_odds, "delayed packets") {
        random::millis(20..4000)
    } else {
        random::micros(20..500)
    }
}

enum Segment {
    Data(Bytes),
    End,
    Reset,
    /// Nothing behind it gets through.
    Lost,
}

/// One direction of a connection.
struct Pipe {
    from: Process,
    to: Process,
    /// Each with the time before which it can't arrive.
    segments: RefCell<VecDeque<(Duration, Segment)>>,
    reader: Cell<Option<Waker>>,
}

impl Pipe {
    fn new(from: &Process, to: &Process) -> Rc<Self> {
        let from = from.clone();
        let to = to.clone();
        let pipe =
            Rc::new(Self { from, to, segments: RefCell::default(), reader: Cell::new(None) });
        NETWORK.with_borrow_mut(|network| network.pipes.push(Rc::downgrade(&pipe)));
        pipe
    }

    fn wake_reader(&self) {
        self.reader.take().into_iter().for_each(Waker::wake);
    }

    fn push(&self, segment: Segment) {
        if self.from.is_alive() && !matches!(&segment, Segment::Data(bytes) if bytes.is_empty()) {
            self.segments.borrow_mut().push_back((clock::elapsed() + latency(), segment));
            self.wake_reader();
        }
    }

    /// When the reader will have something to read, unless something changes.
    fn next_arrival(&self) -> Option<Duration> {
        match self.segments.borrow().front() {
            _ if is_blocked(&self.from, &self.to) => None,
            Some((_, Segment::Lost)) => None,
            Some((arrival, _)) => Some(*arrival),
            None => (!self.from.is_alive() && self.from.host.has_power()).then_some(Duration::ZERO),
        }
    }

    fn has_arrival(&self) -> bool {
        self.next_arrival().is_some_and(|arrival| arrival <= clock::elapsed())
    }

    fn take_arrival(&self, limit: usize) -> io::Result<Bytes> {
        let mut segments = self.segments.borrow_mut();
        match segments.front_mut() {
            Some((_, Segment::Data(bytes))) => {
                let taken = bytes.split_to(limit.min(bytes.len()));
                if bytes.is_empty() {
                    segments.pop_front();
                }
                Ok(taken)
            }
            Some((_, Segment::End)) => Ok(Bytes::new()),
            _ => Err(ErrorKind::ConnectionReset.into()),
        }
    }
}

/// One end of a connection. Sending never has to wait.
pub struct Stream {
    input: Rc<Pipe>,
    output: Rc<Pipe>,
}

impl Stream {
    pub fn send(&self, mut bytes: Bytes) {
        record::add_to_trace(&bytes);
        let faults = FAULTS.get();
        let fault: Option<fn() -> Segment> = if injects(faults.cut_odds, "cut connections") {
            Some(|| Segment::Reset)
        } else {
            injects(faults.drop_odds, "dropped connections").then_some(|| Segment::Lost)
        };
        if fault.is_some() || random::one_in(8) {
            self.output.push(Segment::Data(bytes.split_to(random::index(bytes.len() + 1))));
        }
        match fault {
            Some(fault) => [&self.output, &self.input].iter().for_each(|pipe| pipe.push(fault())),
            None => self.output.push(Segment::Data(bytes)),
        }
    }

    /// Up to `limit` bytes, and none once the peer has stopped sending.
    pub async fn receive(&self, limit: usize, timeout: Duration) -> io::Result<Bytes> {
        let deadline = clock::elapsed().saturating_add(timeout);
        while !self.input.has_arrival() {
            if clock::elapsed() >= deadline {
                return Err(ErrorKind::TimedOut.into());
            }
            let expected = self.input.next_arrival();
            let mut timer = pin!(clock::sleep_until(expected.unwrap_or(deadline).min(deadline)));
            poll_fn(|context| {
                if self.input.next_arrival() != expected {
                    return Poll::Ready(());
                }
                self.input.reader.set(Some(context.waker().clone()));
                timer.as_mut().poll(context)
            })
            .await;
        }
        self.input.take_arrival(limit)
    }

    pub fn stop_sending(&self) {
        self.output.push(Segment::End);
    }

    /// Whether nothing has arrived, not even the peer's close.
    pub fn is_quiet(&self) -> bool {
        !self.input.has_arrival()
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.stop_sending();
    }
}

pub(crate) fn forget_all() {
    std::mem::forget(NETWORK.take());
}
