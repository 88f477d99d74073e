//! How much memory the host lets the process have, and the budget that follows from that.

use std::path::{Path, PathBuf};
use std::{fmt, fs};

use rustix::process::{Resource, getrlimit};

/// What `RLIMIT_DATA` counts of an idle node: stacks, and the allocator's first arenas.
const MAPPED_AT_REST_BYTES: u64 = 128 << 20;

/// The least `RLIMIT_DATA` that a node needs under load,
const MIN_DATA_LIMIT_BYTES: u64 = 256 << 20;
/// and what each device adds, mostly for the stacks of its threads.
const DATA_BYTES_PER_DEVICE: u64 = 24 << 20;

/// The lowest of the limits that apply to the process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MemoryLimit {
    pub bytes: u64,
    source: &'static str,
    /// What is left of it once the process has started.
    usable_bytes: u64,
}

impl MemoryLimit {
    /// `None` if `/proc` can't be read now, and no resource limit is set. This blocks.
    pub fn of_host() -> Option<Self> {
        Self::lowest(getrlimit(Resource::Data).current, |path| fs::read_to_string(path).ok())
    }

    fn lowest(rlimit: Option<u64>, read: impl Fn(&Path) -> Option<String>) -> Option<Self> {
        let read_proc = |name| read(&Path::new("/proc").join(name)).unwrap_or_default();
        let ram = number_after("MemTotal:", &read_proc("meminfo")).map(|kib| kib << 10);
        let directories =
            cgroup_directories(&read_proc("self/cgroup"), &read_proc("self/mountinfo"));
        let cgroup = directories.iter().filter_map(|it| cgroup_limit(it, &read)).min();
        let of = |source, at_rest| {
            move |bytes: u64| {
                let usable_bytes = bytes.saturating_sub(at_rest).max(bytes / 4);
                Self { bytes, source, usable_bytes }
            }
        };
        let limits = [
            ram.map(of("the host's RAM", 0)),
            cgroup.map(of("the cgroup's limit", 0)),
            rlimit.map(of("RLIMIT_DATA", MAPPED_AT_REST_BYTES)),
        ];
        limits.into_iter().flatten().min_by_key(|limit| limit.usable_bytes)
    }

    /// The rest is for what the budget can't see: the allocator's free lists, rings, the kernel's
    /// socket buffers, and the page cache that the indexes live in.
    pub fn default_budget(self) -> u64 {
        self.usable_bytes / 2
    }
}

impl fmt::Display for MemoryLimit {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} of {} MiB", self.source, self.bytes >> 20)
    }
}

/// What an operator should know about the `memory_budget` that the files set.
pub fn warning(configured: u64, limit: MemoryLimit) -> Option<String> {
    (configured > limit.usable_bytes / 4 * 3).then(|| {
        format!(
            "memory_budget is {} MiB, which leaves too little of {limit}, so under load the \
             process may be killed; lower it to {} MiB, or remove it",
            configured >> 20,
            limit.default_budget() >> 20
        )
    })
}

/// What an operator should know about an `RLIMIT_DATA` of `limit` bytes.
pub fn data_limit_warning(limit: u64, devices: usize) -> Option<String> {
    let needed = MIN_DATA_LIMIT_BYTES + DATA_BYTES_PER_DEVICE * devices as u64;
    (limit < needed).then(|| {
        format!(
            "RLIMIT_DATA is only {} MiB, so with these devices the node may run out of memory; \
             raise it to {} MiB with `ulimit -d` or LimitDATA=",
            limit >> 20,
            needed >> 20
        )
    })
}

pub(crate) fn warn_if_excessive(configured: Option<u64>) {
    if let Some(text) = configured.and_then(|bytes| warning(bytes, MemoryLimit::of_host()?)) {
        tracing::warn!("{text}");
    }
}

/// Sets the process's budget. Without `configured` it follows the host's limit, which may change.
pub(crate) fn apply(configured: Option<u64>) {
    if let Some(bytes) = configured.or_else(|| Some(MemoryLimit::of_host()?.default_budget())) {
        spinetail_runtime::memory::set_limit(bytes as usize);
    }
}

fn number_after(name: &str, text: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(name))?.split_whitespace().next()?.parse().ok()
}

/// A file that is missing, or says `max`, sets no limit.
fn cgroup_limit(directory: &Path, read: impl Fn(&Path) -> Option<String>) -> Option<u64> {
    let own = ["memory.max", "memory.high", "memory.limit_in_bytes"]
        .map(|name| read(&directory.join(name))?.trim().parse().ok());
    // Version 1 also tells of the ancestors that lie outside a container's view.
    let inherited = own[2].and_then(|_| {
        number_after("hierarchical_memory_limit ", &read(&directory.join("memory.stat"))?)
    });
    own.into_iter().chain([inherited]).flatten().min()
}

/// The process's memory cgroups of either version, and their ancestors as far as they are mounted.
fn cgroup_directories(memberships: &str, mountinfo: &str) -> Vec<PathBuf> {
    let has_memory = |list: &str| list.split(',').any(|name| name == "memory");
    let below_mount = |line: &str| {
        let (mount, file_system) = line.split_once(" - ")?;
        let is_version_2 = match file_system.split(' ').collect::<Vec<_>>()[..] {
            ["cgroup2", ..] => true,
            ["cgroup", _, options] if has_memory(options) => false,
            _ => return None,
        };
        let own = memberships.lines().find_map(|line| {
            let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
            let is_match =
                if is_version_2 { controllers.is_empty() } else { has_memory(controllers) };
            is_match.then_some(Path::new(path))
        })?;
        let mut paths = mount.split(' ').skip(3).map(unescape);
        let root = paths.next()?;
        let mount_point = paths.next()?;
        let ancestors = own.strip_prefix(root).ok()?.ancestors();
        Some(ancestors.map(|it| mount_point.join(it)).collect::<Vec<_>>())
    };
    mountinfo.lines().filter_map(below_mount).flatten().collect()
}

/// systemd's names of cgroups often hold a backslash.
fn unescape(field: &str) -> PathBuf {
    field.replace(r"\040", " ").replace(r"\134", r"\").into()
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION_1: &str = "40 36 0:36 / /cg/memory rw - cgroup cgroup rw,memory\n\
        41 36 0:37 / /cg/cpu rw - cgroup cgroup rw,cpu\n";
    const VERSION_2: &str = "30 20 0:26 / /cg rw shared:4 - cgroup2 cgroup2 rw,nsdelegate\n";

    fn limit(rlimit: Option<u64>, memberships: &str, mounts: &str, files: &[(&str, &str)]) -> u64 {
        let proc = [
            ("/proc/meminfo", "MemTotal:       1000 kB\nMemFree: 1 kB\n"),
            ("/proc/self/cgroup", memberships),
            ("/proc/self/mountinfo", mounts),
        ];
        let read = |path: &Path| {
            let found = proc.iter().chain(files).find(|(name, _)| Path::new(name) == path);
            found.map(|(_, text)| text.to_string())
        };
        MemoryLimit::lowest(rlimit, read).unwrap().bytes
    }

    #[test]
    fn the_lowest_of_ram_rlimit_and_cgroup_holds() {
        let with = |rlimit, max| limit(rlimit, "0::/a\n", VERSION_2, &[("/cg/a/memory.max", max)]);
        assert_eq!(with(None, "max\n"), 1_024_000);
        assert_eq!(with(Some(5000), "7000\n"), 5000);
        assert_eq!(with(Some(1 << 30), "7000\n"), 7000);
    }

    #[test]
    fn an_ancestors_limit_holds_in_either_version() {
        let files = [("/cg/a/b/memory.max", "max\n"), ("/cg/a/memory.high", "3000\n")];
        assert_eq!(limit(None, "0::/a/b\n", VERSION_2, &files), 3000);
        let files = [
            ("/cg/memory/a/b/memory.limit_in_bytes", "9223372036854771712\n"),
            ("/cg/memory/a/memory.limit_in_bytes", "4000\n"),
            ("/cg/memory/other/memory.limit_in_bytes", "1\n"),
        ];
        assert_eq!(limit(None, "5:cpu:/other\n4:memory:/a/b\n0::/\n", VERSION_1, &files), 4000);
    }

    #[test]
    fn a_container_sees_its_own_cgroup_at_the_mount_point() {
        let mounts = r"40 36 0:36 /pods/a\134x2db /cg ro - cgroup cgroup rw,memory";
        let files = [
            ("/cg/memory.limit_in_bytes", "8000\n"),
            ("/cg/memory.stat", "cache 1\nhierarchical_memory_limit 6000\n"),
        ];
        assert_eq!(limit(None, r"4:memory:/pods/a\x2db", mounts, &files), 6000);
        assert_eq!(limit(None, "0::/\n", VERSION_2, &[("/cg/memory.max", "2000\n")]), 2000);
    }

    #[test]
    fn a_budget_that_leaves_little_of_the_limit_is_warned_of() {
        let limit = MemoryLimit { bytes: 1 << 30, source: "RLIMIT_DATA", usable_bytes: 1 << 30 };
        assert_eq!(warning(768 << 20, limit), None);
        assert!(warning(769 << 20, limit).unwrap().contains("RLIMIT_DATA of 1024 MiB"));
    }
}
