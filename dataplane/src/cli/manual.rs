//! `spinetail manual`: manual pages, made from the command line's own description.

use std::fs;
use std::path::Path;

use anyhow::anyhow;

pub(crate) fn run(cli: clap::Command, directory: &Path) -> anyhow::Result<()> {
    fs::create_dir_all(directory)
        .and_then(|()| clap_mangen::generate_to(cli, directory))
        .map_err(|error| anyhow!("can't write in {directory:?}: {error}; name another directory"))
}
