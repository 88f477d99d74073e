//! Takes a device out of service and puts it back, for `spinetail release` and `resume`.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use spinetail_protocol::DeviceName;
use spinetail_runtime::disk;

use crate::device::{Device, check_writable};
use crate::node::opening::{self, Mode};
use crate::state::Node;

const CLOSE_LIMIT: Duration = Duration::from_secs(60);
const CLOSE_POLL: Duration = Duration::from_millis(50);

pub fn device_name(text: &str) -> Result<DeviceName, &'static str> {
    DeviceName::new(text).ok_or("give the name that the rings use, such as sdb1, and not a path")
}

#[derive(Clone, Copy, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Release,
    Resume,
    ResumeAcceptingDamage,
}

/// This blocks.
pub(crate) fn act(node: &Arc<Node>, action: Action, name: &str) -> Result<(), String> {
    let name = device_name(name)?;
    let servers = &node.config().servers;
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
    let was_released = paths.iter().any(|path| node.devices.is_released(path));
    // A device's salt is judged once, and the operator may have emptied it since.
    for device in
        node.devices.known().iter().filter(|it| paths.contains(&it.path) && it.is_foreign())
    {
        node.devices.release(&device.path);
    }
    paths.iter().for_each(|path| node.devices.resume(path));
    tracing::info!("resuming {name}");
    let config = node.config();
    let servers = config.servers.iter();
    let devices = servers.filter_map(|server| node.devices.find(server, name.clone()));
    let devices: BTreeMap<_, _> = devices.map(|device| (device.path.clone(), device)).collect();
    if devices.is_empty() {
        return Err(absent(paths));
    }
    for device in devices.values() {
        let opener = node.clone();
        if let Err(why) = on_device(node, device, move |device| open_all(&opener, device))? {
            if !was_released {
                return Err(why);
            }
            paths.iter().for_each(|path| _ = node.devices.release(path));
            node.announce_change();
            return Err(format!("it stays released, since {why}"));
        }
        if let Some(store) = device.opened_store() {
            store.damage_guard().resume(accept_damage);
        }
        on_device(node, device, try_write)??;
    }
    Ok(())
}

/// Gives up waiting for `job` after `device_timeout`.
fn on_device<T: Send + 'static>(
    node: &Node,
    device: &Arc<Device>,
    job: impl FnOnce(&Device) -> T + Send + 'static,
) -> Result<T, String> {
    let (sender, outcome) = mpsc::channel();
    let held = device.clone();
    device.workers.start_first(move || drop(sender.send(job(&held))));
    let open_timeout = opening::open_timeout(node, Mode::Serve);
    outcome.recv_timeout(open_timeout).map_err(|_| {
        format!(
            "it has not answered within {open_timeout:?}; `spinetail status` shows when it does"
        )
    })
}

fn open_all(node: &Node, device: &Device) -> Result<(), String> {
    device.health.failure().map_or(Ok(()), Err)?;
    device.check_salt()?;
    for server in node.config().servers.iter().filter(|server| device.is_of(server)) {
        opening::open(node, server, device, Mode::Serve).map_err(|problem| problem.to_string())?;
        device.failure(server.tier).map_or(Ok(()), Err)?;
    }
    Ok(())
}

fn try_write(device: &Device) -> Result<(), String> {
    let sync = |file| disk::sync_all(&file).map_err(|error| format!("fails a sync: {error}"));
    check_writable(&device.path).and_then(sync).map_err(|why| format!("{:?} {why}", device.path))
}

/// Returns once nothing on the device is open.
fn release(node: &Node, name: &DeviceName, paths: &BTreeSet<PathBuf>) -> Result<(), String> {
    let released: Vec<_> = paths.iter().filter(|path| node.devices.release(path)).collect();
    if released.is_empty() {
        return Err(absent(paths));
    }
    tracing::info!("releasing {name}");
    node.announce_change();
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
