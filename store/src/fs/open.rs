//! Opening an object from its directory. These calls block.

use std::ffi::CString;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::fs::Mode;
use rustix::io::Errno;
use spinetail_protocol::Timestamp;
use spinetail_runtime::clock;

use super::inode::InodeState;
use super::span_sums::SpanSums;
use super::tree::Tree;
use super::xattr::read_metadata;
use crate::device::dirs::open_dir;
use crate::device::files::open_for_reading;
use crate::engine::ObjectKey;
use crate::error::{IoContext, StoreError, if_present};
use crate::object::{FragmentSelector, Metadata, Object, Resolution, Version};

/// A newer write may remove a file between our listing and our opening it.
const ATTEMPTS: usize = 4;

pub(super) enum Opened {
    Nothing,
    Tombstone(Timestamp),
    Object(Arc<File>, Arc<LoadedObject>),
}

/// An object as it was read from the disk, and the inode states that show whether it has changed.
pub(super) struct LoadedObject {
    pub(super) object: Arc<Object>,
    pub(super) sums: Option<SpanSums>,
    pub(super) path: PathBuf,
    /// The paths of its directory and its file, relative to the device's root, which are quicker to
    /// walk.
    pub(super) paths_in_device: [CString; 2],
    pub(super) selector: FragmentSelector,
    pub(super) dir_state: InodeState,
    pub(super) file_state: InodeState,
    pub(super) read_at: Timestamp,
}

impl Tree {
    pub(super) fn open(
        &self,
        key: ObjectKey,
        selector: &FragmentSelector,
    ) -> Result<Opened, StoreError> {
        for _ in 0..ATTEMPTS {
            match self.unless_damaged(key, |path| self.try_open(path, selector)) {
                Err(error) if error.errno() == Some(Errno::NOENT) => {}
                opened => return Ok(opened?.unwrap_or(Opened::Nothing)),
            }
        }
        Err(StoreError::Busy(self.hash_dir(key.partition, key.hash)))
    }

    pub(super) fn read_version_metadata(
        &self,
        key: ObjectKey,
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
        self.unless_damaged(key, read).map(Option::flatten)
    }

    fn try_open(&self, dir_path: &Path, selector: &FragmentSelector) -> Result<Opened, StoreError> {
        let Some(dir) = open_dir(dir_path)? else { return Ok(Opened::Nothing) };
        // Each inode's state is taken before its content is read, so that no change is missed.
        let read_at = clock::now();
        let dir_state = InodeState::of(&dir).doing("inspect", dir_path)?;
        let listing = self.list(&dir, dir_path)?;
        let resolution = Resolution::of(&listing.versions(), selector);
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
        let file_state = InodeState::of(&file).doing("inspect", &path)?;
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
        if object.length != file_state.bytes {
            return Err(StoreError::Damaged(format!(
                "it has {} bytes, not {}",
                file_state.bytes, object.length
            )));
        }
        let sums = SpanSums::read(&file, object.length, &path)?;
        let in_device = |path: &Path| {
            let below = path.strip_prefix(&self.device_io.path).unwrap_or(path);
            CString::new(below.as_os_str().as_bytes()).unwrap_or_default()
        };
        let loaded = LoadedObject {
            paths_in_device: [dir_path, &path].map(in_device),
            object: Arc::new(object),
            sums,
            path,
            selector: selector.clone(),
            dir_state,
            file_state,
            read_at,
        };
        Ok(Opened::Object(Arc::new(file), Arc::new(loaded)))
    }
}
