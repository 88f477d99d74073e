//! Until when a node served an index, and so heard of changes. These calls block.
//!
//! The index's own files show only its last write, which an import or an export moves as well. So
//! while no node serves it, an empty file in it bears the time as its time of modification.

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::SystemTime;

use spinetail_protocol::Timestamp;
use spinetail_runtime::disk;

use super::files::modified;
use super::{At, DatabaseError, Databases, if_present};

impl Databases {
    fn service_mark(&self) -> PathBuf {
        self.index().join("last-served")
    }

    /// For a node that has opened the index.
    pub fn begin_service(&self) -> Result<(), DatabaseError> {
        if_present(fs::remove_file(self.service_mark())).map(drop).at(&self.service_mark())
    }

    /// `time` is when the node ceased to take requests.
    pub fn end_service(&self, time: Timestamp) -> Result<(), DatabaseError> {
        let draft = self.beside(".last-served");
        let mark = || {
            let file = File::create(&draft)?;
            file.set_modified(SystemTime::UNIX_EPOCH + time.since(Timestamp::ZERO))?;
            disk::sync_all(&file)?;
            fs::rename(&draft, self.service_mark())?;
            disk::sync_path(&self.index())
        };
        mark().at(&self.service_mark())
    }

    /// Call this before opening the index. After a crash it is the time of the last write, which
    /// then stays the answer. Zero if there is no index.
    pub fn last_served(&self) -> Result<Timestamp, DatabaseError> {
        let path = self.service_mark();
        if let Some(mark) = if_present(fs::metadata(&path)).at(&path)? {
            return Ok(Timestamp::from_unix(modified(&mark)));
        }
        let Some(written) = self.index_written()? else { return Ok(Timestamp::ZERO) };
        self.end_service(written).map(|()| written)
    }
}
