//! The budget's counters, and the level at which each kind of use is refused.
//!
//! Each CPU takes *credit* from the shared total in chunks, and requests reserve from that credit.
//! So on a request's path the total is only read.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use super::Usage;

/// A [`Kind::Request`] up to this size counts as [`Kind::Essential`].
const SMALL_REQUEST_BYTES: usize = 64 << 10;
const CHUNKS_IN_LIMIT: usize = 1024;
const MAX_CHUNK_BYTES: usize = 4 << 20;
const MAX_CHUNKS_OF_CREDIT: usize = 4;

/// What memory is for. The last four write a shared counter, so they are resized in large steps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// Connections, small requests and monitoring. They may fill the budget.
    Essential,
    /// A body or a reply. Over 64 KiB, it is refused once three quarters of the budget are in use.
    Request,
    /// Stacks of threads that a pool can do without: a quarter at most, until 7/8 are in use.
    Threads,
    /// Large buffers for streams: a quarter at most, until half is in use.
    Buffers,
    /// Changes that could be written out sooner: a quarter at most, until half is in use.
    Deferred,
    /// What could be read again: an eighth at most, until half is in use.
    Cache,
}

impl Kind {
    pub(super) fn for_size(self, bytes: usize) -> Self {
        if self == Self::Request && bytes <= SMALL_REQUEST_BYTES { Self::Essential } else { self }
    }

    /// This kind is refused once all kinds together use this much.
    fn ceiling(self, limit: usize) -> usize {
        match self {
            Self::Essential => limit,
            Self::Threads => limit / 8 * 7,
            Self::Request => limit / 4 * 3,
            Self::Buffers | Self::Deferred | Self::Cache => limit / 2,
        }
    }

    /// The most that this kind may use by itself. The kinds that have such a share are slow to
    /// release memory, so without it one of them could shut the others out for good.
    fn share(self, limit: usize) -> Option<usize> {
        match self {
            Self::Essential | Self::Request => None,
            Self::Threads | Self::Buffers | Self::Deferred => Some(limit / 4),
            Self::Cache => Some(limit / 8),
        }
    }
}

/// On a cache line of its own.
#[repr(align(128))]
struct Counter(AtomicUsize);

impl Counter {
    const fn new(bytes: usize) -> Self {
        Self(AtomicUsize::new(bytes))
    }

    fn get(&self) -> usize {
        self.0.load(Relaxed)
    }

    fn add(&self, bytes: usize) {
        self.0.fetch_add(bytes, Relaxed);
    }

    fn subtract(&self, bytes: usize) {
        self.0.fetch_sub(bytes, Relaxed);
    }

    fn add_up_to(&self, bytes: usize, most: usize) -> bool {
        let add = |now: usize| now.checked_add(bytes).filter(|&sum| sum <= most);
        self.0.fetch_update(Relaxed, Relaxed, add).is_ok()
    }

    fn subtract_if_enough(&self, bytes: usize) -> bool {
        self.0.fetch_update(Relaxed, Relaxed, |now| now.checked_sub(bytes)).is_ok()
    }

    /// Lowers the counter to `kept`, and returns what was over that.
    fn take_above(&self, kept: usize) -> usize {
        let lower = |now| (now > kept).then_some(kept);
        self.0.fetch_update(Relaxed, Relaxed, lower).map_or(0, |before| before - kept)
    }
}

/// CPUs whose numbers are 256 apart share their credit.
#[allow(unsafe_code)]
pub(super) fn current_cpu() -> u8 {
    // SAFETY: the call takes no argument. If it fails, its -1 is as good a number as any.
    unsafe { libc::sched_getcpu() as u8 }
}

pub(crate) struct Budget {
    limit: Counter,
    /// All reservations, and all credit.
    charged: Counter,
    /// For each CPU, the memory that is charged but not in any reservation.
    credit: [Counter; 256],
    /// The memory in use by each kind that has a share.
    shares: [Counter; Kind::Cache as usize + 1],
    refusals: AtomicU64,
    evictions: AtomicU64,
}

impl Budget {
    pub(super) const fn unlimited() -> Self {
        Self {
            limit: Counter::new(usize::MAX),
            charged: Counter::new(0),
            credit: [const { Counter::new(0) }; _],
            shares: [const { Counter::new(0) }; _],
            refusals: AtomicU64::new(0),
            evictions: AtomicU64::new(0),
        }
    }

    /// A separate budget for one test, since all tests share the process's.
    #[cfg(test)]
    pub(crate) fn leaked(limit: usize) -> &'static Self {
        let budget = Box::leak(Box::new(Self::unlimited()));
        budget.set_limit(limit);
        budget
    }

    pub(super) fn set_limit(&self, bytes: usize) {
        self.limit.0.store(bytes, Relaxed);
    }

    pub(crate) fn has_limit(&self) -> bool {
        self.limit.get() != usize::MAX
    }

    fn chunk_bytes(&self) -> usize {
        MAX_CHUNK_BYTES.min(self.limit.get() / CHUNKS_IN_LIMIT)
    }

    pub(crate) fn has_room(&self, kind: Kind, bytes: usize) -> bool {
        bytes <= self.room(kind.for_size(bytes))
    }

    fn room(&self, kind: Kind) -> usize {
        let limit = self.limit.get();
        let room = kind.ceiling(limit).saturating_sub(self.charged.get());
        match kind.share(limit) {
            Some(share) => room.min(share.saturating_sub(self.shares[kind as usize].get())),
            None => room,
        }
    }

    /// The fraction of its maximum that `kind` can still reserve, from 0 to 1.
    pub(crate) fn spare_share(&self, kind: Kind) -> f32 {
        let limit = self.limit.get();
        self.room(kind) as f32 / kind.share(limit).unwrap_or(kind.ceiling(limit)).max(1) as f32
    }

    pub(super) fn try_charge(&self, cpu: u8, kind: Kind, bytes: usize) -> bool {
        let limit = self.limit.get();
        let ceiling = kind.ceiling(limit);
        if let Some(share) = kind.share(limit) {
            // A full cache asks often, so a refusal must not write to a shared counter.
            let own = &self.shares[kind as usize];
            if bytes > self.room(kind) || !own.add_up_to(bytes, share) {
                return false;
            }
            let is_granted = self.charged.add_up_to(bytes, ceiling);
            if !is_granted {
                own.subtract(bytes);
            }
            return is_granted;
        }
        let credit = &self.credit[usize::from(cpu)];
        if self.charged.get() <= ceiling && credit.subtract_if_enough(bytes) {
            return true;
        }
        let chunk = self.chunk_bytes();
        if self.charged.add_up_to(bytes.saturating_add(chunk), ceiling) {
            credit.add(chunk);
            return true;
        }
        self.charged.add_up_to(bytes, ceiling)
    }

    /// Charges `bytes` even if that exceeds the limit.
    pub(super) fn charge(&self, cpu: u8, kind: Kind, bytes: usize) {
        if kind.share(self.limit.get()).is_some() {
            self.shares[kind as usize].add(bytes);
            self.charged.add(bytes);
        } else if !self.try_charge(cpu, Kind::Essential, bytes) {
            self.charged.add(bytes);
        }
    }

    pub(super) fn release(&self, cpu: u8, kind: Kind, bytes: usize) {
        if kind.share(self.limit.get()).is_some() {
            self.shares[kind as usize].subtract(bytes);
            return self.charged.subtract(bytes);
        }
        let credit = &self.credit[usize::from(cpu)];
        credit.add(bytes);
        let most = MAX_CHUNKS_OF_CREDIT * self.chunk_bytes();
        if credit.get() > most {
            self.charged.subtract(credit.take_above(most / 2));
        }
    }

    /// Takes back every CPU's credit, so that only memory in use stays charged.
    pub(crate) fn reclaim_credit(&self) {
        let reclaimed = self.credit.iter().map(|credit| credit.take_above(0)).sum();
        if reclaimed > 0 {
            self.charged.subtract(reclaimed);
        }
    }

    /// Whether even small requests are about to be refused.
    pub(crate) fn is_nearly_full(&self) -> bool {
        self.charged.get() > self.limit.get() / 16 * 15
    }

    /// A large request that waits holds a connection's memory, which small ones may need more.
    pub(super) fn is_worth_waiting(&self, kind: Kind, bytes: usize) -> bool {
        bytes <= kind.ceiling(self.limit.get())
            && (kind == Kind::Essential || !self.is_nearly_full())
    }

    pub(super) fn count_refusal(&self) {
        self.refusals.fetch_add(1, Relaxed);
    }

    pub(crate) fn count_evictions(&self, count: usize) {
        self.evictions.fetch_add(count as u64, Relaxed);
    }

    pub(super) fn usage(&self) -> Usage {
        let credit = self.credit.iter().map(Counter::get).sum();
        Usage {
            limit_bytes: self.limit.get(),
            used_bytes: self.charged.get().saturating_sub(credit),
            refusals: self.refusals.load(Relaxed),
            evictions: self.evictions.load(Relaxed),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_that_come_and_go_leave_the_shared_total_alone() {
        let budget = Budget::leaked(1 << 30);
        assert!(budget.try_charge(3, Kind::Essential, 1));
        let charged = budget.charged.get();
        for _ in 0..100 {
            assert!(budget.try_charge(3, Kind::Essential, 64 << 10));
            assert_eq!(budget.charged.get(), charged);
            budget.release(3, Kind::Essential, 64 << 10);
            assert_eq!(budget.charged.get(), charged);
        }
    }

    #[test]
    fn credit_that_one_cpu_keeps_can_be_reclaimed_for_another() {
        let budget = Budget::leaked(1 << 30);
        assert!(budget.try_charge(0, Kind::Essential, 1));
        budget.release(0, Kind::Essential, 1);
        assert!(!budget.try_charge(1, Kind::Essential, 1 << 30));
        budget.reclaim_credit();
        assert!(budget.try_charge(1, Kind::Essential, 1 << 30));
    }
}
