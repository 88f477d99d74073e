//! Space that is set aside for deletions: in Swift's layout a tombstone is a new file, which a
//! full device could not take. These calls block.

use std::fs::File;
use std::io;
use std::path::Path;

use spinetail_runtime::disk::{self, Space};

const FILE: &str = "ballast";
const BYTES: u64 = 8 << 20;
const STEP_BYTES: u64 = 256 << 10;
/// A device with more free than this, and than a tenth of its size, needs none yet.
const AMPLE_BYTES: u64 = 4 << 30;

/// Lays or refills the ballast of a device that is filling up, if that leaves room for uploads.
pub fn tend_ballast(device: &Path) -> io::Result<()> {
    let Space { free_bytes: free, total_bytes: size } = disk::space(device)?;
    let path = device.join(FILE);
    let is_wanted = (2 * BYTES..AMPLE_BYTES.max(size / 10)).contains(&free);
    if is_wanted && !path.metadata().is_ok_and(|ballast| ballast.len() >= BYTES) {
        let file = File::options().write(true).create(true).truncate(false).open(path)?;
        disk::allocate(&file, 0..BYTES)?;
    }
    Ok(())
}

/// Frees some of it. Returns whether there was any.
pub(crate) fn spend(device: &Path) -> bool {
    let shrink = |file: File| {
        let bytes = file.metadata()?.len();
        file.set_len(bytes.saturating_sub(STEP_BYTES))?;
        // ext4 hands the blocks out again only after its journal has them as free.
        disk::sync_all(&file).map(|()| bytes > 0)
    };
    File::options().write(true).open(device.join(FILE)).and_then(shrink).unwrap_or(false)
}
