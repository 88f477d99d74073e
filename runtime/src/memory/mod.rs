//! The process's one memory budget. Whatever grows with the number of clients or devices holds a
//! [`Reservation`] of it. Any thread may make, resize and drop one.
//!
//! Each [`Kind`] of use is refused at its own level. Optional uses are refused first, and the last
//! quarter is left to small requests. Until [`set_limit`] is called there is no limit.
//!
//! Only a new reservation waits, and for three seconds at most. One that can't grow is refused at
//! once, so requests that each hold some memory can't deadlock.

mod budget;
pub(crate) mod data_limit;

use std::time::Duration;

pub(crate) use budget::Budget;
pub use budget::Kind;
use spinetail_protocol::{Refusal, Status};

use crate::clock;
use crate::socket_waits::as_socket_wait;

/// Well within the proxy's `node_timeout`, and enough for stalled clients to be disconnected.
const MAX_WAIT: Duration = Duration::from_secs(3);
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const MAX_PAUSE: Duration = Duration::from_millis(100);

static BUDGET: Budget = Budget::unlimited();

/// A lower limit takes nothing back: new reservations are refused until enough have ended.
pub fn set_limit(bytes: usize) {
    BUDGET.set_limit(bytes);
}

/// Whether `bytes` more of that kind could be reserved now.
pub fn has_room(kind: Kind, bytes: usize) -> bool {
    BUDGET.has_room(kind, bytes)
}

/// The budget at one moment.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Usage {
    pub limit_bytes: usize,
    pub used_bytes: usize,
    /// Requests and connections that were refused for lack of memory.
    pub refusals: u64,
    /// Stalled clients that were disconnected to make room.
    pub evictions: u64,
}

pub fn usage() -> Usage {
    BUDGET.usage()
}

pub(crate) fn budget() -> &'static Budget {
    &BUDGET
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("The memory budget is used up")]
#[non_exhaustive]
pub struct OutOfMemory;

impl From<OutOfMemory> for Refusal {
    fn from(error: OutOfMemory) -> Self {
        Status::UNAVAILABLE.because(error.to_string())
    }
}

/// Counts a refusal, for a request that gives up for lack of memory in some other way.
pub fn refuse() -> OutOfMemory {
    BUDGET.count_refusal();
    OutOfMemory
}

/// Reserves `bytes`, and waits up to three seconds if there is no room yet. For cores only.
pub async fn reserve(kind: Kind, bytes: usize) -> Result<Reservation, OutOfMemory> {
    Reservation::new(kind).grow_or_wait(bytes, MAX_WAIT).await
}

/// Counts against the budget until it is dropped. It allocates nothing itself.
pub struct Reservation {
    budget: &'static Budget,
    kind: Kind,
    bytes: usize,
    /// The CPU whose credit it was first taken from, and to which it returns.
    cpu: u8,
}

impl Reservation {
    /// An empty reservation.
    pub fn new(kind: Kind) -> Self {
        Self::of(&BUDGET, kind)
    }

    pub(crate) fn of(budget: &'static Budget, kind: Kind) -> Self {
        Self { budget, kind, bytes: 0, cpu: 0 }
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Returns false, and changes nothing, if there is no room to grow. It never waits.
    #[must_use]
    pub fn try_resize(&mut self, bytes: usize) -> bool {
        if bytes <= self.bytes {
            self.resize(bytes);
            return true;
        }
        let cpu = self.cpu();
        let is_granted = self.budget.try_charge(cpu, self.kind.for_size(bytes), bytes - self.bytes);
        if is_granted {
            self.bytes = bytes;
        }
        is_granted
    }

    /// As [`Self::try_resize`], for a request that then fails, and is counted as refused.
    pub fn resize_or_refuse(&mut self, bytes: usize) -> Result<(), OutOfMemory> {
        if self.try_resize(bytes) { Ok(()) } else { Err(self.refuse()) }
    }

    /// Grows even past the limit: for memory that is in use already, or that the caller bounds.
    pub fn resize(&mut self, bytes: usize) {
        if bytes > self.bytes {
            let cpu = self.cpu();
            self.budget.charge(cpu, self.kind, bytes - self.bytes);
        } else if bytes < self.bytes {
            self.budget.release(self.cpu, self.kind, self.bytes - bytes);
        }
        self.bytes = bytes;
    }

    /// For memory that a device must have. It is counted only if it fits. Otherwise, on a node with
    /// many devices and a small budget, it would leave nothing for requests.
    pub fn resize_if_room(&mut self, bytes: usize) {
        let _ = self.try_resize(bytes);
    }

    fn cpu(&mut self) -> u8 {
        if self.bytes == 0 {
            self.cpu = budget::current_cpu();
        }
        self.cpu
    }

    fn refuse(&self) -> OutOfMemory {
        self.budget.count_refusal();
        OutOfMemory
    }

    async fn grow_or_wait(mut self, bytes: usize, max_wait: Duration) -> Result<Self, OutOfMemory> {
        if !self.try_resize(bytes) {
            // Boxed, so that the futures of requests that don't wait stay small.
            Box::pin(self.wait_for(bytes, max_wait)).await?;
        }
        Ok(self)
    }

    /// Polls, so that giving memory back never has to look for waiters.
    async fn wait_for(&mut self, bytes: usize, max_wait: Duration) -> Result<(), OutOfMemory> {
        let deadline = clock::instant() + max_wait;
        let mut pause = FIRST_PAUSE;
        loop {
            self.budget.reclaim_credit();
            if self.try_resize(bytes) {
                return Ok(());
            }
            let is_worth_waiting = self.budget.is_worth_waiting(self.kind.for_size(bytes), bytes);
            if !is_worth_waiting || clock::instant() >= deadline {
                return Err(self.refuse());
            }
            as_socket_wait(clock::sleep(pause)).await;
            pause = MAX_PAUSE.min(2 * pause);
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join;

    use super::*;
    use crate::block_on;

    const MIB: usize = 1 << 20;
    const LONG_TIMEOUT: Duration = Duration::from_secs(600);

    /// Reserves `step` at a time until that is refused.
    fn exhaust(budget: &'static Budget, kind: Kind, step: usize) -> Vec<Reservation> {
        let one_more = || {
            budget.reclaim_credit();
            let mut reservation = Reservation::of(budget, kind);
            reservation.try_resize(step).then_some(reservation)
        };
        std::iter::from_fn(one_more).collect()
    }

    #[test]
    fn each_kind_leaves_room_for_those_that_matter_more() {
        let budget = Budget::leaked(64 * MIB);
        let mut held = Vec::new();
        for (kind, step, used_mib) in [
            (Kind::Cache, MIB, 8),
            (Kind::Deferred, MIB, 24),
            (Kind::Buffers, MIB, 32),
            (Kind::Request, MIB, 48),
            (Kind::Threads, MIB, 56),
            (Kind::Request, 64 << 10, 64),
        ] {
            held.extend(exhaust(budget, kind, step));
            assert_eq!(budget.usage().used_bytes, used_mib * MIB, "{kind:?}");
        }
        std::thread::spawn(move || drop(held)).join().unwrap();
        assert_eq!(budget.usage().used_bytes, 0);
        assert_eq!(exhaust(budget, Kind::Cache, MIB).len(), 8);
    }

    #[test]
    fn a_small_request_cannot_grow_into_the_room_of_the_others() {
        let budget = Budget::leaked(64 * MIB);
        let _large = exhaust(budget, Kind::Request, MIB);
        let mut small = Reservation::of(budget, Kind::Request);
        assert!(small.try_resize(64 << 10));
        assert_eq!(small.resize_or_refuse((64 << 10) + 1), Err(OutOfMemory));
        assert_eq!((small.bytes(), budget.usage().refusals), (64 << 10, 1));
    }

    #[test]
    fn threads_that_race_never_pass_the_limit() {
        let budget = Budget::leaked(64 * MIB);
        let race = |_| std::thread::spawn(move || exhaust(budget, Kind::Essential, 4096));
        let threads: Vec<_> = (0..4).map(race).collect();
        let held: Vec<_> = threads.into_iter().flat_map(|it| it.join().unwrap()).collect();
        let rest = exhaust(budget, Kind::Essential, 4096);
        assert_eq!((held.len() + rest.len()) * 4096, 64 * MIB);
    }

    #[test]
    #[allow(deprecated, reason = "`socket_waits` must go on working")]
    fn a_wait_ends_when_there_is_room_or_time_is_up_and_is_in_no_devices_queue() {
        let budget = Budget::leaked(64 * MIB);
        let wait = |bytes, limit| Reservation::of(budget, Kind::Request).grow_or_wait(bytes, limit);
        let held = exhaust(budget, Kind::Request, MIB);
        block_on(async {
            assert!(wait(MIB, Duration::from_millis(5)).await.is_err());
            assert!(wait(49 * MIB, LONG_TIMEOUT).await.is_err());
            let waits_before = crate::socket_waits();
            let (granted, ()) = join(wait(48 * MIB, LONG_TIMEOUT), async { drop(held) }).await;
            assert_eq!(granted.unwrap().bytes(), 48 * MIB);
            assert!(crate::socket_waits() > waits_before);
        });
        assert_eq!(budget.usage().refusals, 2);
    }
}
