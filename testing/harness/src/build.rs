//! Where Cargo has put the build. It tells that only to the tests of the binary's own package.

use std::path::PathBuf;
use std::{env, fs};

/// Such as `target/debug`, whose `deps` holds the running test.
fn profile_directory() -> PathBuf {
    env::current_exe().unwrap().ancestors().nth(2).unwrap().into()
}

pub(crate) fn spinetail_binary() -> PathBuf {
    profile_directory().join("spinetail")
}

/// Where clusters are kept, since /tmp may lack extended attributes and direct I/O.
pub(crate) fn scratch_directory() -> PathBuf {
    let directory = profile_directory().with_file_name("tmp");
    fs::create_dir_all(&directory).unwrap();
    directory
}
