//! Each core's memory of the objects that it has opened, which lets it open them again without a
//! trip to the device's threads.
//!
//! An entry is used only if the directory and the file have not changed since, whoever might have
//! changed them. It holds no content, and no descriptor unless the object is in demand.

use std::cell::RefCell;
use std::fs::File;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use rustix::fs::{AtFlags, Mode, OFlags, ResolveFlags, Stat};
use rustix::io::Errno;
use spinetail_protocol::{NameHash, Partition, Timestamp};
use spinetail_runtime::{clock, is_in_background};

use super::held::{self, HOLD, Held, MAX_HELD_BYTES, Room};
use super::open::{Opened, Stored, open_for_reading};
use super::tree::Tree;
use crate::{Place, Wish};

const CAPACITY_BYTES: usize = 24 << 20;
/// What an entry costs beyond its headers and sums.
const ENTRY_BYTES: usize = 1 << 10;

/// Enough of an inode to notice any change to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stamp {
    inode: u64,
    changed: Duration,
    pub(super) bytes: u64,
}

impl From<Stat> for Stamp {
    fn from(stat: Stat) -> Self {
        let changed = Duration::new(stat.st_ctime.max(0) as u64, stat.st_ctime_nsec as u32);
        Self { inode: stat.st_ino, changed, bytes: stat.st_size as u64 }
    }
}

impl Stamp {
    pub(super) fn of(file: &File) -> Result<Self, Errno> {
        rustix::fs::fstat(file).map(Self::from)
    }

    pub(super) fn is_same_file(self, other: Self) -> bool {
        self.inode == other.inode
    }

    /// File times are coarse, so a second change soon after the first could leave the same stamp.
    fn was_at_rest(self, at: Timestamp) -> bool {
        let tick = Duration::from_millis(if self.changed.subsec_nanos() == 0 { 2000 } else { 50 });
        at.since(Timestamp::from_unix(self.changed)) > tick
    }
}

struct Entry {
    stored: Arc<Stored>,
    reopened_at: Option<Instant>,
}

struct Cache {
    entries: LruCache<(u64, Partition, NameHash), Entry>,
    bytes: usize,
}

thread_local! {
    static CACHE: RefCell<Cache> = RefCell::new(Cache { entries: LruCache::unbounded(), bytes: 0 });
}

fn weight(stored: &Stored) -> usize {
    let headers = stored.object.put_headers.wire().len() + stored.object.headers().wire().len();
    let preferences =
        stored.wish.preferences.iter().flatten().map(|preference| 64 + preference.exclude.len());
    ENTRY_BYTES
        + 2 * headers
        + stored.sums.as_ref().map_or(0, |sums| 8 * sums.len())
        + preferences.sum::<usize>()
}

pub(super) fn remember(tree: &Tree, place: Place, opened: &Opened) {
    let Opened::Object(_, stored) = opened else { return };
    if !(stored.dir_stamp.was_at_rest(stored.read_at)
        && stored.file_stamp.was_at_rest(stored.read_at))
    {
        return;
    }
    CACHE.with_borrow_mut(|cache| {
        cache.bytes += weight(stored);
        let key = (tree.id, place.partition, place.hash);
        let mut evicted =
            cache.entries.put(key, Entry { stored: stored.clone(), reopened_at: None });
        // A job's walk over many objects must not push out those that clients read.
        if is_in_background() {
            cache.entries.demote(&key);
        }
        loop {
            cache.bytes -= evicted.map_or(0, |entry| weight(&entry.stored));
            if cache.bytes <= CAPACITY_BYTES {
                break;
            }
            evicted = cache.entries.pop_lru().map(|(_, oldest)| oldest);
        }
    });
}

/// Also tells whether clients ask for the object so often that its descriptors are worth holding.
fn recall(tree: &Tree, place: Place) -> Option<(Arc<Stored>, bool)> {
    let key = (tree.id, place.partition, place.hash);
    CACHE.with_borrow_mut(|cache| {
        if is_in_background() {
            return cache.entries.peek(&key).map(|entry| (entry.stored.clone(), false));
        }
        let (entry, now) = (cache.entries.get_mut(&key)?, clock::round_start());
        let is_in_demand = entry.reopened_at.replace(now).is_some_and(|last| now - last < HOLD);
        Some((entry.stored.clone(), is_in_demand && entry.stored.object.length <= MAX_HELD_BYTES))
    })
}

pub(super) fn reopen(tree: &Tree, place: Place, wish: &Wish) -> Option<Opened> {
    let if_unchanged = |stored: &Arc<Stored>, file: &Arc<File>, dir: Stamp| {
        let stamps = (Stamp::of(file).ok()?, dir);
        (stored.wish == *wish && stamps == (stored.file_stamp, stored.dir_stamp))
            .then(|| Opened::Object(file.clone(), stored.clone()))
    };
    let from_hand =
        |held: &Held| if_unchanged(&held.stored, &held.file, Stamp::of(&held.dir).ok()?);
    held::with_held(tree, place, from_hand).or_else(|| {
        let (stored, is_in_demand) = recall(tree, place).filter(|(it, _)| it.wish == *wish)?;
        let (root, [dir_path, file_path]) = (&tree.disk.root, &stored.paths_in_device);
        // This fails rather than wait for the disk. Once it has passed, the directory is in memory too.
        let open = |path, flags| {
            rustix::fs::openat2(root, path, flags, Mode::empty(), ResolveFlags::CACHED)
                .map(File::from)
        };
        let file = Arc::new(open_for_reading(|flags| open(file_path, flags)).ok()?);
        let Some(room) = is_in_demand.then(Room::claim).flatten() else {
            let dir = rustix::fs::statat(root, dir_path, AtFlags::empty()).ok()?;
            return if_unchanged(&stored, &file, dir.into());
        };
        let dir = open(dir_path, OFlags::PATH | OFlags::CLOEXEC).ok()?;
        let held = Held { dir, file, stored, _room: room };
        from_hand(&held).inspect(|_| held::hold(tree, place, held))
    })
}
