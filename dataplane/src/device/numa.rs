//! Which NUMA node a CPU or a disk is attached to, as sysfs has it.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use rustix::fs::{AtFlags, CWD, StatxFlags, statx};

const SYSFS: &str = "/sys";
/// Block devices that are built on others, as with dm-crypt on RAID, are followed this far down.
const MAX_LAYERS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct NumaNode(pub u32);

impl NumaNode {
    /// This blocks.
    pub(crate) fn of_cpu(cpu: usize) -> Option<Self> {
        of_cpu(Path::new(SYSFS), cpu)
    }

    /// That of the disks under the file system at `path`, if they have one in common. This blocks,
    /// but does not wait for those disks.
    pub(super) fn of_file_system(path: &Path) -> Option<Self> {
        let found = statx(CWD, path, AtFlags::STATX_DONT_SYNC, StatxFlags::empty()).ok()?;
        of_block_device(Path::new(SYSFS), found.stx_dev_major, found.stx_dev_minor)
    }
}

fn entries(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn of_cpu(sysfs: &Path, cpu: usize) -> Option<NumaNode> {
    entries(&sysfs.join(format!("devices/system/cpu/cpu{cpu}")))
        .find_map(|entry| entry.file_name()?.to_str()?.strip_prefix("node")?.parse().ok())
        .map(NumaNode)
}

fn of_block_device(sysfs: &Path, major: u32, minor: u32) -> Option<NumaNode> {
    let nodes = nodes_under(&sysfs.join(format!("dev/block/{major}:{minor}")), MAX_LAYERS);
    nodes.first().copied().filter(|_| nodes.len() == 1)
}

/// The nodes of the controllers through which the device at `link` is reached.
fn nodes_under(link: &Path, layers: usize) -> BTreeSet<NumaNode> {
    let Some(device) = link.canonicalize().ok().filter(|_| layers > 0) else { return [].into() };
    // A partition's directory is within its disk's, and that within its controller's.
    let nodes_of = |directory: &Path| {
        let mut nodes = BTreeSet::from_iter(stated_node(directory));
        nodes
            .extend(entries(&directory.join("slaves")).flat_map(|it| nodes_under(&it, layers - 1)));
        // With NVMe multipath, a disk is within a subsystem that links to its controllers.
        if directory.parent().is_some_and(|parent| parent.ends_with("nvme-subsystem")) {
            nodes.extend(entries(directory).filter_map(|controller| stated_node(&controller)));
        }
        nodes
    };
    device.ancestors().map(nodes_of).find(|nodes| !nodes.is_empty()).unwrap_or_default()
}

/// The kernel writes -1 where it does not know.
fn stated_node(directory: &Path) -> Option<NumaNode> {
    fs::read_to_string(directory.join("numa_node")).ok()?.trim().parse().ok().map(NumaNode)
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    const FILES: [(&str, &str); 4] = [
        ("pci0/0000:01/numa_node", "0\n"),
        ("pci1/0000:81/numa_node", "1\n"),
        ("pci1/0000:82/nvme/nvme1/numa_node", "1\n"),
        ("pci2/0000:05/numa_node", "-1\n"),
    ];
    const SAS_DISK: &str = "pci0/0000:01/host0/target0/0:0:0:0/block/sda";
    const NVME_PARTITION: &str = "pci1/0000:81/nvme/nvme0/nvme0n1/nvme0n1p1";
    const MULTIPATH_DISK: &str = "virtual/nvme-subsystem/nvme-subsys1/nvme1n1";
    const LINKS: [(&str, &str); 9] = [
        ("system/cpu/cpu0/node0", "system/node/node0"),
        ("system/cpu/cpu17/node1", "system/node/node1"),
        ("system/cpu/cpu18/subsystem", "system/cpu"),
        ("virtual/nvme-subsystem/nvme-subsys1/nvme1", "pci1/0000:82/nvme/nvme1"),
        ("virtual/block/md0/slaves/nvme0n1p1", NVME_PARTITION),
        ("virtual/block/md0/slaves/nvme1n1", MULTIPATH_DISK),
        ("virtual/block/dm-0/slaves/md0p1", "virtual/block/md0/md0p1"),
        ("virtual/block/md1/slaves/sda", SAS_DISK),
        ("virtual/block/md1/slaves/nvme1n1", MULTIPATH_DISK),
    ];

    fn link(sysfs: &Path, link: &str, device: &str) {
        let target = sysfs.join("devices").join(device);
        let link = sysfs.join(link);
        fs::create_dir_all(&target).unwrap();
        fs::create_dir_all(link.parent().unwrap()).unwrap();
        symlink(target, link).unwrap();
    }

    fn two_sockets() -> tempfile::TempDir {
        let sysfs = tempfile::tempdir().unwrap();
        for (name, text) in FILES {
            let path = sysfs.path().join("devices").join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        for (name, device) in LINKS {
            link(sysfs.path(), &format!("devices/{name}"), device);
        }
        sysfs
    }

    #[test]
    fn a_cpu_is_on_the_node_that_it_links_to() {
        let sysfs = two_sockets();
        let nodes = [0, 17, 18, 99].map(|cpu| of_cpu(sysfs.path(), cpu));
        assert_eq!(nodes, [Some(NumaNode(0)), Some(NumaNode(1)), None, None]);
    }

    #[test]
    fn a_disk_is_on_the_node_of_all_its_controllers() {
        let sysfs = two_sockets();
        let cases = [
            (SAS_DISK, Some(0)),
            (NVME_PARTITION, Some(1)),
            (MULTIPATH_DISK, Some(1)),
            ("virtual/block/dm-0", Some(1)),
            ("virtual/block/md1", None),
            ("pci2/0000:05/virtio2/block/vda", None),
            ("virtual/block/loop0", None),
        ];
        for (minor, (device, node)) in (0..).zip(cases) {
            link(sysfs.path(), &format!("dev/block/8:{minor}"), device);
            assert_eq!(of_block_device(sysfs.path(), 8, minor), node.map(NumaNode), "{device}");
        }
        assert_eq!(of_block_device(sysfs.path(), 0, 42), None);
    }
}
