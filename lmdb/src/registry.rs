//! The open files of this process, kept where a signal handler can find them.

use std::io;
use std::ops::{Deref, Range};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicUsize};

use parking_lot::Mutex;

use crate::error::{Error, Result, require};

const MAX_OPEN_FILES: usize = 8192;

static OPEN_FILES: [OpenFile; MAX_OPEN_FILES] = [const { OpenFile::new() }; MAX_OPEN_FILES];
static MARKED_DAMAGED: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

/// Has the file at `path` taken for damaged, without a look at it, until it is made anew.
pub fn mark_damaged(path: PathBuf) {
    MARKED_DAMAGED.lock().push(path);
}

/// The files that [`mark_damaged`] still applies to.
pub fn marked_damaged() -> Vec<PathBuf> {
    MARKED_DAMAGED.lock().clone()
}

pub(crate) fn unmark_damaged(path: &Path) {
    MARKED_DAMAGED.lock().retain(|marked| marked != path);
}

pub(crate) fn require_unmarked(path: &Path) -> Result<()> {
    require(!MARKED_DAMAGED.lock().iter().any(|marked| marked == path), "LMDB has crashed in it")
}

pub(crate) struct OpenFile {
    is_taken: AtomicBool,
    pub path: Mutex<Option<PathBuf>>,
    map_start: AtomicUsize,
    map_end: AtomicUsize,
    /// A page could not be read, and zeros stand in for it.
    pub has_lost_page: AtomicBool,
    /// Its table of readers could not be written, and a copy in memory stands in for it.
    pub has_lost_readers: AtomicBool,
    /// The signal that has stopped a thread inside LMDB, or 0.
    pub fatal_signal: AtomicI32,
}

impl OpenFile {
    const fn new() -> Self {
        Self {
            is_taken: AtomicBool::new(false),
            path: Mutex::new(None),
            map_start: AtomicUsize::new(0),
            map_end: AtomicUsize::new(0),
            has_lost_page: AtomicBool::new(false),
            has_lost_readers: AtomicBool::new(false),
            fatal_signal: AtomicI32::new(0),
        }
    }

    /// Takes no lock.
    pub(crate) fn mapped_at(address: usize) -> Option<&'static Self> {
        let is_here = |file: &&Self| {
            let end = file.map_end.load(SeqCst);
            (file.map_start.load(SeqCst)..end).contains(&address)
                && file.map_end.load(SeqCst) == end
        };
        OPEN_FILES.iter().find(is_here)
    }

    pub(crate) fn numbered(number: usize) -> Option<&'static Self> {
        OPEN_FILES.get(number)
    }

    pub(crate) fn set_map(&self, addresses: Range<usize>) {
        self.map_start.store(addresses.start, SeqCst);
        self.map_end.store(addresses.end, SeqCst);
    }

    pub(crate) fn clear_map(&self) {
        self.map_end.store(0, SeqCst);
    }

    /// Whatever has been read is good only if this passes afterwards.
    pub(crate) fn require_readable(&self) -> Result<()> {
        require(!self.has_lost_page.load(Relaxed), "a page can't be read; check `dmesg`")
    }
}

/// A place among the open files, until this is dropped.
pub(crate) struct Registration {
    pub number: usize,
}

impl Registration {
    pub(crate) fn new(path: &Path) -> Result<Self> {
        let number = OPEN_FILES.iter().position(|file| !file.is_taken.swap(true, SeqCst));
        let too_many = || io::Error::other(format!("{MAX_OPEN_FILES} LMDB files are open already"));
        let registration = Self { number: number.ok_or_else(|| Error::Io(too_many()))? };
        *registration.path.lock() = Some(path.into());
        registration.has_lost_page.store(false, SeqCst);
        registration.has_lost_readers.store(false, SeqCst);
        Ok(registration)
    }
}

impl Deref for Registration {
    type Target = OpenFile;

    fn deref(&self) -> &OpenFile {
        &OPEN_FILES[self.number]
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.clear_map();
        self.is_taken.store(false, SeqCst);
    }
}
