//! Records until when a node served an index, and so received its changes. These calls block.
//!
//! The index's own files show only its last write, which an import or an export changes too. So
//! while no node serves the index, it holds an empty file, `last-served`, whose modification time
//! is the answer.

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::SystemTime;

use spinetail_protocol::Timestamp;
use spinetail_runtime::disk;

use crate::error::{DatabaseError, WithPath, if_present};
use crate::files::{Databases, modified};

impl Databases {
    fn last_served_path(&self) -> PathBuf {
        self.index().join("last-served")
    }

    /// For a node that has opened the index.
    pub fn begin_service(&self) -> Result<(), DatabaseError> {
        if_present(fs::remove_file(self.last_served_path())).map(drop).at(&self.last_served_path())
    }

    /// `time` is when the node ceased to take requests.
    pub fn end_service(&self, time: Timestamp) -> Result<(), DatabaseError> {
        let temp_path = self.beside(".last-served");
        let mark = || {
            let file = File::create(&temp_path)?;
            file.set_modified(SystemTime::UNIX_EPOCH + time.since(Timestamp::ZERO))?;
            disk::sync_all(&file)?;
            fs::rename(&temp_path, self.last_served_path())?;
            disk::sync_path(&self.index())
        };
        mark().at(&self.last_served_path())
    }

    /// Call this before opening the index. After a crash it is the time of the last write, which
    /// then stays the answer. Zero if there is no index.
    pub fn last_served(&self) -> Result<Timestamp, DatabaseError> {
        let path = self.last_served_path();
        if let Some(mark) = if_present(fs::metadata(&path)).at(&path)? {
            return Ok(Timestamp::from_unix(modified(&mark)));
        }
        let Some(written) = self.index_written()? else { return Ok(Timestamp::ZERO) };
        self.end_service(written).map(|()| written)
    }
}
