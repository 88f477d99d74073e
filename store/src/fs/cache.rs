//! Each core's cache of the metadata of objects that it has opened. It lets the core open them
//! again without a trip to the device's threads.
//!
//! An entry is used only if the directory and the file have not changed since, by any program. It
//! holds no content. Descriptors are cached separately, in `fd_cache`.

use std::cell::RefCell;
use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use rustix::fs::{AtFlags, Mode, OFlags, ResolveFlags};
use spinetail_protocol::{NameHash, Partition};
use spinetail_runtime::memory::{self, Reservation};
use spinetail_runtime::{clock, is_in_background};

use super::fd_cache::{self, CachedFds, FD_CACHE_TTL, MAX_FD_CACHED_BYTES};
use super::inode::InodeState;
use super::open::{LoadedObject, Opened};
use super::tree::Tree;
use crate::device::files::open_for_reading;
use crate::engine::ObjectKey;
use crate::object::FragmentSelector;

/// The core stalls while its table grows, and growing a larger one would take milliseconds.
const MAX_ENTRIES: usize = 50_000;
/// The cache draws on the memory budget in steps of this size.
const STEP_BYTES: usize = 256 << 10;
/// Unused entries are evicted after this time. A core does not learn of deletions by others, whose
/// entries would otherwise fill its cache.
const MAX_UNUSED: Duration = Duration::from_secs(60);
/// What an entry costs beyond its headers and sums.
const ENTRY_BYTES: usize = 1 << 10;

type CacheKey = (u64, Partition, NameHash);

struct CacheEntry {
    loaded: Arc<LoadedObject>,
    used_at: Instant,
    was_reopened: bool,
}

struct Cache {
    entries: LruCache<CacheKey, CacheEntry>,
    bytes: usize,
    reservation: Reservation,
}

thread_local! {
    static CACHE: RefCell<Cache> = RefCell::new(Cache {
        entries: LruCache::unbounded(),
        bytes: 0,
        reservation: Reservation::new(memory::Kind::Cache),
    });
}

impl Cache {
    fn insert(&mut self, cache_key: CacheKey, loaded: Arc<LoadedObject>, now: Instant) {
        let bytes = entry_bytes(&loaded);
        let replaced = if self.make_room(bytes, now) {
            self.bytes += bytes;
            self.entries.put(cache_key, CacheEntry { loaded, used_at: now, was_reopened: false })
        } else {
            self.entries.pop(&cache_key)
        };
        self.bytes -= replaced.map_or(0, |entry| entry_bytes(&entry.loaded));
    }

    /// Evicts at most two entries for each insertion, so that a core never stalls to free them all.
    fn make_room(&mut self, bytes: usize, now: Instant) -> bool {
        let is_short = !self.reserve(self.bytes + bytes);
        for _ in 0..2 {
            let Some((_, oldest)) = self.entries.peek_lru() else { break };
            if !is_short && now - oldest.used_at <= MAX_UNUSED && self.entries.len() < MAX_ENTRIES {
                break;
            }
            self.bytes -=
                self.entries.pop_lru().map_or(0, |(_, oldest)| entry_bytes(&oldest.loaded));
        }
        !is_short || self.reserve(self.bytes + bytes)
    }

    /// A spare step is kept, so that a steady cache leaves the budget's shared counter alone.
    fn reserve(&mut self, bytes: usize) -> bool {
        let needed = bytes.next_multiple_of(STEP_BYTES);
        self.reservation.try_resize(self.reservation.bytes().clamp(needed, needed + STEP_BYTES))
    }
}

fn entry_bytes(loaded: &LoadedObject) -> usize {
    let headers = loaded.object.put_headers.wire().len() + loaded.object.headers().wire().len();
    let preferences = loaded
        .selector
        .preferences
        .iter()
        .flatten()
        .map(|preference| 64 + preference.exclude.len());
    ENTRY_BYTES
        + 2 * headers
        + loaded.sums.as_ref().map_or(0, |sums| 8 * sums.len())
        + preferences.sum::<usize>()
}

pub(super) fn remember(tree: &Tree, key: ObjectKey, opened: &Opened) {
    let Opened::Object(_, loaded) = opened else { return };
    let states = [loaded.dir_state, loaded.file_state];
    // A job's walk over many objects must not push out those that clients read.
    if states.iter().all(|state| state.was_stable(loaded.read_at)) && !is_in_background() {
        let cache_key = (tree.id, key.partition, key.hash);
        CACHE
            .with_borrow_mut(|cache| cache.insert(cache_key, loaded.clone(), clock::round_start()));
    }
}

/// Also tells whether clients ask for the object so often that its descriptors are worth caching.
fn look_up(tree: &Tree, key: ObjectKey) -> Option<(Arc<LoadedObject>, bool)> {
    let cache_key = (tree.id, key.partition, key.hash);
    CACHE.with_borrow_mut(|cache| {
        if is_in_background() {
            return cache.entries.peek(&cache_key).map(|entry| (entry.loaded.clone(), false));
        }
        let entry = cache.entries.get_mut(&cache_key)?;
        let now = clock::round_start();
        let is_in_demand = entry.was_reopened && now - entry.used_at < FD_CACHE_TTL;
        entry.used_at = now;
        entry.was_reopened = true;
        Some((
            entry.loaded.clone(),
            is_in_demand && entry.loaded.object.length <= MAX_FD_CACHED_BYTES,
        ))
    })
}

pub(super) fn reopen(tree: &Tree, key: ObjectKey, selector: &FragmentSelector) -> Option<Opened> {
    let if_unchanged = |loaded: &Arc<LoadedObject>, file: &Arc<File>, dir: InodeState| {
        let is_unchanged =
            InodeState::of(file).ok()? == loaded.file_state && dir == loaded.dir_state;
        (is_unchanged && loaded.selector == *selector)
            .then(|| Opened::Object(file.clone(), loaded.clone()))
    };
    let from_fds =
        |fds: &CachedFds| if_unchanged(&fds.loaded, &fds.file, InodeState::of(&fds.dir).ok()?);
    fd_cache::with_fds(tree, key, from_fds).or_else(|| {
        let (loaded, is_in_demand) =
            look_up(tree, key).filter(|(it, _)| it.selector == *selector)?;
        let root = &tree.device_io.root;
        let [dir_path, file_path] = &loaded.paths_in_device;
        // This fails rather than wait for the disk. Once it has passed, the directory is in memory
        // too.
        let open = |path, flags| {
            rustix::fs::openat2(root, path, flags, Mode::empty(), ResolveFlags::CACHED)
                .map(File::from)
        };
        let file = Arc::new(open_for_reading(|flags| open(file_path, flags)).ok()?);
        if !(is_in_demand && fd_cache::make_room(tree)) {
            let dir = rustix::fs::statat(root, dir_path, AtFlags::empty()).ok()?;
            return if_unchanged(&loaded, &file, dir.into());
        }
        let dir = open(dir_path, OFlags::PATH | OFlags::CLOEXEC).ok()?;
        let fds = CachedFds { dir, file, loaded };
        from_fds(&fds).inspect(|_| fd_cache::insert(tree, key, fds))
    })
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::PolicyIndex;
    use spinetail_runtime::block_on;

    use super::*;
    use crate::object::Scheme;
    use crate::tests::{Rig, key};

    #[test]
    fn entries_that_nobody_uses_make_way_before_the_cache_is_full() {
        let rig = Rig::fs();
        block_on(rig.put(0, 1, b"text"));
        let tree = Tree::new(rig.device_io(), PolicyIndex(0), Scheme::Replicated);
        let Ok(Opened::Object(_, loaded)) = tree.open(key(0), &FragmentSelector::default()) else {
            panic!()
        };
        let start = Instant::now();
        CACHE.with_borrow_mut(|cache| {
            for (number, now) in (0..).zip([[start; 8], [start + 2 * MAX_UNUSED; 8]].concat()) {
                cache.insert((number, key(0).partition, key(0).hash), loaded.clone(), now);
            }
            assert!(cache.entries.iter().map(|(cache_key, _)| cache_key.0).eq((8..16).rev()));
            assert_eq!(cache.bytes, 8 * entry_bytes(&loaded));
        });
    }
}
