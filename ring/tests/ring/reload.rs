//! Ring files that change under a running node.

use std::fs;
use std::path::Path;

use spinetail_protocol::PolicyIndex;
use spinetail_ring::{Ring, RingDevice, RingError, RingId, Rings};

use crate::swift_conf::{CODED, GOLD, SALT};

const CODED_RING: RingId = RingId::Object(PolicyIndex(1));

fn save(dir: &Path, part_power: u8, replicas: usize) {
    let devices = (0..8).map(|id| RingDevice::new(id, "d", "127.0.0.1:1".parse().unwrap()));
    let ring = Ring::striped(devices.collect(), part_power, replicas).unwrap();
    ring.save(&dir.join("object-1.ring.gz")).unwrap();
}

#[test]
fn only_a_valid_ring_replaces_the_one_in_use() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join(CODED_RING.file_name());
    fs::write(dir.path().join("swift.conf"), [SALT, GOLD, CODED].concat()).unwrap();
    let rings = Rings::load(dir.path()).unwrap();
    let reload = || {
        rings.reload_changed();
        rings.ring(CODED_RING).map(|ring| ring.part_power()).map_err(|error| error.to_string())
    };
    assert!(reload().unwrap_err().contains("object-1.ring.gz\" is missing"));
    save(dir.path(), 4, 3);
    assert!(reload().unwrap_err().contains("has 3 replicas, but its erasure code needs 6"));
    save(dir.path(), 4, 6);
    assert_eq!(reload(), Ok(4));

    save(dir.path(), 5, 7);
    assert_eq!(reload(), Ok(4));
    fs::write(&file, "half a copy").unwrap();
    assert_eq!(reload(), Ok(4));
    fs::remove_file(&file).unwrap();
    assert_eq!(reload(), Ok(4));
    save(dir.path(), 6, 6);
    assert_eq!(reload(), Ok(6));

    let unknown = PolicyIndex(2);
    assert_eq!(rings.ring(RingId::Object(unknown)).unwrap_err(), RingError::NoSuchPolicy(unknown));
}
