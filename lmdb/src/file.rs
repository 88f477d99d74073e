//! A file on its device: making, opening and removing it, and what is read of it without a map.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use heed::{EnvFlags, EnvOpenOptions, WithoutTls};
use spinetail_runtime::{clock, disk};

use crate::error::{Error, Result, require};
use crate::meta::{META_BYTES, Meta};
use crate::schema::Schema;

/// Room for about 250 readers.
const LOCK_FILE_BYTES: usize = 16 << 10;
/// A path has one environment at a time, and that of a replaced device may still be closing.
const CLOSING_PATIENCE: Duration = Duration::from_secs(5);

pub(crate) type RawEnv = heed::Env<WithoutTls>;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Access {
    ReadOnly,
    ReadWrite,
}

/// Removes a file that is not open, and its table of readers. Either may be missing.
pub fn remove(path: &Path) -> io::Result<()> {
    [path, &lock_path(path)].into_iter().try_for_each(|path| match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed,
    })
}

pub(crate) fn lock_path(path: &Path) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push("-lock");
    name.into()
}

pub(crate) fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Whether a read has failed in a way that may concern only the sectors that it asked for.
pub fn is_bad_sector(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EIO | libc::ENODATA))
}

/// A sector that can't be read is damage, like one that is wrong.
pub(crate) fn read_at(file: &File, offset: u64, bytes: &mut [u8]) -> Result<()> {
    file.read_exact_at(bytes, offset).map_err(|error| match error.raw_os_error() {
        None => Error::Damaged("it ends early"),
        Some(_) if is_bad_sector(&error) => Error::Damaged("a page can't be read; check `dmesg`"),
        Some(_) => error.into(),
    })
}

pub(crate) fn read_meta_page(file: &File, offset: u64) -> Result<[u8; META_BYTES]> {
    let mut page = [0; META_BYTES];
    read_at(file, offset, &mut page).map(|()| page)
}

/// The older commit and the newer, checked so far that LMDB can open the file.
pub(crate) fn read_metas(file: &File) -> Result<[Meta; 2]> {
    let first = Meta::parse(&read_meta_page(file, 0)?)?;
    let second = Meta::parse(&read_meta_page(file, first.page_bytes as u64)?)?;
    require(first.page_bytes == second.page_bytes, "its two headers disagree")?;
    Ok(if first.txn_id < second.txn_id { [first, second] } else { [second, first] })
}

/// The caller holds a lock that keeps other writers away from the file.
pub(crate) fn open_raw(
    path: &Path,
    schema: &Schema,
    access: Access,
    map_bytes: usize,
) -> Result<RawEnv> {
    let mut flags = EnvFlags::NO_SUB_DIR | EnvFlags::NO_READ_AHEAD;
    prepare_lock_file(path, access)?;
    if access == Access::ReadOnly {
        flags |= EnvFlags::READ_ONLY;
        // One that we made might belong to a user other than the node's.
        flags.set(EnvFlags::NO_LOCK, !lock_path(path).exists());
    }
    let mut options = EnvOpenOptions::new().read_txn_without_tls();
    options.map_size(map_bytes).max_dbs(schema.tables.len() as u32);
    // SAFETY: no flag weakens LMDB's syncing, and its locks are forgone only where there has been
    // no writer.
    unsafe { options.flags(flags) };
    let give_up_at = clock::instant() + CLOSING_PATIENCE;
    loop {
        // SAFETY: nothing but LMDB changes the file under the map.
        match unsafe { options.open(path) } {
            Err(heed::Error::EnvAlreadyOpened)
                if access == Access::ReadWrite && clock::instant() < give_up_at =>
            {
                std::thread::sleep(Duration::from_millis(10))
            }
            opened => return Ok(opened?),
        }
    }
}

/// LMDB maps its table of readers, where a hole on a full device or a bad sector would be SIGBUS.
/// And heed opens files under one lock for the whole process, so a disk that hangs must do so here.
fn prepare_lock_file(path: &Path, access: Access) -> io::Result<()> {
    // To close any descriptor of that file would drop this process's locks on it.
    if heed::env_closing_event(
        directory_of(path).canonicalize()?.join(path.file_name().unwrap_or_default()),
    )
    .is_some()
    {
        return Ok(());
    }
    let lock = lock_path(path);
    let mut bytes = match fs::read(&lock) {
        Ok(bytes) => bytes,
        Err(_) if access == Access::ReadOnly => return Ok(()),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        Err(error) if is_bad_sector(&error) => fs::remove_file(&lock).map(|()| Vec::new())?,
        Err(error) => return Err(error),
    };
    let length = bytes.len();
    bytes.resize(LOCK_FILE_BYTES.max(length), 0);
    // A reader in another process may be using all but the last byte, which is padding.
    let start = length.saturating_sub(1);
    let file = File::options().write(true).create(true).truncate(false).open(lock);
    let written = file.and_then(|file| file.write_all_at(&bytes[start..], start as u64));
    // One that is long enough serves on a full or read-only device too.
    if length >= LOCK_FILE_BYTES || access == Access::ReadOnly { Ok(()) } else { written }
}

/// LMDB reports a write that a full device cut short as an I/O error.
pub(crate) fn explain_write(path: &Path, error: impl Into<Error>) -> Error {
    let is_full = || disk::space(directory_of(path)).is_ok_and(|space| space.free_bytes < 1 << 20);
    match error.into() {
        Error::Io(_) if is_full() => Error::Full,
        other => other,
    }
}
