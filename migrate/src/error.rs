//! The errors of import and export. Each message says what to do about it.

use std::io;
use std::path::{Path, PathBuf};

use spinetail_index::wire::WireError;
use spinetail_index::{Fault, IndexError, Totals};
use spinetail_protocol::shard::RangeError;

#[derive(Debug, thiserror::Error)]
pub enum DatabaseError {
    #[error("can't use {0:?}: {1}; check the device, its free space and who owns its files")]
    Io(PathBuf, io::Error),
    #[error(transparent)]
    Index(#[from] IndexError),
    #[error(
        "{0:?} can't be imported: {1}. Mend it with sqlite3, and run this again. Or, only if it \
         is no handoff and other replicas have its rows, move its directory into the device's \
         quarantined/, and replication will refill the listing"
    )]
    Invalid(PathBuf, Defect),
    #[error("can't write {0:?}: {1}; check the device and its free space")]
    Unwritable(PathBuf, rusqlite::Error),
    #[error("{0:?} changed while it was read; stop Swift's servers and daemons on this node")]
    InUse(PathBuf),
    #[error(
        "{0:?} has {1}, but the index got {2}, as happens if a name is in it twice; run \
         `spinetail import` again to accept the index's count"
    )]
    Miscounted(PathBuf, String, String),
    #[error("{0:?}: {1}; run `spinetail import` again to accept the rows")]
    WrongTotals(PathBuf, TotalsMismatch),
    #[error(
        "{0:?} is not in the index, or has changed; run `spinetail import` with this node's files"
    )]
    NotImported(PathBuf),
    #[error("an export stopped before {0:?} was in place; run `spinetail export` again")]
    HalfExported(PathBuf),
    #[error(
        "{0:?} and {1:?} have been apart for longer than reclaim_age, so merging them would bring \
         deleted names back; move the one that is out of date off the device, and try again"
    )]
    Diverged(PathBuf, PathBuf),
    #[error(
        "{databases:?} has been out of use for longer than reclaim_age, and would bring deleted \
         names back. Move it off the device, and replication will refill what is missing. If it \
         is all that is left, move {index:?} and {ledger:?} off instead"
    )]
    Stale { databases: PathBuf, index: PathBuf, ledger: PathBuf },
    #[error(
        "Swift has written to {0:?} since {1:?} was made to replace it; stop Swift, remove that \
         export, and run `spinetail import` and then `spinetail export`"
    )]
    Overtaken(PathBuf, PathBuf),
    #[error("{0:?} has version {1}, newer than this release reads; upgrade spinetail")]
    TooNew(PathBuf, u32),
}

/// What is wrong with a database.
#[derive(Debug, thiserror::Error)]
pub enum Defect {
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
    #[error(transparent)]
    Value(#[from] WireError),
    #[error(transparent)]
    Rejected(Fault),
    #[error("it does not say what it lists")]
    Nameless,
    #[error("its rows are not numbered")]
    Unnumbered,
    #[error("{0:?} has another hash under this swift.conf")]
    Misplaced(String),
    #[error("the shard range {0}: {1}")]
    Range(serde_json::Value, serde_json::Error),
    #[error(transparent)]
    Ranges(#[from] RangeError),
    #[error("at ROWID {0}: {1}")]
    Row(u64, Box<Defect>),
}

/// A database's totals are not those of its rows.
#[derive(Debug, thiserror::Error)]
#[error("its totals are {}, but its rows add up to {}", describe(self.stated), describe(self.counted))]
pub struct TotalsMismatch {
    pub(crate) stated: Totals,
    pub(crate) counted: Totals,
}

pub(crate) fn describe(totals: Totals) -> String {
    // Totals wrap, and those of a database may be below zero.
    let [containers, objects, bytes] =
        [totals.containers, totals.objects, totals.bytes].map(u64::cast_signed);
    let containers = if containers != 0 { format!("{containers} containers, ") } else { "".into() };
    format!("{containers}{objects} objects and {bytes} bytes")
}

/// Adds the path to an I/O error.
pub(crate) trait WithPath<T> {
    fn at(self, path: &Path) -> Result<T, DatabaseError>;
}

impl<T> WithPath<T> for io::Result<T> {
    fn at(self, path: &Path) -> Result<T, DatabaseError> {
        self.map_err(|error| DatabaseError::Io(path.into(), error))
    }
}

/// `None` if the file or directory is not there.
pub(crate) fn if_present<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    use io::ErrorKind::{NotADirectory, NotFound};
    match outcome {
        Err(error) if matches!(error.kind(), NotFound | NotADirectory) => Ok(None),
        outcome => outcome.map(Some),
    }
}
