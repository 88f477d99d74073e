//! `spinetail unfence`: lets a fenced device replicate its data to its peers again.

use spinetail::node::admin;
use spinetail::node::release::device_name;
use spinetail_protocol::DeviceName;

use crate::cli::common::args::ConfFiles;

pub(crate) const HELP: &str = "\
A device that was away for longer than reclaim_age is fenced: it sends nothing to its peers, since it \
may hold what they have deleted and forgotten. Unfence it if nothing was deleted meanwhile, as when \
the whole cluster was switched off. Otherwise release it and format it.

Examples:
  spinetail unfence --all /etc/swift/{object,container,account}-server.conf
  spinetail unfence --device sdb1 /etc/swift/object-server.conf";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The device's directory under `devices`, such as sdb1
    #[arg(long, value_parser = device_name, required_unless_present = "all")]
    device: Option<DeviceName>,
    /// Every device of the node
    #[arg(long, conflicts_with = "device")]
    all: bool,
    #[command(flatten)]
    files: ConfFiles,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    let device = args.device.as_ref().map(DeviceName::to_string);
    let mut names = admin::unfence(&args.files.load()?, device)?;
    names.sort();
    names.dedup();
    if names.is_empty() {
        print_line!("nothing was fenced");
    }
    names.iter().for_each(|name| print_line!("{name} is no longer fenced"));
    Ok(())
}
