//! The descriptors that a core keeps of small objects in demand, which spares it two walks of
//! their paths for each request.
//!
//! A core lets go of a tree's descriptors a second after it took the first. That bounds how long
//! they can keep space or a mount in use, and hide that a directory above them was moved.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::File;
use std::rc::{Rc, Weak};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use spinetail_protocol::{NameHash, Partition};
use spinetail_runtime::{clock, spawn};

use super::open::Stored;
use super::tree::Tree;
use crate::ObjectKey;
use crate::cold::MIN_UNCACHED_BYTES;

pub(super) const HOLD: Duration = Duration::from_secs(1);
/// Beside the read of a larger object, opening it costs nothing.
pub(super) const MAX_HELD_BYTES: u64 = 256 << 10;

// A larger one may be switched to direct I/O, which would affect all who share its descriptor.
const _: () = assert!(MAX_HELD_BYTES < MIN_UNCACHED_BYTES);

/// For the whole process. At two descriptors each they take an eighth, and connections three quarters.
static MAX_OBJECTS: LazyLock<u64> =
    LazyLock::new(|| (getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 16).min(1 << 14));
static OBJECTS: AtomicU64 = AtomicU64::new(0);

/// A claim on the descriptors for one object.
pub(super) struct Room(());

impl Room {
    pub(super) fn claim() -> Option<Self> {
        let one_more = |objects| (objects < *MAX_OBJECTS).then_some(objects + 1);
        OBJECTS.fetch_update(Relaxed, Relaxed, one_more).ok().map(|_| Self(()))
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        OBJECTS.fetch_sub(1, Relaxed);
    }
}

pub(super) struct Held {
    pub(super) dir: File,
    pub(super) file: Arc<File>,
    pub(super) stored: Arc<Stored>,
    pub(super) _room: Room,
}

type Hand = RefCell<HashMap<(Partition, NameHash), Held>>;

thread_local! {
    /// By tree. Each is owned by the task that will let go of it.
    static HANDS: RefCell<Vec<(u64, Weak<Hand>)>> = RefCell::default();
}

fn hand(tree: &Tree) -> Option<Rc<Hand>> {
    HANDS.with_borrow(|hands| hands.iter().find(|(id, _)| *id == tree.id)?.1.upgrade())
}

fn new_hand(tree: &Tree) -> Rc<Hand> {
    let hand = Rc::default();
    HANDS.with_borrow_mut(|hands| {
        hands.retain(|(_, hand)| hand.strong_count() > 0);
        hands.push((tree.id, Rc::downgrade(&hand)));
    });
    let owned = hand.clone();
    let workers = tree.disk.workers.clone();
    spawn(async move {
        clock::sleep(HOLD).await;
        // Closing what has been deleted meanwhile may wait for the disk.
        let all = owned.take();
        workers.start(move || drop(all));
    });
    hand
}

pub(super) fn hold(tree: &Tree, place: ObjectKey, held: Held) {
    let hand = hand(tree).unwrap_or_else(|| new_hand(tree));
    if let Some(replaced) = hand.borrow_mut().insert((place.partition, place.hash), held) {
        tree.disk.workers.start(move || drop(replaced));
    }
}

pub(super) fn with_held<T>(
    tree: &Tree,
    place: ObjectKey,
    look: impl FnOnce(&Held) -> Option<T>,
) -> Option<T> {
    hand(tree)?.borrow().get(&(place.partition, place.hash)).and_then(look)
}
