//! Stops a job that finds most of what it reads on a device damaged.
//!
//! Disks rot an object here and there. When most objects look damaged, the cause is more likely a
//! setting, a controller or a bug of ours, and to go on would empty the device into its quarantine.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use spinetail_protocol::NameHash;

use crate::error::StoreError;
use crate::guarded_job::GuardedJob;

/// A job is never stopped for fewer damaged reads than this. A device may have very few objects.
const MIN_DAMAGED: u32 = 10;
/// More than can be quarantined while one read is under way.
const REMEMBERED_QUARANTINES: usize = 256;

/// The outcomes of a job's latest reads. Only these count, so that hours of sound reads don't
/// outweigh a fault that has just begun.
#[derive(Clone, Copy, Default)]
struct ReadHistory {
    /// One bit for each read, set if it found damage.
    damaged: u128,
    count: u32,
}

impl ReadHistory {
    /// A stopped job stays stopped, whatever its remaining reads find.
    fn record(&mut self, is_damaged: bool) {
        if !self.is_mostly_damaged() {
            self.damaged = self.damaged << 1 | u128::from(is_damaged);
            self.count = (self.count + 1).min(u128::BITS);
        }
    }

    fn is_mostly_damaged(self) -> bool {
        let damaged = self.damaged.count_ones();
        damaged >= MIN_DAMAGED && 2 * damaged > self.count
    }
}

/// Why something is quarantined. Only damage can stop a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum QuarantineCause {
    Damage,
    /// A sound fragment of an object that has too few others.
    Orphan,
    /// An empty file, or no regular file at all. It holds nothing that could be lost.
    NoContent,
}

struct Quarantine {
    /// How many came before it.
    number: u64,
    hash: NameHash,
    cause: QuarantineCause,
    is_counted: bool,
}

#[derive(Default)]
struct GuardState {
    reads: [ReadHistory; GuardedJob::ALL.len()],
    is_damage_accepted: bool,
    quarantines: u64,
    latest_quarantines: VecDeque<Quarantine>,
}

/// The guard of one device. Requests touch it only when they quarantine something.
pub struct DamageGuard {
    device: PathBuf,
    state: Mutex<GuardState>,
}

impl DamageGuard {
    pub(crate) fn new(device: PathBuf) -> Arc<Self> {
        Arc::new(Self { device, state: Mutex::default() })
    }

    /// Fails if `job` is stopped.
    pub fn check(&self, job: GuardedJob) -> Result<(), StoreError> {
        let reads = self.state.lock().reads[job as usize];
        if !reads.is_mostly_damaged() {
            return Ok(());
        }
        Err(StoreError::MostlyDamaged {
            job,
            device: self.device.clone(),
            damaged: reads.damaged.count_ones(),
            read: reads.count,
        })
    }

    /// Fails if any job is stopped.
    pub fn check_all(&self) -> Result<(), StoreError> {
        GuardedJob::ALL.into_iter().try_for_each(|job| self.check(job))
    }

    /// Fails if `job` is stopped. Keep the result for as long as the job reads what has that hash.
    pub fn begin_read(
        self: &Arc<Self>,
        job: GuardedJob,
        hash: NameHash,
    ) -> Result<GuardedRead, StoreError> {
        self.check(job)?;
        let quarantines_before = self.quarantines();
        Ok(GuardedRead { guard: self.clone(), job, hash, quarantines_before, is_verified: false })
    }

    /// Lets stopped jobs go on. With `accept_damage` they aren't stopped again, whatever they find.
    pub fn resume(&self, accept_damage: bool) {
        let mut state = self.state.lock();
        state.reads = Default::default();
        state.is_damage_accepted = accept_damage;
    }

    pub(crate) fn record_read(&self, job: GuardedJob, is_damaged: bool) {
        let mut state = self.state.lock();
        if !state.is_damage_accepted {
            state.reads[job as usize].record(is_damaged);
        }
    }

    /// `hash` is that of the object or container update, if it is one.
    pub(crate) fn record_quarantine(&self, hash: Option<NameHash>, cause: QuarantineCause) {
        let mut state = self.state.lock();
        let number = state.quarantines;
        state.quarantines += 1;
        if let Some(hash) = hash {
            state.latest_quarantines.truncate(REMEMBERED_QUARANTINES - 1);
            state.latest_quarantines.push_front(Quarantine {
                number,
                hash,
                cause,
                is_counted: false,
            });
        }
    }

    pub(crate) fn quarantines(&self) -> u64 {
        self.state.lock().quarantines
    }
}

/// A job's read of one object. When it is dropped, it counts as damaged if the object was
/// quarantined for damage meanwhile. The job may not have seen an error: an engine quarantines by
/// itself, and then reports that it found nothing.
///
/// It counts as sound only if the job has called [`Self::set_verified`]. Otherwise tombstones,
/// failed reads and objects that have gone would outweigh any amount of damage.
#[must_use]
pub struct GuardedRead {
    guard: Arc<DamageGuard>,
    job: GuardedJob,
    hash: NameHash,
    quarantines_before: u64,
    is_verified: bool,
}

impl GuardedRead {
    /// Says whether the job has found an object or update, and all that it read of it was intact.
    pub fn set_verified(&mut self, is_verified: bool) {
        self.is_verified = is_verified;
    }
}

impl Drop for GuardedRead {
    fn drop(&mut self) {
        let mut state = self.guard.state.lock();
        let quarantine = state.latest_quarantines.iter_mut().find(|it| it.hash == self.hash);
        let is_damaged = match quarantine {
            None if self.is_verified => false,
            // These two say nothing about the device, either way.
            None => return,
            Some(it) if it.cause != QuarantineCause::Damage => return,
            // Replication reads an object once for each peer, but it counts once.
            Some(it) if it.is_counted || it.number < self.quarantines_before => return,
            Some(it) => {
                it.is_counted = true;
                true
            }
        };
        drop(state);
        self.guard.record_read(self.job, is_damaged);
    }
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::Digest;

    use super::*;

    fn hash(number: usize) -> NameHash {
        NameHash(Digest::of(number.to_le_bytes()))
    }

    /// How many of `count` objects the scrub gets to read.
    fn scrub(guard: &Arc<DamageGuard>, count: usize, is_damaged: impl Fn(usize) -> bool) -> usize {
        let read = |&number: &usize| {
            let Ok(mut read) = guard.begin_read(GuardedJob::Scrub, hash(number)) else {
                return false;
            };
            if is_damaged(number) {
                guard.record_quarantine(Some(hash(number)), QuarantineCause::Damage);
            } else {
                read.set_verified(true);
            }
            true
        };
        (0..count).take_while(read).count()
    }

    fn guard() -> Arc<DamageGuard> {
        DamageGuard::new("d0".into())
    }

    #[test]
    fn a_job_stops_only_when_many_and_most_of_its_latest_reads_are_damaged() {
        assert_eq!(scrub(&guard(), 1000, |_| true), 10);
        assert_eq!(scrub(&guard(), 1000, |number| number < 9), 1000);
        assert_eq!(scrub(&guard(), 1000, |number| number % 2 == 1), 1000);
        assert_eq!(scrub(&guard(), 10_000, |number| number >= 5000), 5065);
    }

    #[test]
    fn reads_that_verify_nothing_do_not_outweigh_damage() {
        let guard = guard();
        for number in 0..10 {
            (100..105).for_each(|other| drop(guard.begin_read(GuardedJob::Scrub, hash(other))));
            let _read = guard.begin_read(GuardedJob::Scrub, hash(number)).unwrap();
            guard.record_quarantine(Some(hash(number)), QuarantineCause::Damage);
        }
        assert!(guard.check_all().unwrap_err().to_string().contains("10 of its last 10 reads"));
    }

    #[test]
    fn it_stays_stopped_until_it_is_resumed_and_other_jobs_go_on() {
        let guard = guard();
        scrub(&guard, 100, |_| true);
        assert_eq!(scrub(&guard, 100, |_| false), 0);
        assert!(guard.check(GuardedJob::Replication).is_ok());
        let problem = guard.check_all().unwrap_err().to_string();
        assert!(problem.starts_with("the scrub has stopped on \"d0\": 10 of its last 10 reads"));
        guard.resume(false);
        assert_eq!(scrub(&guard, 100, |_| true), 10);
        guard.resume(true);
        assert_eq!(scrub(&guard, 100, |_| true), 100);
    }

    #[test]
    fn an_object_counts_once_and_only_for_those_who_read_it() {
        let guard = guard();
        for number in 0..9 {
            let read = |job, hash| guard.begin_read(job, hash).unwrap();
            let _for_peers = [(); 3].map(|()| read(GuardedJob::Replication, hash(number)));
            let _others = [(); 3].map(|()| read(GuardedJob::Scrub, hash(100)));
            guard.record_quarantine(Some(hash(number)), QuarantineCause::Damage);
        }
        assert!(guard.check_all().is_ok());
    }
}
