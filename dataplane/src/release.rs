//! `spinetail release` and `resume`: a device out of a running node's service, and back.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use spinetail_protocol::DeviceName;

use crate::admin;
use crate::cli::ConfFiles;
use crate::node::Node;

const CLOSE_LIMIT: Duration = Duration::from_secs(60);
const CLOSE_POLL: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub(crate) struct Args {
    /// The device's directory under `devices`, such as sdb1
    #[arg(value_parser = device_name)]
    device: DeviceName,
    #[command(flatten)]
    files: ConfFiles,
}

pub(crate) fn device_name(text: &str) -> Result<DeviceName, &'static str> {
    DeviceName::new(text).ok_or("give the name that the rings use, such as sdb1, and not a path")
}

#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Action {
    Release,
    Resume,
}

pub(crate) fn run(args: &Args, action: Action) -> anyhow::Result<()> {
    let device = args.device.as_str();
    admin::act_on_device(&args.files.load()?, action, device)?;
    match action {
        Action::Release => say!("{device} is released: it answers 507, and can be unmounted"),
        Action::Resume => say!("{device} is in service"),
    }
    Ok(())
}

/// The node's part. A release returns once nothing on the device is open. This blocks.
pub(crate) fn act(node: &Node, action: Action, name: &str) -> Result<(), String> {
    let name = device_name(name)?;
    let servers = &node.config.servers;
    let paths: BTreeSet<_> = servers.iter().map(|it| it.devices.join(name.as_str())).collect();
    let absent = || format!("nothing is mounted at {paths:?}; check the name, and `devices`");
    if matches!(action, Action::Resume) {
        paths.iter().for_each(|path| node.drives.resume(path));
        tracing::info!("resuming {name}");
        let is_found = servers.iter().any(|it| node.drives.find(it, name.clone()).is_some());
        return if is_found { Ok(()) } else { Err(absent()) };
    }
    let released: Vec<_> = paths.iter().filter(|path| node.drives.release(path)).collect();
    if released.is_empty() {
        return Err(absent());
    }
    tracing::info!("releasing {name}");
    node.changes.announce();
    let started = Instant::now();
    while let Some(file) = released.iter().find_map(|path| open_file_below(path)) {
        if started.elapsed() > CLOSE_LIMIT {
            return Err(format!(
                "{name} takes no more requests, but an earlier one still has {file:?} open; run \
                 this again, or use `umount --lazy` if the disk hangs"
            ));
        }
        std::thread::sleep(CLOSE_POLL);
    }
    Ok(())
}

/// Asks the kernel, since it is the kernel that `umount` must satisfy.
fn open_file_below(device: &Path) -> Option<PathBuf> {
    let by_parent = || Some(device.parent()?.canonicalize().ok()?.join(device.file_name()?));
    let device = device.canonicalize().ok().or_else(by_parent)?;
    let descriptors = fs::read_dir("/proc/self/fd").ok()?;
    let mut files = descriptors.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
    files.find(|file| file.starts_with(&device))
}
