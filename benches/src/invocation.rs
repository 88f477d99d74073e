//! What a benchmark takes from its command line, its environment and the checkout.

use std::fs;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

pub(crate) const WORKSPACE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// `$SPINETAIL`, from the workspace's root, or else the release build.
pub fn program() -> PathBuf {
    Path::new(WORKSPACE)
        .join(std::env::var_os("SPINETAIL").unwrap_or("target/release/spinetail".into()))
}

/// The numbers on the command line, and `defaults` for those that are left out.
pub fn numbers<const N: usize>(defaults: [f64; N]) -> [f64; N] {
    let mut given = std::env::args().filter_map(|it| it.parse().ok());
    defaults.map(|default| given.next().unwrap_or(default))
}

/// A temporary directory on the checkout's disk, since `/tmp` may be in memory.
pub fn scratch_dir() -> std::io::Result<TempDir> {
    fs::create_dir_all(format!("{WORKSPACE}/target/tmp"))?;
    tempfile::tempdir_in(format!("{WORKSPACE}/target/tmp"))
}
