//! The redo log: checksummed frames in a preallocated file, written from its start in each epoch.
//!
//! Frames start on block boundaries, so a torn write can't touch an acknowledged frame. A frame has
//! the epoch, the payload's length and its xxh3 (seeded with the epoch XOR the frame's offset), each
//! a big-endian u64, and then the payload. That is a run of entries: a table's number, a key and a
//! value, or the number plus 128 and a key to delete.

use std::cell::Cell;
use std::fs::{File, TryLockError};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{Advice, SeekFrom, fadvise, seek};
use rustix::io::Errno;
use spinetail_lmdb::is_bad_sector;
use spinetail_protocol::codec::Decoder;
use spinetail_runtime::disk;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::error::{Fault, Result};

pub(super) const MIN_CAPACITY: u64 = 32 << 20;
/// A busy log grows up to this, so that a checkpoint has more rows for each page that it writes.
const MAX_CAPACITY: u64 = 128 << 20;
/// The room for the writes that arrive while a checkpoint is prepared. The log grows by as much.
const MARGIN: u64 = 8 << 20;
pub(super) const BLOCK: u64 = 4096;
/// The epoch, the payload's length and its checksum.
pub(super) const HEADER: u64 = 24;
/// A sync of blocks that were never written also commits the file system's journal, so they are
/// zeroed this far ahead.
const ZEROING_STEP: u64 = 256 << 10;

pub(crate) struct Log {
    file: File,
    capacity: u64,
    epoch: u64,
    end: u64,
    written_once: u64,
    frame: Vec<u8>,
    bad_sector_at: Cell<Option<u64>>,
}

impl Log {
    /// Takes the lock that keeps other processes out of the index.
    pub(super) fn open(path: &Path) -> Result<Self> {
        let file =
            File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Fault::Locked,
            TryLockError::Error(error) => error.into(),
        })?;
        if file.metadata()?.len() < MIN_CAPACITY {
            match disk::allocate(&file, 0..MIN_CAPACITY) {
                Err(Errno::OPNOTSUPP) => file.set_len(MIN_CAPACITY)?,
                other => other.map_err(io::Error::from)?,
            }
        }
        // What is replayed will be served, so it must be durable.
        disk::sync_all(&file)?;
        // The zeros that were read ahead in a quiet log would pass for written, and all be checked.
        if seek(&file, SeekFrom::Hole(0)).is_ok_and(|written| written < MARGIN) {
            let _ = fadvise(&file, 0, None, Advice::Random);
        }
        Ok(Self::of(file))
    }

    /// Takes no lock, and is good only for [`Self::replay`].
    pub(super) fn open_for_reading(path: &Path) -> Result<Self> {
        Ok(Self::of(File::open(path)?))
    }

    pub(super) fn of(file: File) -> Self {
        Self {
            file,
            capacity: MIN_CAPACITY,
            epoch: 0,
            end: 0,
            written_once: 0,
            frame: Vec::new(),
            bad_sector_at: Cell::new(None),
        }
    }

    /// Hands over the payloads of `epoch` in order. Appending continues after the last one.
    pub(super) fn replay(
        &mut self,
        epoch: u64,
        mut apply: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let appended = if epoch == self.epoch { self.end } else { 0 };
        self.epoch = epoch;
        self.end = 0;
        self.capacity =
            (self.file.metadata()?.len() / MARGIN * MARGIN).clamp(MIN_CAPACITY, MAX_CAPACITY);
        while let Some(payload) = self.read_frame(self.end)? {
            apply(&payload)?;
            self.end += frame_len(payload.len());
        }
        if self.end < appended { self.erase_until(appended) } else { Ok(()) }
    }

    /// Frames beyond a corrupt one would return once it is overwritten, to a state that they don't
    /// fit. This takes no space, since it is a full device that has a log replayed while in use.
    fn erase_until(&self, appended: u64) -> Result<()> {
        tracing::error!(
            "redo.log is corrupt at byte {}; replication must bring back what followed. Check the device",
            self.end
        );
        let erase = |at| self.file.write_all_at(&[0; HEADER as usize], at);
        let erased = (self.end..appended).step_by(BLOCK as usize).try_for_each(erase);
        erased
            .and_then(|()| disk::sync_data(&self.file))
            .map_err(|error| Fault::Failed(format!("writing redo.log failed: {error}")))
    }

    /// Each frame is synced before the next is written, so only the last can be torn. A whole
    /// frame beyond the end means that acknowledged changes are corrupt.
    pub(super) fn check_tail(&self) -> Result<()> {
        let mut checked = self.end;
        while let Some(written) = self.next_written(checked)? {
            checked = written.end;
            for at in written.step_by(BLOCK as usize) {
                if self.read_frame(at)?.is_some() {
                    return Err(Fault::DamagedLog(self.end));
                }
                self.check_readable()?;
            }
        }
        self.check_readable()
    }

    /// The first stretch of blocks from `start` on that is no hole. Most of a quiet log is one.
    fn next_written(&self, start: u64) -> io::Result<Option<Range<u64>>> {
        let start = match seek(&self.file, SeekFrom::Data(start)) {
            Err(Errno::NXIO) => return Ok(None),
            found => found?,
        };
        let end = seek(&self.file, SeekFrom::Hole(start))?;
        Ok(Some(start / BLOCK * BLOCK..end.next_multiple_of(BLOCK)))
    }

    fn read_frame(&self, at: u64) -> Result<Option<Vec<u8>>> {
        if at >= self.capacity {
            return Ok(None);
        }
        let mut header = [0; HEADER as usize];
        if !self.read_at(at, &mut header)? {
            return Ok(None);
        }
        let mut fields = Decoder(&header);
        let epoch = fields.ordered()?;
        let len = fields.ordered()?;
        let checksum = fields.ordered()?;
        if epoch != self.epoch || len > self.capacity - at - HEADER {
            return Ok(None);
        }
        let mut payload = vec![0; len as usize];
        let is_whole =
            self.read_at(at + HEADER, &mut payload)? && self.checksum(at, &payload) == checksum;
        Ok(is_whole.then_some(payload))
    }

    /// False for a bad sector, which ends the log as a torn frame would, but is remembered.
    fn read_at(&self, at: u64, bytes: &mut [u8]) -> Result<bool> {
        match self.file.read_exact_at(bytes, at) {
            Err(error) if is_bad_sector(&error) => {
                self.bad_sector_at.set(Some(at));
                Ok(false)
            }
            read => Ok(read.map(|()| true)?),
        }
    }

    pub(super) fn check_readable(&self) -> Result<()> {
        self.bad_sector_at.get().map_or(Ok(()), |at| Err(Fault::DamagedLog(at)))
    }

    fn checksum(&self, at: u64, payload: &[u8]) -> u64 {
        xxh3_64_with_seed(payload, self.epoch ^ at)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.end == 0
    }

    pub(super) fn has_room(&self, payload_len: usize) -> bool {
        self.end + frame_len(payload_len) <= self.capacity
    }

    pub(super) fn is_nearly_full(&self) -> bool {
        self.end + MARGIN > self.capacity
    }

    /// A device without the space only has its checkpoints sooner.
    pub(super) fn grow(&mut self) {
        let more = self.capacity..self.capacity + MARGIN;
        if more.end <= MAX_CAPACITY && disk::allocate(&self.file, more).is_ok() {
            self.capacity += MARGIN;
        }
    }

    /// Returns once the payload would survive a power cut. Any failure is final.
    pub(super) fn append(&mut self, payload: &[u8]) -> Result<()> {
        assert!(self.has_room(payload.len()), "the caller checks for room");
        let end = self.end + frame_len(payload.len());
        let padded_end = if end > self.written_once {
            self.written_once = end.next_multiple_of(ZEROING_STEP);
            self.written_once
        } else {
            end
        };
        let header = [self.epoch, payload.len() as u64, self.checksum(self.end, payload)];
        self.frame.clear();
        self.frame.extend_from_slice(header.map(u64::to_be_bytes).as_flattened());
        self.frame.extend_from_slice(payload);
        self.frame.resize((padded_end - self.end) as usize, 0);
        let synced = self
            .file
            .write_all_at(&self.frame, self.end)
            .and_then(|()| disk::sync_data(&self.file));
        synced.map_err(|error| Fault::Failed(format!("writing redo.log failed: {error}")))?;
        self.frame.clear();
        self.frame.shrink_to(ZEROING_STEP as usize);
        self.end = end;
        Ok(())
    }

    /// Vouches for the syncs so far of any file in the index.
    pub(super) fn confirm_sync(&self) -> Result<()> {
        let failed = |error| Fault::Failed(format!("its file system has shut down: {error}"));
        disk::confirm_sync(&self.file).map_err(failed)
    }
}

fn frame_len(payload_len: usize) -> u64 {
    (HEADER + payload_len as u64).next_multiple_of(BLOCK)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn log_of(payloads: &[&[u8]]) -> Log {
        let directory = tempfile::tempdir().unwrap();
        let mut log = Log::open(&directory.path().join("log")).unwrap();
        assert!(replay(&mut log, 7).is_empty());
        payloads.iter().for_each(|payload| log.append(payload).unwrap());
        log
    }

    fn replay(log: &mut Log, epoch: u64) -> Vec<Vec<u8>> {
        let mut payloads = Vec::new();
        let collect = |payload: &[u8]| {
            payloads.push(payload.to_vec());
            Ok(())
        };
        log.replay(epoch, collect).unwrap();
        payloads
    }

    #[test]
    fn a_torn_tail_is_dropped_and_overwritten() {
        let mut log = log_of(&[b"one", &[2; 9000]]);
        log.file.write_all_at(&[0; 512], 2 * BLOCK).unwrap();
        assert_eq!(replay(&mut log, 7), [b"one"]);
        assert_eq!(log.check_tail(), Ok(()));
        log.append(b"two").unwrap();
        assert_eq!(replay(&mut log, 7), [b"one", b"two"]);
    }

    #[test]
    fn rot_before_the_tail_is_reported() {
        let mut log = log_of(&[b"one", b"two", b"six"]);
        log.file.write_all_at(b"!", BLOCK + HEADER).unwrap();
        log = Log::of(log.file);
        assert_eq!(replay(&mut log, 7), [b"one"]);
        assert_eq!(log.check_tail(), Err(Fault::DamagedLog(BLOCK)));
    }

    #[test]
    fn frames_beyond_rot_in_an_open_log_never_return() {
        let mut log = log_of(&[b"one", b"two", b"six"]);
        log.file.write_all_at(b"!", BLOCK + HEADER).unwrap();
        assert_eq!(replay(&mut log, 7), [b"one"]);
        log.append(b"new").unwrap();
        assert_eq!(replay(&mut log, 7), [b"one", b"new"]);
    }

    #[test]
    fn a_log_that_has_grown_is_replayed_to_its_end() {
        let filling = vec![1; (MIN_CAPACITY - HEADER) as usize];
        let mut log = log_of(&[&filling]);
        log.grow();
        log.append(b"beyond").unwrap();
        assert_eq!(replay(&mut Log::of(log.file), 7)[1..], [b"beyond"]);
    }

    #[test]
    fn frames_of_an_earlier_epoch_are_void() {
        let mut log = log_of(&[b"one", b"two"]);
        assert!(replay(&mut log, 8).is_empty());
        log.append(b"new").unwrap();
        assert_eq!(replay(&mut log, 8), [b"new"]);
        assert_eq!(log.check_tail(), Ok(()));
    }
}
