//! Devices whose sectors are larger than a page, to which direct I/O must keep.

use crate::disk::Disk;
use crate::harness::faults::{ENGINES, device_request, under_policy, with_both_engines};
use crate::harness::{Cluster, Connection, UNTHROTTLED, cores, noise};

/// In a volume, a file with a tail of some pages, and one whose first read bypasses the cache.
const LENGTHS: [usize; 4] = [100, 70_001, (512 << 10) + (21 << 10), (1 << 20) + (45 << 10) + 7];

fn stores_and_serves(cluster: &Cluster, container: &str) {
    for policy in ENGINES {
        let request = |method, name: &str| {
            under_policy(
                policy,
                device_request(cluster, "d0", method, &format!("a/{container}{policy}/{name}")),
            )
        };
        for length in LENGTHS {
            let name = length.to_string();
            let body = noise(length);
            request("PUT", &name).body(&body).expect(201);
            assert!(request("GET", &name).expect(200).body == body, "{policy}: {length}");
        }
        // It starts on a block of the checksums, but within a sector of 32 KiB.
        let body = noise(LENGTHS[3]);
        let start = (48 << 10) + 1;
        let end = 700_000;
        request("PUT", "ranged").body(&body).expect(201);
        let range = request("GET", "ranged").header("Range", format!("bytes={start}-{end}"));
        assert!(range.expect(206).body == body[start..=end], "{policy}");
    }
}

/// Uploads that hold every pooled buffer, so that the rest get buffers of 16 KiB.
fn stalled_uploads(cluster: &Cluster) -> Vec<Connection> {
    let stall = |_| {
        let upload =
            device_request(cluster, "d1", "PUT", "a/c/stalled").header("Content-Length", 100_000);
        let mut connection = upload.header("Expect", "100-continue").begin();
        connection.head();
        connection
    };
    spinetail_runtime::raise_file_limit();
    (0..500 * cores()).map(stall).collect()
}

fn both_engines_serve(sector_bytes: u32) {
    let mut cluster = with_both_engines(1, &format!("{UNTHROTTLED}\nlog_requests = false"));
    let _disk = Disk::try_mount("xfs", cluster.nodes[0].devices.join("d0"), sector_bytes).unwrap();
    cluster.nodes[0].restart();
    stores_and_serves(&cluster, "idle");
    let _stalled = stalled_uploads(&cluster);
    stores_and_serves(&cluster, "busy");
    // The scrub reads everything past the cache.
    assert_eq!(cluster.nodes[0].run("audit"), 0);
    assert!(cluster.nodes[0].files("quarantined").is_empty());
}

pub(super) fn both_engines_serve_on_sectors_of_16_kib() {
    both_engines_serve(16 << 10);
}

/// XFS takes none larger.
pub(super) fn both_engines_serve_on_sectors_of_32_kib() {
    both_engines_serve(32 << 10);
}
