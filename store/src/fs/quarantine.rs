//! Quarantining the `fs` engine's damaged objects, so that repair restores them.
//!
//! What is moved is chosen under the partition's lock: a write that has landed since the damage was
//! seen may be acknowledged already, and must stay. The suffix is appended to `hashes.invalid` and
//! synced before anything is moved. These calls block.

use std::fs;
use std::path::Path;

use rustix::io::Errno;

use super::tree::Tree;
use crate::device::damage_guard::QuarantineCause;
use crate::device::dirs::open_dir;
use crate::device::quarantine::{move_to_quarantine, quarantine_target};
use crate::engine::ObjectKey;
use crate::error::{IoContext, StoreError};
use crate::object::{Version, makes_object_unusable};

/// Whether the file system's answer means that a directory or file of an object is broken.
fn is_damage(error: &StoreError) -> bool {
    matches!(error, StoreError::Damaged(_))
        || matches!(
            error.errno(),
            Some(Errno::NOTDIR | Errno::ISDIR | Errno::NODATA | Errno::UCLEAN)
        )
}

impl Tree {
    /// Runs `read` on the object's directory. `None` if that is damaged, and now quarantined.
    pub(super) fn unless_damaged<T>(
        &self,
        key: ObjectKey,
        read: impl Fn(&Path) -> Result<T, StoreError>,
    ) -> Result<Option<T>, StoreError> {
        let path = self.hash_dir(key.partition, key.hash);
        match read(&path) {
            Err(error) if is_damage(&error) => {}
            outcome => return outcome.map(Some),
        }
        let lock = self.lock(key.partition)?;
        match read(&path) {
            Err(error) if is_damage(&error) => tracing::error!("quarantining {path:?}: {error}"),
            outcome => return outcome.map(Some),
        }
        // If the suffix is not a directory, quarantine that instead.
        let suffix_dir = path.parent().filter(|suffix_dir| !suffix_dir.is_dir());
        lock.invalidate_and_sync(key.hash.suffix())?;
        move_to_quarantine(
            &self.device_io,
            self.policy,
            suffix_dir.unwrap_or(&path),
            QuarantineCause::Damage,
        )
        .map(|()| None)
    }

    /// Quarantines the damaged file, or the whole directory if the rest is of no use without it.
    pub(super) fn quarantine(
        &self,
        key: ObjectKey,
        damaged: Version,
        cause: QuarantineCause,
        why: &str,
    ) -> Result<(), StoreError> {
        let lock = self.lock(key.partition)?;
        let path = self.hash_dir(key.partition, key.hash);
        let Some(dir) = open_dir(&path)? else { return Ok(()) };
        let listing = self.list(dir, &path)?;
        if !listing.versions().contains(&damaged) {
            return Ok(());
        }
        tracing::error!("quarantining {damaged} in {path:?}: {why}");
        lock.invalidate_and_sync(key.hash.suffix())?;
        if makes_object_unusable(damaged, &listing.versions()) {
            move_to_quarantine(&self.device_io, self.policy, &path, cause)
        } else {
            let target = quarantine_target(&self.device_io, self.policy, path.file_name(), cause)?;
            let name = listing.name(damaged);
            fs::create_dir(&target)
                .and_then(|()| fs::rename(path.join(name), target.join(name)))
                .doing("quarantine", &path)
        }
    }
}
