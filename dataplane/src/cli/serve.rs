//! `spinetail serve`: runs the node until it is told to stop.

use crate::cli::common::args::ConfFiles;

pub(super) fn run(files: &ConfFiles) -> anyhow::Result<()> {
    spinetail::node::serve::start(files.load()?)?.until_signalled()
}
