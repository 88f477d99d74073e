//! `spinetail release` and `resume`: a device out of a running node's service, and back.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use spinetail_protocol::DeviceName;
use spinetail_runtime::disk;

use crate::admin;
use crate::cli::ConfFiles;
use crate::drives::{Drive, check_writable};
use crate::node::Node;
use crate::opening::{self, Mode};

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

#[derive(clap::Args)]
#[command(after_help = "\
It opens the device and tries a write, and exits with 1 if the device can't serve.

A job stops on a device where most of what it reads is damaged, so that a fault which is not the \
objects' own can't send them all to quarantine. Mend the cause, and resume the device.

Example:
  spinetail resume sdb1 /etc/swift/object-server.conf")]
pub(crate) struct ResumeArgs {
    /// The damage is real: let the jobs quarantine all of it, until the next resume or restart
    #[arg(long)]
    accept_damage: bool,
    #[command(flatten)]
    pub target: Args,
}

impl ResumeArgs {
    pub(crate) fn action(&self) -> Action {
        if self.accept_damage { Action::ResumeAcceptingDamage } else { Action::Resume }
    }
}

pub(crate) fn device_name(text: &str) -> Result<DeviceName, &'static str> {
    DeviceName::new(text).ok_or("give the name that the rings use, such as sdb1, and not a path")
}

#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Action {
    Release,
    Resume,
    ResumeAcceptingDamage,
}

pub(crate) fn run(args: &Args, action: Action) -> anyhow::Result<()> {
    let device = args.device.as_str();
    admin::act_on_device(&args.files.load()?, action, device)?;
    match action {
        Action::Release => say!("{device} is released: it answers 507, and can be unmounted"),
        Action::Resume | Action::ResumeAcceptingDamage => say!("{device} is in service"),
    }
    Ok(())
}

/// The node's part. This blocks.
pub(crate) fn act(node: &Arc<Node>, action: Action, name: &str) -> Result<(), String> {
    let name = device_name(name)?;
    let servers = &node.config.servers;
    let paths: BTreeSet<_> = servers.iter().map(|it| it.devices.join(name.as_str())).collect();
    match action {
        Action::Release => release(node, &name, &paths),
        Action::Resume => resume(node, &name, &paths, false),
        Action::ResumeAcceptingDamage => resume(node, &name, &paths, true),
    }
}

fn absent(paths: &BTreeSet<PathBuf>) -> String {
    format!("nothing is mounted at {paths:?}; check the name, and `devices`")
}

/// Returns once the device is open and has taken a write.
fn resume(
    node: &Arc<Node>,
    name: &DeviceName,
    paths: &BTreeSet<PathBuf>,
    accept_damage: bool,
) -> Result<(), String> {
    let was_released = paths.iter().any(|path| node.drives.is_released(path));
    // A drive's salt is judged once, and the operator may have emptied it since.
    for drive in node.drives.known().iter().filter(|it| paths.contains(&it.path) && it.is_foreign())
    {
        node.drives.release(&drive.path);
    }
    paths.iter().for_each(|path| node.drives.resume(path));
    tracing::info!("resuming {name}");
    let servers = node.config.servers.iter();
    let drives = servers.filter_map(|server| node.drives.find(server, name.clone()));
    let drives: BTreeMap<_, _> = drives.map(|drive| (drive.path.clone(), drive)).collect();
    if drives.is_empty() {
        return Err(absent(paths));
    }
    for drive in drives.values() {
        let opener = node.clone();
        if let Err(why) = on_drive(node, drive, move |drive| open_all(&opener, drive))? {
            if !was_released {
                return Err(why);
            }
            paths.iter().for_each(|path| _ = node.drives.release(path));
            node.changes.announce();
            return Err(format!("it stays released, since {why}"));
        }
        if let Some(device) = drive.opened_objects() {
            device.damage_guard().resume(accept_damage);
        }
        on_drive(node, drive, try_write)??;
    }
    Ok(())
}

/// Gives up waiting for `job` after `device_timeout`.
fn on_drive<T: Send + 'static>(
    node: &Node,
    drive: &Arc<Drive>,
    job: impl FnOnce(&Drive) -> T + Send + 'static,
) -> Result<T, String> {
    let (sender, outcome) = mpsc::channel();
    let held = drive.clone();
    drive.workers.start_first(move || drop(sender.send(job(&held))));
    let patience = opening::patience(node, Mode::Serve);
    outcome.recv_timeout(patience).map_err(|_| {
        format!("it has not answered within {patience:?}; `spinetail status` shows when it does")
    })
}

fn open_all(node: &Node, drive: &Drive) -> Result<(), String> {
    drive.pulse.failure().map_or(Ok(()), Err)?;
    drive.check_salt()?;
    for server in node.config.servers.iter().filter(|server| drive.is_of(server)) {
        opening::open(node, server, drive, Mode::Serve).map_err(|problem| problem.to_string())?;
        drive.failure(server.tier).map_or(Ok(()), Err)?;
    }
    Ok(())
}

fn try_write(drive: &Drive) -> Result<(), String> {
    let sync = |file| disk::sync_all(&file).map_err(|error| format!("fails a sync: {error}"));
    check_writable(&drive.path).and_then(sync).map_err(|why| format!("{:?} {why}", drive.path))
}

/// Returns once nothing on the device is open.
fn release(node: &Node, name: &DeviceName, paths: &BTreeSet<PathBuf>) -> Result<(), String> {
    let released: Vec<_> = paths.iter().filter(|path| node.drives.release(path)).collect();
    if released.is_empty() {
        return Err(absent(paths));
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
