//! `spinetail resume`: has the running node put a device back into service.

use spinetail::node::admin;
use spinetail::node::release::Action;

use crate::cli::common::args::NodeDevice;

#[derive(clap::Args)]
#[group(skip)]
#[command(after_help = "\
It opens the device and tries a write, and exits with 1 if the device can't serve.

A job stops on a device where most of what it reads is damaged, so that a fault which is not the \
objects' own can't send them all to quarantine. Mend the cause, and resume the device.

Example:
  spinetail resume sdb1 /etc/swift/object-server.conf")]
pub(crate) struct Args {
    /// The damage is real: let the jobs quarantine all of it, until the next resume or restart
    #[arg(long)]
    accept_damage: bool,
    #[command(flatten)]
    target: NodeDevice,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    let device = args.target.device.as_str();
    let action = if args.accept_damage { Action::ResumeAcceptingDamage } else { Action::Resume };
    admin::act_on_device(&args.target.files.load()?, action, device)?;
    print_line!("{device} is in service");
    Ok(())
}
