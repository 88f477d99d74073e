//! Ring files that Swift built (see `fixtures/generate.py`), whole and damaged.

use std::fs;
use std::io::{Read, Write};

use flate2::{Compression, read::GzDecoder, write::GzEncoder};
use spinetail_protocol::Partition;
use spinetail_ring::{Ring, RingDefect, RingDevice};

const FIXTURES: [&str; 7] =
    ["v1", "v1-swapped", "v1-growing", "v1-large", "v2-fractional", "v2-growing", "v2-wide-ids"];

fn fixture(name: &str, extension: &str) -> Vec<u8> {
    fs::read(format!("{}/tests/fixtures/{name}.{extension}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn open(name: &str) -> Ring {
    Ring::decode(&fixture(name, "ring.gz")[..]).unwrap()
}

fn inflated(name: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    GzDecoder::new(&fixture(name, "ring.gz")[..]).read_to_end(&mut bytes).unwrap();
    bytes
}

fn decode_inflated(bytes: &[u8]) -> Result<Ring, RingDefect> {
    let mut file = GzEncoder::new(Vec::new(), Compression::none());
    file.write_all(bytes).unwrap();
    Ring::decode(&file.finish().unwrap()[..])
}

fn ids<'a>(devices: impl IntoIterator<Item = &'a RingDevice>) -> String {
    devices.into_iter().map(|device| device.id.to_string()).collect::<Vec<_>>().join(" ")
}

fn assert_matches_swift(ring: &Ring, name: &str) {
    let expected = String::from_utf8(fixture(name, "txt")).unwrap();
    let (summary, lookups) = expected.split_once('\n').unwrap();
    let next = ring.next_part_power().map_or("None".into(), |power| power.to_string());
    assert_eq!(format!("{} {next} {}", ring.part_power(), ring.replica_count()), summary);
    assert!(lookups.lines().count() >= 8);
    for line in lookups.lines() {
        let partition = line.split(':').next().unwrap().parse().unwrap();
        let primaries = ids(ring.primaries(partition));
        let handoffs = ids(ring.handoffs(partition));
        assert_eq!(format!("{partition}: {primaries} / {handoffs}"), line, "{name}");
    }
}

#[test]
fn primaries_and_handoffs_come_in_swifts_order() {
    for name in FIXTURES {
        assert_matches_swift(&open(name), name);
    }
}

#[test]
fn a_saved_ring_reads_back_the_same() {
    let dir = tempfile::tempdir().unwrap();
    for name in ["v1-growing", "v2-fractional", "v2-wide-ids"] {
        let path = dir.path().join(name);
        open(name).save(&path).unwrap();
        let saved = Ring::load(&path).unwrap();
        assert_matches_swift(&saved, name);
        assert!(saved.devices().eq(open(name).devices()));
    }
}

#[test]
fn devices_keep_their_ids_across_a_hole() {
    let ring = open("v1");
    let device = ring.devices().nth(7).unwrap();
    assert_eq!((device.id, device.region, device.zone, device.name.as_str()), (8, 2, 1, "d8"));
    assert_eq!(device.address.to_string(), "192.0.2.1:6200");
    assert_eq!(device.replication_address.to_string(), "2001:db8::1:6300");
}

#[test]
fn a_partition_beyond_the_ring_has_no_primaries() {
    assert!([32, u32::MAX].iter().all(|&part| open("v1").primaries(Partition(part)).is_empty()));
}

#[test]
fn a_file_cut_anywhere_is_refused() {
    for name in ["v1-swapped", "v2-fractional"] {
        let file = fixture(name, "ring.gz");
        assert!((0..file.len()).all(|length| Ring::decode(&file[..length]).is_err()), "{name}");
    }
}

#[test]
fn damage_under_a_correct_checksum_is_refused_or_harmless() {
    for name in ["v1", "v2-wide-ids"] {
        let intact = inflated(name);
        // Device records fill the middle; the lengths, offsets and tables are at the ends.
        for at in (0..150).chain(intact.len() - 700..intact.len()) {
            let mut bytes = intact.clone();
            bytes[at] ^= if at % 2 == 0 { 0x80 } else { 0x07 };
            if let Ok(ring) = decode_inflated(&bytes) {
                assert!(!ring.primaries(Partition(0)).is_empty());
                assert!(ring.handoffs(Partition(0)).count() < 25);
            }
        }
    }
}

#[test]
fn each_defect_is_named() {
    let v1 = |json: &str, table: &[u8]| {
        [b"R1NG\0\x01", &(json.len() as u32).to_be_bytes()[..], json.as_bytes(), table].concat()
    };
    let sized = |shift, replicas| {
        format!(r#"{{"devs": [null], "part_shift": {shift}, "replica_count": {replicas}}}"#)
    };
    for (bytes, defect) in [
        (b"\x80\x02cswift.common.ring".to_vec(), RingDefect::NotARing),
        (b"R1NG\0\x03".to_vec(), RingDefect::NewerFormat(3)),
        (b"R1NG\0\x01\xff\xff\xff\xff{}".to_vec(), RingDefect::Truncated),
        (v1(&sized(0, u32::MAX), &[0; 8]), RingDefect::Truncated),
        (v1(&sized(30, 0), &[]), RingDefect::Unbalanced),
        (v1(&sized(30, 1), &[0; 8]), RingDefect::UnknownDevice(0)),
    ] {
        assert_eq!(decode_inflated(&bytes).unwrap_err(), defect);
    }
}

#[test]
fn json_with_too_many_values_is_not_parsed() {
    let json = format!("[{}0]", "0,".repeat(1_500_001));
    let file = [&b"R1NG\0\x01"[..], &(json.len() as u32).to_be_bytes(), json.as_bytes()].concat();
    assert_eq!(decode_inflated(&file).err(), Some(RingDefect::TooLarge));
}
