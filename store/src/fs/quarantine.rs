//! Moving damage aside, where an operator can look at it, so that repair will refill its place.
//!
//! What is moved is chosen under the partition's lock: a write that has landed since the damage
//! was seen may be acknowledged already, and must stay. These calls block.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};

use rustix::io::Errno;
use spinetail_protocol::{NameHash, PolicyIndex};

use super::tree::{Tree, open_dir};
use crate::damage_guard::QuarantineCause;
use crate::disk::DeviceIo;
use crate::draft::make_dirs;
use crate::error::{IoContext, if_present};
use crate::resolve::spoils_object;
use crate::{ObjectKey, StoreError, Version};

pub(crate) fn quarantine_dir(disk: &DeviceIo, policy: PolicyIndex) -> PathBuf {
    disk.path.join("quarantined").join(policy.qualify("objects"))
}

/// The names of objects' directories and of container updates start with the object's hash.
pub(crate) fn hash_in_name(name: &str) -> Option<NameHash> {
    NameHash::from_hex(name.split('-').next()?)
}

fn vacant_path(
    disk: &DeviceIo,
    policy: PolicyIndex,
    name: Option<&OsStr>,
    cause: QuarantineCause,
) -> Result<PathBuf, StoreError> {
    let dir = quarantine_dir(disk, policy);
    make_dirs(&dir, &disk.path).doing("make", &dir)?;
    disk.damage_guard.record_quarantine(name.and_then(OsStr::to_str).and_then(hash_in_name), cause);
    let mut vacant = dir.join(name.unwrap_or_default());
    if vacant.exists() {
        vacant.as_mut_os_string().push(format!("-{:032x}", fastrand::u128(..)));
    }
    Ok(vacant)
}

/// Moves a file or directory to `quarantined/objects[-N]`.
pub(crate) fn move_to_quarantine(
    disk: &DeviceIo,
    policy: PolicyIndex,
    path: &Path,
    cause: QuarantineCause,
) -> Result<(), StoreError> {
    if_present(fs::rename(path, vacant_path(disk, policy, path.file_name(), cause)?))
        .doing("quarantine", path)
        .map(drop)
}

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
        place: ObjectKey,
        read: impl Fn(&Path) -> Result<T, StoreError>,
    ) -> Result<Option<T>, StoreError> {
        let path = self.hash_dir(place.partition, place.hash);
        match read(&path) {
            Err(error) if is_damage(&error) => {}
            outcome => return outcome.map(Some),
        }
        let lock = self.lock(place.partition)?;
        match read(&path) {
            Err(error) if is_damage(&error) => tracing::error!("quarantining {path:?}: {error}"),
            outcome => return outcome.map(Some),
        }
        // If it is the suffix that is no directory, that is what must go.
        let suffix_dir = path.parent().filter(|suffix_dir| !suffix_dir.is_dir());
        lock.invalidate_ahead(place.hash.suffix())?;
        move_to_quarantine(
            &self.disk,
            self.policy,
            suffix_dir.unwrap_or(&path),
            QuarantineCause::Damage,
        )
        .map(|()| None)
    }

    /// Takes the damaged file, or the whole directory if that spoils the object.
    pub(super) fn quarantine(
        &self,
        place: ObjectKey,
        damaged: Version,
        cause: QuarantineCause,
        why: &str,
    ) -> Result<(), StoreError> {
        let lock = self.lock(place.partition)?;
        let path = self.hash_dir(place.partition, place.hash);
        let Some(dir) = open_dir(&path)? else { return Ok(()) };
        let listing = self.list(dir, &path)?;
        if !listing.versions().contains(&damaged) {
            return Ok(());
        }
        tracing::error!("quarantining {damaged} in {path:?}: {why}");
        lock.invalidate_ahead(place.hash.suffix())?;
        if spoils_object(damaged, &listing.versions()) {
            move_to_quarantine(&self.disk, self.policy, &path, cause)
        } else {
            let target = vacant_path(&self.disk, self.policy, path.file_name(), cause)?;
            let name = listing.name(damaged);
            fs::create_dir(&target)
                .and_then(|()| fs::rename(path.join(name), target.join(name)))
                .doing("quarantine", &path)
        }
    }
}
