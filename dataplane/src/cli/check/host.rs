//! The user, the kernel, its limits, and the devices' file systems.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{Access, XattrFlags, access, fsetxattr, fstatfs};
use rustix::process::{Resource, geteuid, getrlimit};
use spinetail::config::{Config, ServerConfig};
use spinetail::device::check_writable;
use spinetail::node::memory_limit::{self, MemoryLimit};
use spinetail::node::opening::{self, Mode, Problem};
use spinetail::node::service;
use spinetail::state::Node;

use super::report::Report;

/// Below this, large replies are copied on their way out.
const AMPLE_MEMLOCK_BYTES: u64 = 8 << 20;
const AMPLE_OPEN_FILES: u64 = 16_384;
/// Swift's limits allow an object about this much metadata.
const LARGE_XATTR_BYTES: usize = 8 << 10;
/// The magic numbers of the file systems whose syncs and renames we rely on.
const FILE_SYSTEMS: [(u32, &str); 2] = [(0x5846_5342, "XFS"), (0xef53, "ext4")];

pub(super) fn user(config: &Config, report: &mut Report) {
    match service::user::switch_to(config.user.as_deref()) {
        Err(error) => report.problem(error),
        Ok(()) if geteuid().is_root() => report.warn("the node would run as root; set `user`"),
        Ok(()) => report.ok(format_args!("the node runs as user {}", geteuid().as_raw())),
    }
}

pub(super) fn kernel(report: &mut Report) {
    report.ok_or_problem(spinetail_runtime::try_block_on(async { "io_uring works" }));
    match getrlimit(Resource::Memlock).maximum {
        None => report.ok("memlock is unlimited"),
        Some(bytes @ AMPLE_MEMLOCK_BYTES..) => report.ok(format_args!("memlock is {bytes} bytes")),
        Some(bytes) => report.warn(format_args!(
            "memlock is only {bytes} bytes; raise it to 8 MiB with `ulimit -l` or LimitMEMLOCK="
        )),
    }
    match spinetail_runtime::raise_file_limit() {
        files @ AMPLE_OPEN_FILES.. => report.ok(format_args!("{files} files may be open")),
        files => report.warn(format_args!(
            "only {files} files may be open; raise that with `ulimit -n` or LimitNOFILE="
        )),
    }
}

/// The limits are this command's, which may not be those of the node's unit.
pub(super) fn memory(config: &Config, report: &mut Report) {
    let Some(limit) = MemoryLimit::of_host() else {
        if config.memory_budget.is_none() {
            report.warn("/proc does not tell how much memory there is; set memory_budget");
        }
        return;
    };
    let budget = config.memory_budget.unwrap_or(limit.default_budget());
    match memory_limit::warning(budget, limit) {
        Some(warning) => report.warn(warning),
        None => {
            report.ok(format_args!("the memory budget is {} MiB, within {limit}", budget >> 20))
        }
    }
}

pub(super) fn data_limit(node: &Node, report: &mut Report) {
    let Some(limit) = getrlimit(Resource::Data).current else { return };
    let config = node.config();
    let devices = config.servers.iter().flat_map(|server| node.devices.all(server));
    let paths: BTreeSet<_> = devices.map(|device| device.path.clone()).collect();
    if let Some(warning) = memory_limit::data_limit_warning(limit, paths.len()) {
        report.warn(warning);
    }
}

pub(super) fn cache(config: &Config, report: &mut Report) {
    let path = &config.recon_cache_path;
    // The node makes it if it can.
    let nearest = path.ancestors().find(|it| it.exists()).unwrap_or(Path::new("."));
    report.ok_or_problem(match access(nearest, Access::WRITE_OK | Access::EXEC_OK) {
        Ok(()) => Ok(format!("the admin socket can be made in {path:?}")),
        Err(error) => Err(format!(
            "can't make the admin socket in {path:?}: {error}; make that directory for the node's \
             user, or set recon_cache_path"
        )),
    });
}

pub(super) fn devices(node: &Arc<Node>, report: &mut Report) {
    let mut roots = BTreeSet::new();
    let mut tried = BTreeSet::new();
    for server in &node.config().servers {
        let devices = node.devices.all(server);
        if devices.is_empty() && roots.insert(&server.devices) {
            report.problem(why_no_device(server));
        }
        for device in devices.iter().filter(|device| tried.insert(device.path.clone())) {
            if let Err(error) = test_device(&device.path, report) {
                report.problem(format_args!("{:?} {error}", device.path));
            }
        }
    }
    let problems = opening::find_problems(node, Mode::Trial);
    if problems.is_empty() && !tried.is_empty() {
        report.ok("nothing on the devices conflicts with these files or this release");
    }
    problems.into_iter().for_each(|problem| report.problem(problem));
}

/// A node starts with a broken or slow device, so that must not hold up an upgrade or a reload.
pub(super) fn start_problems(node: &Arc<Node>, report: &mut Report) {
    for problem in opening::find_problems(node, Mode::Trial) {
        match problem {
            Problem::StopsStart(_) => report.problem(problem),
            Problem::FailsDevice(_) | Problem::Slow(_) => report.warn(problem),
        }
    }
}

fn why_no_device(server: &ServerConfig) -> String {
    let path = &server.devices;
    match fs::read_dir(path) {
        Err(error) => format!("can't list {path:?}: {error}; set `devices` to where the disks are"),
        Ok(_) if server.mount_check => {
            format!("nothing is mounted in {path:?}; mount the disks there")
        }
        Ok(_) => format!("{path:?} holds no directory; make one for each device"),
    }
}

fn test_device(path: &Path, report: &mut Report) -> Result<(), String> {
    let file = check_writable(path)?;
    let set = |bytes| fsetxattr(&file, "user.swift.metadata", &vec![0; bytes], XattrFlags::empty());
    let magic = fstatfs(&file).map_or(0, |found| found.f_type as u32);
    match FILE_SYSTEMS.iter().find(|(known, _)| *known == magic) {
        None => report.warn(format_args!(
            "{path:?} takes xattrs, but is neither XFS nor ext4, so a power cut may lose writes"
        )),
        Some((_, name)) if set(LARGE_XATTR_BYTES).is_err() => report.warn(format_args!(
            "{path:?} is {name} with small xattrs, so objects with over 4 KiB of metadata are \
             refused; use XFS, or `tune2fs -O ea_inode`"
        )),
        Some((_, name)) => {
            report.ok(format_args!("{path:?} is {name}, writable, and takes xattrs"))
        }
    }
    Ok(())
}
