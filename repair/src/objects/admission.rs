//! Admits incoming ssync sessions: their limits, and the lock that makes it safe to remove a
//! handoff.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use spinetail_protocol::{DeviceName, Partition, PolicyIndex};
use spinetail_runtime::{clock, oneshot, spawn};
use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock};

use super::slots::{Permit, STALL_TIMEOUT, Slots};

/// What one session writes to: a partition's replicas, or its fragments of one index.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PartitionKey {
    pub device: DeviceName,
    pub policy: PolicyIndex,
    pub partition: Partition,
    pub index: Option<u8>,
}

struct PartitionLocks {
    /// One session at a time, so that the second need not send what the first has brought.
    one_session: Slots,
    /// Sessions share this lock. It is held exclusively while a handoff is confirmed and removed.
    /// Otherwise two nodes with different rings could each drop a copy because the other has one.
    contents: Arc<RwLock<()>>,
}

/// A node's incoming sessions. All cores share it.
pub struct Admission {
    identity: String,
    total: Slots,
    per_device: usize,
    devices: Mutex<HashMap<DeviceName, Slots>>,
    partitions: Mutex<HashMap<PartitionKey, Weak<PartitionLocks>>>,
}

/// A session's right to write to a partition.
pub struct Admitted {
    pub permit: Permit,
    _contents: OwnedRwLockReadGuard<()>,
    _locks: Arc<PartitionLocks>,
}

/// An exclusive lock, which keeps sessions out of a partition.
pub(super) struct PartitionLock(Rc<(OwnedRwLockWriteGuard<()>, Arc<PartitionLocks>)>);

impl PartitionLock {
    /// Holds the lock until `work` has ended, even if the caller is cancelled. Otherwise removals
    /// that are already queued on the device could delete copies that we have since told a peer we
    /// have.
    pub(super) async fn hold_during<T: 'static>(
        &self,
        work: impl Future<Output = T> + 'static,
    ) -> T {
        let guard = self.0.clone();
        let (sender, receiver) = oneshot();
        spawn(async move {
            let outcome = work.await;
            drop(guard);
            let _ = sender.send(outcome);
        });
        receiver.await.expect("only a panic ends the task early")
    }
}

impl Admission {
    /// Takes the number of sessions at once, in all and on each device. Zero is no limit.
    pub fn new(total: usize, per_device: usize) -> Self {
        Self {
            identity: format!("{:032x}", fastrand::u128(..)),
            total: Slots::new(total),
            per_device,
            devices: Mutex::default(),
            partitions: Mutex::default(),
        }
    }

    /// A random id that distinguishes this process from every other.
    pub fn identity(&self) -> &str {
        &self.identity
    }

    /// Waits until a session may write to `key`.
    pub async fn admit(&self, key: &PartitionKey) -> Admitted {
        let locks = self.locks(key);
        let device = (self.devices.lock().entry(key.device.clone()))
            .or_insert_with(|| Slots::new(self.per_device))
            .clone();
        let _contents = locks.contents.clone().read_owned().await;
        let permit = Permit::of(&[&locks.one_session, &device, &self.total]).await;
        Admitted { permit, _contents, _locks: locks }
    }

    /// Keeps sessions out of the partition until the result is dropped. `None` if a session is slow
    /// to finish.
    pub(super) async fn lock_partition(&self, key: &PartitionKey) -> Option<PartitionLock> {
        let locks = self.locks(key);
        let guard = clock::timeout(STALL_TIMEOUT, locks.contents.clone().write_owned()).await?;
        Some(PartitionLock(Rc::new((guard, locks))))
    }

    fn locks(&self, key: &PartitionKey) -> Arc<PartitionLocks> {
        let mut partitions = self.partitions.lock();
        partitions.retain(|_, locks| locks.strong_count() > 0);
        partitions.get(key).and_then(Weak::upgrade).unwrap_or_else(|| {
            let locks =
                Arc::new(PartitionLocks { one_session: Slots::new(1), contents: Arc::default() });
            partitions.insert(key.clone(), Arc::downgrade(&locks));
            locks
        })
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use spinetail_runtime::block_on;

    use super::*;

    fn key(device: &str, partition: u32, index: u8) -> PartitionKey {
        let device = DeviceName::new(device).unwrap();
        let partition = Partition(partition);
        PartitionKey { device, policy: PolicyIndex(0), partition, index: Some(index) }
    }

    #[test]
    fn each_limit_holds_until_a_session_ends() {
        let admission = Admission::new(3, 2);
        let admit = |device, part| admission.admit(&key(device, part, 0)).now_or_never();
        let first = admit("a", 1).unwrap();
        assert!(admit("a", 1).is_none());
        let _second = admit("a", 2).unwrap();
        assert!(admit("a", 3).is_none());
        let _third = admit("b", 1).unwrap();
        assert!(admit("c", 1).is_none());
        drop(first);
        assert!(admit("a", 1).is_some());
    }

    #[test]
    fn a_locked_partition_takes_no_session() {
        block_on(async {
            let admission = Admission::new(0, 0);
            let admits = |index| admission.admit(&key("a", 1, index)).now_or_never().is_some();
            let lock = admission.lock_partition(&key("a", 1, 0)).await.unwrap();
            assert_eq!([admits(0), admits(1)], [false, true]);
            drop(lock);
            assert!(admits(0));
        });
    }

    #[test]
    fn a_cancelled_pass_keeps_its_partition_locked_until_the_removal_has_ended() {
        block_on(async {
            let admission = Admission::new(0, 0);
            let key = key("a", 1, 0);
            let lock = admission.lock_partition(&key).await.unwrap();
            let (end, removal) = oneshot();
            assert!(lock.hold_during(removal).now_or_never().is_none());
            drop(lock);
            assert!(admission.admit(&key).now_or_never().is_none());
            end.send(()).unwrap();
            admission.admit(&key).await;
        });
    }
}
