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
use spinetail_runtime::memory::{self, Reservation};
use spinetail_runtime::{clock, is_in_background};

use super::held::{self, HOLD, Held, MAX_HELD_BYTES, Room};
use super::open::{Opened, Stored, open_for_reading};
use super::tree::Tree;
use crate::{FragmentSelector, ObjectKey};

/// The core stops while its table grows, and a larger one would take milliseconds.
const MAX_ENTRIES: usize = 50_000;
/// The cache draws on the memory budget in steps of this size.
const STEP_BYTES: usize = 256 << 10;
/// Nothing tells a core what others delete, so without this such entries would fill its cache.
const MAX_UNUSED: Duration = Duration::from_secs(60);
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

type Key = (u64, Partition, NameHash);

struct Entry {
    stored: Arc<Stored>,
    used_at: Instant,
    was_reopened: bool,
}

struct Cache {
    entries: LruCache<Key, Entry>,
    bytes: usize,
    reservation: Reservation,
}

thread_local! {
    static CACHE: RefCell<Cache> = RefCell::new(Cache { entries: LruCache::unbounded(), bytes: 0, reservation: Reservation::new(memory::Kind::Cache) });
}

impl Cache {
    fn insert(&mut self, key: Key, stored: Arc<Stored>, now: Instant) {
        let bytes = weight(&stored);
        let replaced = if self.make_room(bytes, now) {
            self.bytes += bytes;
            self.entries.put(key, Entry { stored, used_at: now, was_reopened: false })
        } else {
            self.entries.pop(&key)
        };
        self.bytes -= replaced.map_or(0, |entry| weight(&entry.stored));
    }

    /// At most one more entry goes than comes, so that a core never stops to free them all.
    fn make_room(&mut self, bytes: usize, now: Instant) -> bool {
        let is_short = !self.reserve(self.bytes + bytes);
        for _ in 0..2 {
            let Some((_, oldest)) = self.entries.peek_lru() else { break };
            if !is_short && now - oldest.used_at <= MAX_UNUSED && self.entries.len() < MAX_ENTRIES {
                break;
            }
            self.bytes -= self.entries.pop_lru().map_or(0, |(_, oldest)| weight(&oldest.stored));
        }
        !is_short || self.reserve(self.bytes + bytes)
    }

    /// A spare step is kept, so that a steady cache leaves the budget's shared counter alone.
    fn reserve(&mut self, bytes: usize) -> bool {
        let needed = bytes.next_multiple_of(STEP_BYTES);
        self.reservation.try_resize(self.reservation.bytes().clamp(needed, needed + STEP_BYTES))
    }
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

pub(super) fn remember(tree: &Tree, place: ObjectKey, opened: &Opened) {
    let Opened::Object(_, stored) = opened else { return };
    let stamps = [stored.dir_stamp, stored.file_stamp];
    // A job's walk over many objects must not push out those that clients read.
    if stamps.iter().all(|stamp| stamp.was_at_rest(stored.read_at)) && !is_in_background() {
        let key = (tree.id, place.partition, place.hash);
        CACHE.with_borrow_mut(|cache| cache.insert(key, stored.clone(), clock::round_start()));
    }
}

/// Also tells whether clients ask for the object so often that its descriptors are worth holding.
fn recall(tree: &Tree, place: ObjectKey) -> Option<(Arc<Stored>, bool)> {
    let key = (tree.id, place.partition, place.hash);
    CACHE.with_borrow_mut(|cache| {
        if is_in_background() {
            return cache.entries.peek(&key).map(|entry| (entry.stored.clone(), false));
        }
        let entry = cache.entries.get_mut(&key)?;
        let now = clock::round_start();
        let is_in_demand = entry.was_reopened && now - entry.used_at < HOLD;
        entry.used_at = now;
        entry.was_reopened = true;
        Some((entry.stored.clone(), is_in_demand && entry.stored.object.length <= MAX_HELD_BYTES))
    })
}

pub(super) fn reopen(tree: &Tree, place: ObjectKey, wish: &FragmentSelector) -> Option<Opened> {
    let if_unchanged = |stored: &Arc<Stored>, file: &Arc<File>, dir: Stamp| {
        let stamps = (Stamp::of(file).ok()?, dir);
        (stored.wish == *wish && stamps == (stored.file_stamp, stored.dir_stamp))
            .then(|| Opened::Object(file.clone(), stored.clone()))
    };
    let from_hand =
        |held: &Held| if_unchanged(&held.stored, &held.file, Stamp::of(&held.dir).ok()?);
    held::with_held(tree, place, from_hand).or_else(|| {
        let (stored, is_in_demand) = recall(tree, place).filter(|(it, _)| it.wish == *wish)?;
        let root = &tree.disk.root;
        let [dir_path, file_path] = &stored.paths_in_device;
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

#[cfg(test)]
mod tests {
    use spinetail_protocol::PolicyIndex;
    use spinetail_runtime::block_on;

    use super::*;
    use crate::Scheme;
    use crate::tests::{Rig, place};

    #[test]
    fn entries_that_nobody_uses_make_way_before_the_cache_is_full() {
        let rig = Rig::fs();
        block_on(rig.put(0, 1, b"text"));
        let tree = Tree::new(rig.disk(), PolicyIndex(0), Scheme::Replicated);
        let Ok(Opened::Object(_, stored)) = tree.open(place(0), &FragmentSelector::default())
        else {
            panic!()
        };
        let start = Instant::now();
        CACHE.with_borrow_mut(|cache| {
            for (number, now) in (0..).zip([[start; 8], [start + 2 * MAX_UNUSED; 8]].concat()) {
                cache.insert((number, place(0).partition, place(0).hash), stored.clone(), now);
            }
            assert!(cache.entries.iter().map(|(key, _)| key.0).eq((8..16).rev()));
            assert_eq!(cache.bytes, 8 * weight(&stored));
        });
    }
}
