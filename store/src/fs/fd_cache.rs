//! Each core's cache of descriptors for small objects that are read often. It saves two path walks
//! for each request.
//!
//! A core closes a tree's descriptors a second after it cached the first. That bounds how long they
//! can keep space or a mount in use, or hide that a directory above them was moved.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::File;
use std::rc::{Rc, Weak};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use spinetail_protocol::{NameHash, Partition};
use spinetail_runtime::{clock, spawn};

use super::open::LoadedObject;
use super::tree::Tree;
use crate::engine::ObjectKey;

pub(super) const FD_CACHE_TTL: Duration = Duration::from_secs(1);
/// For a larger object, opening it costs little compared with reading it.
pub(super) const MAX_FD_CACHED_BYTES: u64 = 256 << 10;

/// The limit for the whole process. At two descriptors each, the objects take an eighth of the
/// descriptor limit. Connections may take three quarters.
static MAX_OBJECTS: LazyLock<u64> =
    LazyLock::new(|| (getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 16).min(1 << 14));
static OBJECTS: AtomicU64 = AtomicU64::new(0);

/// A claim on the descriptors of some objects.
#[derive(Default)]
struct FdPermits(u64);

impl FdPermits {
    /// Claims as many again, so that a core seldom writes the counter that all share.
    fn grow(&mut self) {
        let step = |objects: u64| self.0.max(1).min(MAX_OBJECTS.saturating_sub(objects));
        let add = |objects| (step(objects) > 0).then(|| objects + step(objects));
        self.0 += OBJECTS.fetch_update(Relaxed, Relaxed, add).map_or(0, step);
    }
}

impl Drop for FdPermits {
    fn drop(&mut self) {
        OBJECTS.fetch_sub(self.0, Relaxed);
    }
}

pub(super) struct CachedFds {
    pub(super) dir: File,
    pub(super) file: Arc<File>,
    pub(super) loaded: Arc<LoadedObject>,
}

#[derive(Default)]
struct CachedObjects {
    by_key: HashMap<(Partition, NameHash), CachedFds>,
    permits: FdPermits,
}

type FdCache = RefCell<CachedObjects>;

thread_local! {
    /// By tree id. Each cache is owned by the task that will close its descriptors.
    static FD_CACHES: RefCell<Vec<(u64, Weak<FdCache>)>> = RefCell::default();
}

fn find_cache(tree: &Tree) -> Option<Rc<FdCache>> {
    FD_CACHES.with_borrow(|caches| caches.iter().find(|(id, _)| *id == tree.id)?.1.upgrade())
}

fn new_cache(tree: &Tree) -> Rc<FdCache> {
    let cache = Rc::<FdCache>::default();
    FD_CACHES.with_borrow_mut(|caches| {
        caches.retain(|(_, cache)| cache.strong_count() > 0);
        caches.push((tree.id, Rc::downgrade(&cache)));
    });
    let owned = cache.clone();
    let workers = tree.device_io.workers.clone();
    spawn(async move {
        clock::sleep(FD_CACHE_TTL).await;
        // Closing what has been deleted meanwhile may wait for the disk.
        let all = owned.take();
        workers.start(move || drop(all));
    });
    cache
}

/// Whether one more object may be inserted.
pub(super) fn make_room(tree: &Tree) -> bool {
    let cache = find_cache(tree).unwrap_or_else(|| new_cache(tree));
    let CachedObjects { by_key, permits } = &mut *cache.borrow_mut();
    if by_key.len() as u64 == permits.0 {
        permits.grow();
    }
    (by_key.len() as u64) < permits.0
}

/// Call [`make_room`] first.
pub(super) fn insert(tree: &Tree, key: ObjectKey, fds: CachedFds) {
    let cache = find_cache(tree).unwrap_or_else(|| new_cache(tree));
    if let Some(replaced) = cache.borrow_mut().by_key.insert((key.partition, key.hash), fds) {
        tree.device_io.workers.start(move || drop(replaced));
    }
}

pub(super) fn with_fds<T>(
    tree: &Tree,
    key: ObjectKey,
    read: impl FnOnce(&CachedFds) -> Option<T>,
) -> Option<T> {
    find_cache(tree)?.borrow().by_key.get(&(key.partition, key.hash)).and_then(read)
}
