//! Moving files to `quarantined/objects[-N]/`, where an operator can look at them. These calls
//! block.

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};

use spinetail_protocol::{NameHash, PolicyIndex};

use super::damage_guard::QuarantineCause;
use super::dirs::make_dirs;
use super::io::DeviceIo;
use crate::error::{IoContext, StoreError, if_present};

pub(crate) fn quarantine_dir(device_io: &DeviceIo, policy: PolicyIndex) -> PathBuf {
    device_io.path.join("quarantined").join(policy.qualify("objects"))
}

/// The names of objects' directories and of container updates start with the object's hash.
pub(crate) fn hash_in_name(name: &str) -> Option<NameHash> {
    NameHash::from_hex(name.split('-').next()?)
}

/// An unused path in the quarantine for `name`. This also tells the damage guard of the move.
pub(crate) fn quarantine_target(
    device_io: &DeviceIo,
    policy: PolicyIndex,
    name: Option<&OsStr>,
    cause: QuarantineCause,
) -> Result<PathBuf, StoreError> {
    let dir = quarantine_dir(device_io, policy);
    make_dirs(&dir, &device_io.path).doing("make", &dir)?;
    device_io
        .damage_guard
        .record_quarantine(name.and_then(OsStr::to_str).and_then(hash_in_name), cause);
    let mut target = dir.join(name.unwrap_or_default());
    if target.exists() {
        add_random_suffix(&mut target);
    }
    Ok(target)
}

/// For a name that is taken in the quarantine.
pub(crate) fn add_random_suffix(path: &mut PathBuf) {
    path.as_mut_os_string().push(format!("-{:032x}", fastrand::u128(..)));
}

/// Moves a file or directory to `quarantined/objects[-N]`.
pub(crate) fn move_to_quarantine(
    device_io: &DeviceIo,
    policy: PolicyIndex,
    path: &Path,
    cause: QuarantineCause,
) -> Result<(), StoreError> {
    if_present(fs::rename(path, quarantine_target(device_io, policy, path.file_name(), cause)?))
        .doing("quarantine", path)
        .map(drop)
}
