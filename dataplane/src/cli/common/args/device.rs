//! The arguments that name one device of a running node.

use spinetail::node::release::device_name;
use spinetail_protocol::DeviceName;

use crate::cli::common::args::ConfFiles;

#[derive(clap::Args)]
pub(crate) struct NodeDevice {
    /// The device's directory under `devices`, such as sdb1
    #[arg(value_parser = device_name)]
    pub device: DeviceName,
    #[command(flatten)]
    pub files: ConfFiles,
}
