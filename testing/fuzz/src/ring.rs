//! Ring files of both versions.

use std::collections::HashSet;
use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use spinetail_protocol::Partition;
use spinetail_ring::Ring;

pub(crate) fn check(input: &[u8]) {
    // An inflated ring is wrapped here, so that gzip's checksum is right whatever it holds.
    let file = if input.starts_with(b"R1NG") { gzip(input) } else { input.into() };
    let Ok(ring) = Ring::decode(&file[..]) else { return };
    assert!(ring.replica_count() >= 1.0);
    let count = ring.partition_count() as u32;
    assert!(ring.primaries(Partition(count)).is_empty());
    for partition in [0, count / 2, count - 1].map(Partition) {
        let primaries = ring.primaries(partition);
        let mut seen = HashSet::new();
        assert!(!primaries.is_empty());
        for device in primaries.into_iter().chain(ring.handoffs(partition)) {
            assert!(seen.insert(device.id), "device {} comes twice", device.id);
            assert!(ring.devices().any(|listed| listed == device));
        }
    }
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut file = GzEncoder::new(Vec::new(), Compression::none());
    file.write_all(bytes).and_then(|()| file.finish()).expect("a Vec takes any write")
}
