//! What passes for a mounted device.

use std::fs;
use std::os::unix::fs::symlink;

use crate::disk::Disk;
use crate::harness::faults::device_request;
use crate::harness::{Cluster, Software};

pub(super) fn mount_check_judges_as_swift_does() {
    let mut cluster = Cluster::stopped(1);
    let devices = cluster.nodes[0].devices.clone();
    let directory = |path: &str| {
        fs::create_dir_all(devices.join(path)).unwrap();
        devices.join(path)
    };
    let _disk = Disk::mount("ext4", directory("disk"));
    let _binds = [
        Disk::bind(directory("disk/part"), directory("bound-to-disk")),
        Disk::bind(directory("../plain"), directory("bound-to-parents")),
        Disk::bind(directory("../marked"), directory("bound-and-marked")),
    ];
    fs::write(devices.join("../marked/.ismount"), "").unwrap();
    symlink("disk", devices.join("link-to-disk")).unwrap();
    symlink(directory("disk/marked"), devices.join("link-to-marked")).unwrap();
    fs::write(devices.join("disk/marked/.ismount"), "").unwrap();

    cluster.nodes[0].options = "mount_check = true".into();
    for software in [Software::Stock, Software::Spinetail] {
        cluster.nodes[0].serve_objects_with(software);
        for (device, status) in [
            ("disk", 201),
            ("bound-to-disk", 201),
            ("bound-to-parents", 507),
            ("bound-and-marked", 201),
            ("link-to-disk", 507),
            ("link-to-marked", 201),
        ] {
            let reply = device_request(&cluster, device, "PUT", "a/c/o").send();
            assert_eq!(reply.status, status, "{device} under {software:?}");
        }
    }
    assert_eq!(fs::read_dir(devices.join("../plain")).unwrap().count(), 0);
}
