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
use crate::device::cold_read::MIN_UNCACHED_BYTES;
use crate::engine::ObjectKey;

pub(super) const FD_CACHE_TTL: Duration = Duration::from_secs(1);
/// For a larger object, opening it costs little compared with reading it.
pub(super) const MAX_FD_CACHED_BYTES: u64 = 256 << 10;

// A larger one may be switched to direct I/O, which would affect all who share its descriptor.
const _: () = assert!(MAX_FD_CACHED_BYTES < MIN_UNCACHED_BYTES);

/// The limit for the whole process. At two descriptors each, the objects take an eighth of the
/// descriptor limit. Connections may take three quarters.
static MAX_OBJECTS: LazyLock<u64> =
    LazyLock::new(|| (getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 16).min(1 << 14));
static OBJECTS: AtomicU64 = AtomicU64::new(0);

/// A claim on the descriptors for one object.
pub(super) struct FdPermit(());

impl FdPermit {
    pub(super) fn claim() -> Option<Self> {
        let one_more = |objects| (objects < *MAX_OBJECTS).then_some(objects + 1);
        OBJECTS.fetch_update(Relaxed, Relaxed, one_more).ok().map(|_| Self(()))
    }
}

impl Drop for FdPermit {
    fn drop(&mut self) {
        OBJECTS.fetch_sub(1, Relaxed);
    }
}

pub(super) struct CachedFds {
    pub(super) dir: File,
    pub(super) file: Arc<File>,
    pub(super) loaded: Arc<LoadedObject>,
    pub(super) _permit: FdPermit,
}

type FdCache = RefCell<HashMap<(Partition, NameHash), CachedFds>>;

thread_local! {
    /// By tree id. Each cache is owned by the task that will close its descriptors.
    static FD_CACHES: RefCell<Vec<(u64, Weak<FdCache>)>> = RefCell::default();
}

fn find_cache(tree: &Tree) -> Option<Rc<FdCache>> {
    FD_CACHES.with_borrow(|caches| caches.iter().find(|(id, _)| *id == tree.id)?.1.upgrade())
}

fn new_cache(tree: &Tree) -> Rc<FdCache> {
    let cache = Rc::default();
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

pub(super) fn insert(tree: &Tree, key: ObjectKey, fds: CachedFds) {
    let cache = find_cache(tree).unwrap_or_else(|| new_cache(tree));
    if let Some(replaced) = cache.borrow_mut().insert((key.partition, key.hash), fds) {
        tree.device_io.workers.start(move || drop(replaced));
    }
}

pub(super) fn with_fds<T>(
    tree: &Tree,
    key: ObjectKey,
    read: impl FnOnce(&CachedFds) -> Option<T>,
) -> Option<T> {
    find_cache(tree)?.borrow().get(&(key.partition, key.hash)).and_then(read)
}
