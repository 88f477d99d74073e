//! The descriptors that a core keeps of small objects in demand, which spares it two walks of
//! their paths for each request.
//!
//! A core lets go of a tree's descriptors a second after it took the first. That bounds how long
//! they can keep space or a mount in use, and hide that a directory above them was moved.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::rc::{Rc, Weak};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use spinetail_protocol::{NameHash, Partition};
use spinetail_runtime::{clock, spawn};

use super::open::Stored;
use super::tree::Tree;
use crate::Place;

pub(super) const HOLD: Duration = Duration::from_secs(1);
/// Beside the read of a larger object, opening it costs nothing.
pub(super) const MAX_HELD_BYTES: u64 = 256 << 10;

/// The kernel gives out the lowest free number, so a high one means that many are in use. Three
/// quarters are for connections.
static MAX_DESCRIPTOR: LazyLock<u64> =
    LazyLock::new(|| (getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 4).min(1 << 15));

pub(super) struct Held {
    pub(super) dir: File,
    pub(super) file: Arc<File>,
    pub(super) stored: Arc<Stored>,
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
    let (owned, workers) = (hand.clone(), tree.disk.workers.clone());
    spawn(async move {
        clock::sleep(HOLD).await;
        // Closing what has been deleted meanwhile may wait for the disk.
        let all = owned.take();
        workers.start(move || drop(all));
    });
    hand
}

/// Whether there are descriptors to spare, going by one that was just opened.
pub(super) fn has_room(newest: &File) -> bool {
    (newest.as_raw_fd() as u64) < *MAX_DESCRIPTOR
}

pub(super) fn hold(tree: &Tree, place: Place, held: Held) {
    let hand = hand(tree).unwrap_or_else(|| new_hand(tree));
    if let Some(replaced) = hand.borrow_mut().insert((place.partition, place.hash), held) {
        tree.disk.workers.start(move || drop(replaced));
    }
}

pub(super) fn with_held<T>(
    tree: &Tree,
    place: Place,
    look: impl FnOnce(&Held) -> Option<T>,
) -> Option<T> {
    hand(tree)?.borrow().get(&(place.partition, place.hash)).and_then(look)
}
