//! `spinetail unfence`: an operator's word that what a fenced device holds may spread.

use spinetail_protocol::DeviceName;

use crate::admin;
use crate::cli::ConfFiles;
use crate::node::Node;
use crate::release::device_name;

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
        say!("nothing was fenced");
    }
    names.iter().for_each(|name| say!("{name} is no longer fenced"));
    Ok(())
}

/// The node's part. Returns the devices that were fenced. This blocks.
pub(crate) fn lift(node: &Node, device: Option<&str>) -> Result<Vec<String>, String> {
    let mut lifted = Vec::new();
    let mut is_found = false;
    for server in &node.config.servers {
        let mut drives = node.drives.all(server);
        drives.retain(|drive| device.is_none_or(|name| name == drive.name.as_str()));
        is_found |= !drives.is_empty();
        for drive in drives {
            let fence = drive.fence(server.tier);
            let name = &drive.name;
            let failed = |error| format!("can't change the record on {name}: {error}");
            fence.load().map_err(failed)?;
            if fence.objection(server.reclaim_age).is_some() {
                fence.lift().map_err(failed)?;
                if let Some(objection) = fence.objection(server.reclaim_age) {
                    return Err(format!("{name} stays fenced: {objection}"));
                }
                tracing::warn!("an operator has unfenced the {}s on {name}", server.tier.name());
                lifted.push(name.to_string());
            }
        }
    }
    let absent = "no such device is in service; check the name, and `spinetail status`";
    if is_found { Ok(lifted) } else { Err(absent.into()) }
}
