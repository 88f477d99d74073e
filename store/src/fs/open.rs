//! Opening an object from its directory. These calls block.

use std::ffi::CString;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use spinetail_protocol::Timestamp;
use spinetail_runtime::clock;

use super::cache::Stamp;
use super::span_sums::SpanSums;
use super::tree::{Tree, open_dir};
use super::xattr::read_metadata;
use crate::error::{IoContext, if_present};
use crate::{FragmentSelector, Metadata, Object, ObjectKey, Resolution, StoreError, Version};

/// A newer write may remove a file between our listing and our opening it.
const ATTEMPTS: usize = 4;

pub(super) enum Opened {
    Nothing,
    Tombstone(Timestamp),
    Object(Arc<File>, Arc<Stored>),
}

/// An object as it was read from the disk, and the signs by which a change would show.
pub(super) struct Stored {
    pub(super) object: Arc<Object>,
    pub(super) sums: Option<SpanSums>,
    pub(super) path: PathBuf,
    /// Its directory and its file, from the device's root: a shorter walk for each request.
    pub(super) paths_in_device: [CString; 2],
    pub(super) wish: FragmentSelector,
    pub(super) dir_stamp: Stamp,
    pub(super) file_stamp: Stamp,
    pub(super) read_at: Timestamp,
}

/// Calls `open` with flags that leave the access time alone, or without if the file is another's.
pub(crate) fn open_for_reading<T>(open: impl Fn(OFlags) -> Result<T, Errno>) -> Result<T, Errno> {
    let flags = OFlags::RDONLY | OFlags::CLOEXEC;
    open(flags | OFlags::NOATIME)
        .or_else(|error| if error == Errno::PERM { open(flags) } else { Err(error) })
}

impl Tree {
    pub(super) fn open(
        &self,
        place: ObjectKey,
        wish: &FragmentSelector,
    ) -> Result<Opened, StoreError> {
        for _ in 0..ATTEMPTS {
            match self.unless_damaged(place, |path| self.try_open(path, wish)) {
                Err(error) if error.errno() == Some(Errno::NOENT) => {}
                opened => return Ok(opened?.unwrap_or(Opened::Nothing)),
            }
        }
        Err(StoreError::Busy(self.hash_dir(place.partition, place.hash)))
    }

    pub(super) fn marked(
        &self,
        place: ObjectKey,
        version: Version,
    ) -> Result<Option<Metadata>, StoreError> {
        let read = |dir_path: &Path| {
            let Some(dir) = open_dir(dir_path)? else { return Ok(None) };
            let listing = self.list(dir, dir_path)?;
            if !listing.versions().contains(&version) {
                return Ok(None);
            }
            let path = dir_path.join(listing.name(version));
            let file = if_present(File::open(&path)).doing("open", &path)?;
            file.map(|file| read_metadata(&file, &path)).transpose()
        };
        self.unless_damaged(place, read).map(Option::flatten)
    }

    fn try_open(&self, dir_path: &Path, wish: &FragmentSelector) -> Result<Opened, StoreError> {
        let Some(dir) = open_dir(dir_path)? else { return Ok(Opened::Nothing) };
        // Stamps are taken before what they vouch for is read.
        let read_at = clock::now();
        let dir_stamp = Stamp::of(&dir).doing("inspect", dir_path)?;
        let listing = self.list(&dir, dir_path)?;
        let resolution = Resolution::of(&listing.versions(), wish);
        let absent = resolution
            .tombstone
            .map_or(Opened::Nothing, |tombstone| Opened::Tombstone(tombstone.timestamp));
        let Some(data) = resolution.data else { return Ok(absent) };
        let open = |version: Version| {
            let opened = open_for_reading(|flags| {
                rustix::fs::openat(&dir, listing.name(version), flags, Mode::empty())
            });
            opened.map(File::from).doing("open a file in", dir_path)
        };
        let file = open(data)?;
        let path = dir_path.join(listing.name(data));
        let file_stamp = Stamp::of(&file).doing("inspect", &path)?;
        let load = |version| {
            if version == data {
                read_metadata(&file, &path)
            } else {
                read_metadata(&open(version)?, dir_path)
            }
        };
        let Some(object) = Object::assemble(resolution, load, StoreError::Damaged)? else {
            return Ok(absent);
        };
        if object.length != file_stamp.bytes {
            return Err(StoreError::Damaged(format!(
                "it has {} bytes, not {}",
                file_stamp.bytes, object.length
            )));
        }
        let sums = SpanSums::read(&file, object.length, &path)?;
        let in_device = |path: &Path| {
            let below = path.strip_prefix(&self.disk.path).unwrap_or(path);
            CString::new(below.as_os_str().as_bytes()).unwrap_or_default()
        };
        let stored = Stored {
            paths_in_device: [dir_path, &path].map(in_device),
            object: Arc::new(object),
            sums,
            path,
            wish: wish.clone(),
            dir_stamp,
            file_stamp,
            read_at,
        };
        Ok(Opened::Object(Arc::new(file), Arc::new(stored)))
    }
}
