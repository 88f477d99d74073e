//! Who may move objects now: limits on sessions, and the lock that makes removing a handoff safe.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use spinetail_protocol::{DeviceName, Partition, PolicyIndex};
use spinetail_runtime::{clock, oneshot, spawn};
use tokio::sync::{OwnedRwLockReadGuard, OwnedRwLockWriteGuard, RwLock};

use super::slots::{LAPSE, Lease, Slots};

/// What one session writes to: a partition's replicas, or its fragments of one index.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct PartitionKey {
    pub device: DeviceName,
    pub policy: PolicyIndex,
    pub partition: Partition,
    pub index: Option<u8>,
}

struct ShelfLocks {
    /// Sessions take turns, so that the second need not send what the first has brought.
    turn: Slots,
    /// Shared by sessions, and held alone while a handoff is confirmed and removed. Two nodes
    /// with different rings could otherwise each drop a copy because the other has one.
    contents: Arc<RwLock<()>>,
}

/// A node's incoming sessions. All cores share it.
pub struct Admission {
    identity: String,
    total: Slots,
    per_device: usize,
    devices: Mutex<HashMap<DeviceName, Slots>>,
    shelves: Mutex<HashMap<PartitionKey, Weak<ShelfLocks>>>,
}

/// A session's right to write to a shelf.
pub struct Admitted {
    pub lease: Lease,
    _contents: OwnedRwLockReadGuard<()>,
    _locks: Arc<ShelfLocks>,
}

/// Keeps sessions off a shelf.
pub(super) struct Closed(Rc<(OwnedRwLockWriteGuard<()>, Arc<ShelfLocks>)>);

impl Closed {
    /// Keeps the shelf closed until `work` has ended, even if the caller is cancelled. What it has
    /// queued on the device would otherwise remove copies that a peer has since been promised.
    pub(super) async fn throughout<T: 'static>(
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
            shelves: Mutex::default(),
        }
    }

    /// Tells this process from every other.
    pub fn identity(&self) -> &str {
        &self.identity
    }

    /// Waits until a session may write to `shelf`.
    pub async fn admit(&self, shelf: &PartitionKey) -> Admitted {
        let locks = self.locks(shelf);
        let device = (self.devices.lock().entry(shelf.device.clone()))
            .or_insert_with(|| Slots::new(self.per_device))
            .clone();
        let _contents = locks.contents.clone().read_owned().await;
        let lease = Lease::of(&[&locks.turn, &device, &self.total]).await;
        Admitted { lease, _contents, _locks: locks }
    }

    /// Keeps sessions off `shelf` until the result is dropped. `None` if one is slow to leave.
    pub(super) async fn close(&self, shelf: &PartitionKey) -> Option<Closed> {
        let locks = self.locks(shelf);
        let guard = clock::timeout(LAPSE, locks.contents.clone().write_owned()).await?;
        Some(Closed(Rc::new((guard, locks))))
    }

    fn locks(&self, shelf: &PartitionKey) -> Arc<ShelfLocks> {
        let mut shelves = self.shelves.lock();
        shelves.retain(|_, locks| locks.strong_count() > 0);
        shelves.get(shelf).and_then(Weak::upgrade).unwrap_or_else(|| {
            let locks = Arc::new(ShelfLocks { turn: Slots::new(1), contents: Arc::default() });
            shelves.insert(shelf.clone(), Arc::downgrade(&locks));
            locks
        })
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use spinetail_runtime::block_on;

    use super::*;

    fn shelf(device: &str, partition: u32, index: u8) -> PartitionKey {
        let device = DeviceName::new(device).unwrap();
        let partition = Partition(partition);
        PartitionKey { device, policy: PolicyIndex(0), partition, index: Some(index) }
    }

    #[test]
    fn each_limit_holds_until_a_session_ends() {
        let admission = Admission::new(3, 2);
        let admit = |device, part| admission.admit(&shelf(device, part, 0)).now_or_never();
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
    fn a_shelf_that_is_being_emptied_takes_no_session() {
        block_on(async {
            let admission = Admission::new(0, 0);
            let admits = |index| admission.admit(&shelf("a", 1, index)).now_or_never().is_some();
            let closed = admission.close(&shelf("a", 1, 0)).await.unwrap();
            assert_eq!([admits(0), admits(1)], [false, true]);
            drop(closed);
            assert!(admits(0));
        });
    }

    #[test]
    fn a_cancelled_pass_keeps_its_shelf_closed_until_the_removal_has_ended() {
        block_on(async {
            let admission = Admission::new(0, 0);
            let shelf = shelf("a", 1, 0);
            let closed = admission.close(&shelf).await.unwrap();
            let (end, removal) = oneshot();
            assert!(closed.throughout(removal).now_or_never().is_none());
            drop(closed);
            assert!(admission.admit(&shelf).now_or_never().is_none());
            end.send(()).unwrap();
            admission.admit(&shelf).await;
        });
    }
}
