//! Ballast: a file without content that keeps space for the day when the device is full.
//!
//! A device has up to two kinds, which differ in their size and in how they are used up:
//!
//! - `ballast` in its root is for the `fs` engine's tombstones and for container updates. Each of
//!   these is a new file, which a full device could not take. This ballast is freed in small steps.
//! - `packed[-N]/ballast` is for that policy's deletions and compaction. The log sizes it by its
//!   volumes, and renames it to become the next volume.
//!
//! These calls block.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use spinetail_runtime::disk::{self, Space};

use super::files::allocate_if_supported;

const DEVICE_BALLAST_BYTES: u64 = 8 << 20;
const RELEASE_STEP_BYTES: u64 = 256 << 10;
/// A device needs no ballast while it has this much free, and also a tenth of its size.
const AMPLE_BYTES: u64 = 4 << 30;

/// The ballast file of one directory. It may not exist yet.
pub(crate) struct Ballast {
    pub(crate) path: PathBuf,
}

impl Ballast {
    pub(crate) fn in_dir(dir: &Path) -> Self {
        Self { path: dir.join("ballast") }
    }

    /// Zero if there is no file.
    pub(crate) fn bytes(&self) -> u64 {
        self.path.metadata().map_or(0, |file| file.len())
    }

    /// Creates, grows or shrinks the file. If there is no room to grow, it keeps its size.
    pub(crate) fn resize(&self, bytes: u64) -> io::Result<()> {
        let file = File::options().write(true).create(true).truncate(false).open(&self.path)?;
        let old_bytes = file.metadata()?.len();
        if bytes < old_bytes {
            file.set_len(bytes)?;
        } else if bytes > old_bytes
            && let Err(error) = allocate_if_supported(&file, 0..bytes)
        {
            file.set_len(old_bytes)?;
            return Err(error.into());
        }
        Ok(())
    }

    /// Frees up to `bytes` for other files to use. Returns whether there was anything to free.
    fn release(&self, bytes: u64) -> io::Result<bool> {
        let file = File::options().write(true).open(&self.path)?;
        let old_bytes = file.metadata()?.len();
        file.set_len(old_bytes.saturating_sub(bytes))?;
        // ext4 hands the blocks out again only after its journal has them as free.
        disk::sync_all(&file)?;
        Ok(old_bytes > 0)
    }
}

/// Creates or refills the ballast of a device that is filling up, if that leaves room for uploads.
pub fn refill_ballast(device: &Path) -> io::Result<()> {
    let Space { free_bytes, total_bytes } = disk::space(device)?;
    let is_filling_up = free_bytes < AMPLE_BYTES.max(total_bytes / 10);
    let has_room = free_bytes >= 2 * DEVICE_BALLAST_BYTES;
    let ballast = Ballast::in_dir(device);
    if is_filling_up && has_room && ballast.bytes() < DEVICE_BALLAST_BYTES {
        ballast.resize(DEVICE_BALLAST_BYTES)?;
    }
    Ok(())
}

/// Frees one step of the device's ballast. Returns whether there was any.
pub(crate) fn release_device_ballast(device: &Path) -> bool {
    Ballast::in_dir(device).release(RELEASE_STEP_BYTES).unwrap_or(false)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn ballast_takes_real_blocks_and_can_shrink_again() {
        let dir = tempfile::tempdir().unwrap();
        let ballast = Ballast::in_dir(dir.path());
        assert_eq!(ballast.bytes(), 0);
        for bytes in [1 << 20, 2 << 20, 2 << 20, 4096] {
            ballast.resize(bytes).unwrap();
            let file = dir.path().join("ballast").metadata().unwrap();
            assert_eq!(file.len(), bytes);
            assert!(file.blocks() * 512 >= bytes);
        }
    }

    #[test]
    fn ballast_that_cannot_grow_keeps_its_size() {
        let dir = tempfile::tempdir().unwrap();
        let ballast = Ballast::in_dir(dir.path());
        ballast.resize(4096).unwrap();
        // No file can be this large, so the kernel allocates nothing.
        assert!(ballast.resize(u64::MAX).is_err());
        assert_eq!(ballast.bytes(), 4096);
    }

    #[test]
    fn ballast_is_released_in_steps_until_none_is_left() {
        let dir = tempfile::tempdir().unwrap();
        let ballast = Ballast::in_dir(dir.path());
        assert!(!release_device_ballast(dir.path()));
        assert!(!ballast.path.exists());
        ballast.resize(RELEASE_STEP_BYTES + 1).unwrap();
        let steps = [(); 3].map(|()| (release_device_ballast(dir.path()), ballast.bytes()));
        assert_eq!(steps, [(true, 1), (true, 0), (false, 0)]);
    }
}
