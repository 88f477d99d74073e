//! `spinetail release`: has the running node close a device.

use spinetail::node::admin;
use spinetail::node::release::{Action, device_name};
use spinetail_protocol::DeviceName;

use crate::cli::args::ConfFiles;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The device's directory under `devices`, such as sdb1
    #[arg(value_parser = device_name)]
    pub device: DeviceName,
    #[command(flatten)]
    pub files: ConfFiles,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    let device = args.device.as_str();
    admin::act_on_device(&args.files.load()?, Action::Release, device)?;
    say!("{device} is released: it answers 507, and can be unmounted");
    Ok(())
}
