//! What goes wrong in the store's LMDB files, as a [`StoreError`].

use std::path::Path;

use spinetail_lmdb::{Env, Error, Schema};
use spinetail_protocol::codec::Malformed;

use crate::error::{IoContext, StoreError};

/// An LMDB error that does not name its file yet.
pub(crate) struct LmdbError(Error);

impl From<Error> for LmdbError {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl From<Malformed> for LmdbError {
    fn from(_: Malformed) -> Self {
        Self::MALFORMED
    }
}

impl LmdbError {
    pub(crate) const MALFORMED: Self = Self(Error::Damaged("a record is malformed"));
}

/// The name and schema of one kind of LMDB file.
pub(crate) struct Format {
    pub name: &'static str,
    pub schema: Schema,
}

impl Format {
    /// Makes the file with `records` in its first table if it is missing. The caller holds a lock
    /// that keeps other writers away. This blocks.
    pub(crate) fn open(
        &'static self,
        path: &Path,
        records: &[(&[u8], &[u8])],
    ) -> Result<Env, StoreError> {
        let open = || {
            if !path.try_exists()? {
                Env::create(path, &self.schema, records)?;
            }
            Env::open(path, &self.schema)
        };
        open().map_err(|error| self.explain(error.into(), path))
    }

    /// Fails if a newer spinetail has written the file. Other faults are ignored here, because
    /// opening the file for writing mends them. A node may have it open. This blocks.
    pub(crate) fn check_version(&'static self, path: &Path) -> Result<(), StoreError> {
        match Env::open_read_only(path, &self.schema) {
            Err(newer @ Error::Newer(_)) => Err(self.explain(newer.into(), path)),
            _ => Ok(()),
        }
    }

    pub(crate) fn explain(&self, LmdbError(error): LmdbError, path: &Path) -> StoreError {
        match error {
            Error::Damaged(_) => StoreError::IndexDamaged(path.into()),
            Error::Newer(found) => StoreError::NewerFormat {
                path: path.into(),
                format: self.name,
                found: found as u32,
                known: self.schema.newest_version as u32,
            },
            Error::Full => StoreError::NoSpace,
            Error::Busy => StoreError::Busy(path.into()),
            Error::Io(error) => Err::<(), _>(error).doing("use", path).expect_err("it is an error"),
        }
    }
}

pub(crate) fn discard(path: &Path) -> Result<(), StoreError> {
    spinetail_lmdb::remove(path).doing("remove", path)
}
