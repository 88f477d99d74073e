//! `spinetail release`: has the running node close a device.

use spinetail::node::admin;
use spinetail::node::release::Action;

use crate::cli::common::args::NodeDevice;

pub(crate) fn run(args: &NodeDevice) -> anyhow::Result<()> {
    let device = args.device.as_str();
    admin::act_on_device(&args.files.load()?, Action::Release, device)?;
    print_line!("{device} is released: it answers 507, and can be unmounted");
    Ok(())
}
