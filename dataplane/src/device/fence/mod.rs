//! Keeps a device that was away for longer than `reclaim_age` from spreading what it holds. The
//! tombstones that it missed are gone by then, so it would bring deleted names back.

mod record;

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use parking_lot::Mutex;
use record::Record;
use spinetail_protocol::constraints::Tier;
use spinetail_runtime::{clock, disk};

const MAX_FILE_BYTES: u64 = 4096;

/// The fence of one server on one device. Each server can be down by itself, and has its own
/// `reclaim_age`.
pub struct Fence {
    path: PathBuf,
    /// `None` until it is read. Cores take this lock, so it is never held over I/O.
    record: Mutex<Option<Record>>,
    changing: Mutex<()>,
}

impl Fence {
    pub fn new(device: &Path, tier: Tier) -> Self {
        let path = device.join(format!("in-service.{}", tier.name()));
        Self { path, record: Mutex::new(None), changing: Mutex::new(()) }
    }

    pub(crate) fn is_loaded(&self) -> bool {
        self.record.lock().is_some()
    }

    /// Reads the record, unless that has been done. This blocks.
    pub fn load(&self) -> io::Result<()> {
        if self.is_loaded() {
            return Ok(());
        }
        let mut bytes = Vec::new();
        match File::open(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            file => drop(file?.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?),
        }
        self.record.lock().get_or_insert(Record::parse(&bytes));
        Ok(())
    }

    /// Why the device is fenced, if it is. Call [`Self::load`] first.
    pub(crate) fn fence_reason(&self, reclaim_age: Duration) -> Option<String> {
        self.record.lock().and_then(|record| record.fence_reason(clock::now(), reclaim_age))
    }

    /// Notes that the device serves, and fences it if it has been away. This blocks.
    pub(crate) fn note_service(&self, reclaim_age: Duration) -> io::Result<()> {
        self.change(|old| {
            let new = old.advanced(clock::now(), reclaim_age);
            if new != old && matches!(new, Record::Fenced(_)) {
                tracing::error!(
                    "{:?} shows an absence of more than reclaim_age, so the device is fenced; see \
                     `spinetail help unfence`",
                    self.path
                );
            }
            new
        })
    }

    /// Takes what the device holds as current, unless a newer release keeps its record. This
    /// blocks.
    pub fn lift(&self) -> io::Result<()> {
        self.change(|old| match old {
            Record::Newer(_) => old,
            _ => Record::Serving(clock::now()),
        })
    }

    fn change(&self, change: impl FnOnce(Record) -> Record) -> io::Result<()> {
        let _changing = self.changing.lock();
        self.load()?;
        let old = self.record.lock().unwrap_or(Record::Missing);
        let new = change(old);
        let stored = new.encode().map_or(Ok(()), |text| self.store(&text, old));
        // A device that takes no write misses tombstones, so that time counts as an absence.
        if stored.is_ok() || matches!(new, Record::Fenced(_)) || old == Record::Missing {
            *self.record.lock() = Some(new);
        }
        stored
    }

    fn store(&self, text: &str, old: Record) -> io::Result<()> {
        let file = File::options().write(true).create(true).truncate(false).open(&self.path)?;
        file.write_all_at(text.as_bytes(), 0)?;
        if old == Record::Missing { disk::sync_all(&file) } else { disk::sync_data(&file) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_in_which_the_record_cant_be_written_is_an_absence() {
        let device = tempfile::tempdir().unwrap();
        let age = Duration::from_secs(1000);
        let fence = Fence::new(&device.path().join("takes no write"), Tier::Object);
        *fence.record.lock() = Some(Record::Serving(clock::now().minus(age / 2)));
        assert!(fence.note_service(age).is_err());
        assert!(fence.fence_reason(age).is_none() && fence.fence_reason(age / 4).is_some());
    }
}
