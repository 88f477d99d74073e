//! `auditor/agenda.log`: the changes that writes have made to the expiry index since its last
//! checkpoint. This is version 1.
//!
//! | Bytes | Field |
//! |---|---|
//! | 4 | The version, little-endian |
//! | 8 | Its xxh3 |
//! | 41 each | Records: 1 to add or 0 to remove, the entry's key (32), and the xxh3 of both (8) |
//!
//! A torn or damaged record is skipped. A checkpoint proceeds in this order:
//!
//! 1. The log is renamed to `agenda.log.old`, and a new one takes the appends.
//! 2. The writes that have records in the old log end. Were an entry to show before its object,
//!    expiry could find nothing and drop it.
//! 3. The records are committed to LMDB, and the old log is unlinked.
//!
//! After a crash, the next checkpoint does the same with the logs that it finds. These calls block.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use spinetail_runtime::disk::{sync_all, sync_data};
use xxhash_rust::xxh3::xxh3_64;

use super::entry::ExpiryEntry;
use crate::device::io::DeviceIo;
use crate::error::{IoContext, StoreError, if_present};

const FORMAT_VERSION: u32 = 1;
const ACTIVE: &str = "agenda.log";
const OLD: &str = "agenda.log.old";
const HEADER_BYTES: u64 = 12;
const RECORD_BYTES: u64 = 41;
/// A checkpoint is due each time that the log has grown by this much.
const CHECKPOINT_BYTES: u64 = 1 << 20;
/// A log reaches this only while checkpoints fail. It then takes no more.
const MAX_BYTES: u64 = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Change {
    Add(ExpiryEntry),
    Remove(ExpiryEntry),
}

fn with_checksum(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.extend(xxh3_64(&bytes).to_le_bytes());
    bytes
}

fn verified(bytes: &[u8]) -> Option<&[u8]> {
    let (body, checksum) = bytes.split_last_chunk()?;
    (xxh3_64(body).to_le_bytes() == *checksum).then_some(body)
}

impl Change {
    fn encode(self) -> Vec<u8> {
        let (Self::Add(entry) | Self::Remove(entry)) = self;
        with_checksum([&[u8::from(matches!(self, Self::Add(_)))], &entry.key()[..]].concat())
    }

    fn decode(record: &[u8]) -> Option<Self> {
        match verified(record)?.split_first()? {
            (0, key) => ExpiryEntry::from_key(key).map(Self::Remove),
            (1, key) => ExpiryEntry::from_key(key).map(Self::Add),
            _ => None,
        }
    }
}

/// `None` if there is no such log.
fn read(path: &Path) -> Result<Option<Vec<Change>>, StoreError> {
    let Some(bytes) = if_present(fs::read(path)).doing("read", path)? else { return Ok(None) };
    let (header, records) = bytes.split_at_checked(HEADER_BYTES as usize).unwrap_or_default();
    let version = verified(header).and_then(<[u8]>::first_chunk).copied().map(u32::from_le_bytes);
    if let Some(found) = version.filter(|&found| found > FORMAT_VERSION) {
        let path = path.into();
        let format = "agenda log";
        return Err(StoreError::NewerFormat { path, format, found, known: FORMAT_VERSION });
    }
    Ok(Some(records.chunks(RECORD_BYTES as usize).filter_map(Change::decode).collect()))
}

/// Fails if a newer spinetail has written a log in `dir`.
pub(super) fn check_version(dir: &Path) -> Result<(), StoreError> {
    [OLD, ACTIVE].into_iter().try_for_each(|name| match read(&dir.join(name)) {
        Err(newer @ StoreError::NewerFormat { .. }) => Err(newer),
        _ => Ok(()),
    })
}

struct ActiveLog {
    file: Arc<File>,
    end: u64,
}

/// Keeps the records of one append out of the index until it is dropped.
pub(super) struct Hold {
    _file: Arc<File>,
}

pub(super) struct Appended {
    pub(super) hold: Hold,
    pub(super) is_checkpoint_due: bool,
}

/// Whether a checkpoint has ended, or must be resumed once some writes have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Checkpoint {
    Done,
    Held,
}

/// Commits changes to LMDB.
pub(super) type Commit<'a> = &'a dyn Fn(&[Change]) -> Result<(), StoreError>;

/// Use it only while the directory is locked.
pub(super) struct Log {
    device_io: Arc<DeviceIo>,
    dir: PathBuf,
    /// `None` until the first append.
    active: Mutex<Option<ActiveLog>>,
    /// The old log, if this process wrote it. A checkpoint holds this lock.
    old: Mutex<Option<Arc<File>>>,
}

impl Log {
    pub(super) fn new(device_io: Arc<DeviceIo>, dir: PathBuf) -> Self {
        Self { device_io, dir, active: Mutex::default(), old: Mutex::default() }
    }

    pub(super) fn exists(&self) -> bool {
        [ACTIVE, OLD].into_iter().any(|name| self.dir.join(name).exists())
    }

    fn sync_dir(&self) -> Result<(), StoreError> {
        let dir = File::open(&self.dir).doing("open", &self.dir)?;
        sync_all(&dir).map_err(|error| self.device_io.fail(error))
    }

    fn open_active(&self) -> Result<ActiveLog, StoreError> {
        self.device_io.check_present()?;
        let path = self.dir.join(ACTIVE);
        let file = File::options().write(true).create(true).truncate(false).open(&path);
        let file = file.doing("open", &path)?;
        let length = file.metadata().doing("measure", &path)?.len();
        let header = with_checksum(FORMAT_VERSION.to_le_bytes().into());
        file.write_all_at(&header, 0).doing("write", &path)?;
        self.sync_dir()?;
        // A crash may have left part of a record.
        let records = length.saturating_sub(HEADER_BYTES).div_ceil(RECORD_BYTES);
        Ok(ActiveLog { file: Arc::new(file), end: HEADER_BYTES + records * RECORD_BYTES })
    }

    /// Returns once the additions would survive a power cut. A lost removal only leaves a stale
    /// entry.
    pub(super) fn append(&self, changes: &[Change]) -> Result<Appended, StoreError> {
        self.device_io.check_health()?;
        let mut active = self.active.lock();
        let log = match &mut *active {
            Some(log) => log,
            none => none.insert(self.open_active()?),
        };
        let start = log.end;
        if start > MAX_BYTES {
            return Err(StoreError::NoSpace);
        }
        let records = Vec::from_iter(changes.iter().flat_map(|change| change.encode()));
        log.file.write_all_at(&records, start).doing("write the log in", &self.dir)?;
        log.end += records.len() as u64;
        if changes.iter().any(|change| matches!(change, Change::Add(_))) {
            sync_data(&log.file).map_err(|error| self.device_io.fail(error))?;
        }
        let is_checkpoint_due = start / CHECKPOINT_BYTES < log.end / CHECKPOINT_BYTES;
        Ok(Appended { hold: Hold { _file: log.file.clone() }, is_checkpoint_due })
    }

    /// Step 1. There must be no old log.
    fn rotate(&self, old: &mut Option<Arc<File>>) -> Result<(), StoreError> {
        let rename = || {
            let renamed = fs::rename(self.dir.join(ACTIVE), self.dir.join(OLD));
            if_present(renamed).doing("rename the log in", &self.dir).map(drop)
        };
        match &*self.active.lock() {
            // The lock keeps an append from opening the log meanwhile.
            None => return rename().and_then(|()| self.sync_dir()),
            Some(log) if log.end == HEADER_BYTES => return Ok(()),
            Some(_) => {}
        }
        // Appends go on meanwhile. If no new log can be made, the next append tries again.
        rename()?;
        let new = self.sync_dir().and_then(|()| self.open_active()).ok();
        *old = std::mem::replace(&mut *self.active.lock(), new).map(|log| log.file);
        Ok(())
    }

    /// Steps 2 and 3.
    fn commit_old(
        &self,
        old: &mut Option<Arc<File>>,
        commit: Commit,
    ) -> Result<Checkpoint, StoreError> {
        if old.as_ref().is_some_and(|file| Arc::strong_count(file) > 1) {
            return Ok(Checkpoint::Held);
        }
        *old = None;
        let path = self.dir.join(OLD);
        if let Some(changes) = read(&path)? {
            commit(&changes)?;
            fs::remove_file(&path).doing("remove", &path)?;
        }
        Ok(Checkpoint::Done)
    }

    /// Passes all that has been appended to `commit`, in order.
    pub(super) fn checkpoint(&self, commit: Commit) -> Result<Checkpoint, StoreError> {
        let mut old = self.old.lock();
        if self.commit_old(&mut old, commit)? == Checkpoint::Held {
            return Ok(Checkpoint::Held);
        }
        self.rotate(&mut old)?;
        self.commit_old(&mut old, commit)
    }

    /// Goes on with a checkpoint that was held.
    pub(super) fn resume_checkpoint(&self, commit: Commit) -> Result<Checkpoint, StoreError> {
        self.commit_old(&mut self.old.lock(), commit)
    }
}
