use std::fs;
use std::path::{Path, PathBuf};

use spinetail_index::{ContainerRow, Fault, Index, ObjectRow};
use spinetail_protocol::constraints::Tier;
use spinetail_runtime::Workers;

use crate::device::*;

/// Leaves some of everything in LMDB, and some in the log only.
fn populated() -> Device {
    let device = Device::with_container();
    let manifest = ObjectRow::new(at(2).plus_offset(1), 3, "a/b;swift_bytes=99", "etag; slo=1");
    device
        .merge(2, [("manifest", ObjectRow { meta_at: at(3), ..manifest }), ("old", upload(2, 1))]);
    device.post(3, &[("X-Container-Meta-Colour", "blue")]).expect("a POST");
    let row = ContainerRow { put_at: at(1), objects: 2, bytes: 4, ..ContainerRow::default() };
    let account = address(Tier::Account, "a");
    let new = Some(new_listing("", 1, 0));
    ask(device.index.merge_container(account, new, ("c".into(), row), false, at(3)))
        .expect("a row");
    let device = device.reopened();
    device.merge(4, [("old", ObjectRow::tombstone(at(4)))]);
    device.merge(4, [("brief", expiring(upload(4, 7), 50))]);
    device
}

pub(crate) fn assert_populated(device: &Device) {
    assert_eq!(device.list(49, query("")), ["brief", "manifest"]);
    assert_eq!([device.counts(49), device.counts(50)], [(2, 10), (1, 3)]);
    assert_eq!(
        device.summary(container("c"), 5).metadata.text("X-Container-Meta-Colour"),
        Some("blue")
    );
    assert_eq!(device.summary(address(Tier::Account, "a"), 5).standing.bytes, 4);
    assert_eq!(device.due_reports(5).len(), 1);
    device.merge(5, [("old", upload(3, 1))]);
    assert_eq!(device.counts(5), (2, 10), "the tombstone still beats an older upload");
}

#[test]
fn acknowledged_writes_survive_one_crash_after_another() {
    let recovered = populated().after_crash();
    recovered.post(6, &[("X-Container-Meta-Late", "yes")]).unwrap();
    let recovered = recovered.after_crash();
    assert!(recovered.summary(container("c"), 6).metadata.contains("X-Container-Meta-Late"));
    assert_populated(&recovered);
    assert_populated(&recovered.reopened());
}

#[test]
fn a_batch_larger_than_the_log_is_durable_too() {
    let device = Device::with_container();
    let bulky = ObjectRow::new(at(1), 1, &"t".repeat(1 << 20), "");
    device.merge(1, (0..33).map(|n| (n.to_string(), bulky.clone())));
    device.merge(2, [("next", upload(2, 1))]);
    assert_eq!([device.counts(2), device.after_crash().counts(2)], [(34, 34); 2]);
}

#[test]
fn an_index_has_one_owner_at_a_time() {
    let device = Device::new();
    let second = Index::open(device.directory.path(), Tier::Container, Workers::new("test"));
    assert_eq!(second.err().map(|error| error.fault), Some(Fault::Locked));
}

pub(crate) fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

#[test]
fn every_version_of_the_format_opens() {
    for version in ["v1", "v2"] {
        assert_populated(&Device::copy_of(&fixture(version)));
    }
}

/// A fixture, with one file changed.
pub(crate) fn damaged(version: &str, name: &str, damage: impl Fn(&mut Vec<u8>)) -> Device {
    let copy = tempfile::tempdir().expect("a directory");
    for file in FILES {
        let mut bytes = fs::read(fixture(version).join(file)).expect("the fixture");
        if file == name {
            damage(&mut bytes);
        }
        fs::write(copy.path().join(file), bytes).expect("a copy");
    }
    Device::copy_of(copy.path())
}

#[test]
fn a_rotten_log_is_set_aside_and_the_checkpoint_kept() {
    let device = damaged("v1", "redo.log", |log| log[30] ^= 1);
    assert_eq!(device.list(5, query("")), ["manifest", "old"]);
    assert!(device.directory.path().join("quarantined/listings").exists());
}

#[test]
fn the_frames_before_rot_in_the_log_are_kept() {
    let device = Device::with_container().reopened();
    for name in ["kept", "rotten", "lost"] {
        device.merge(2, [(name, upload(2, 1))]);
    }
    let copy = tempfile::tempdir().unwrap();
    // The log first: if a checkpoint comes in between, it has all three rows.
    let [mut log, file] = FILES.map(|file| fs::read(device.index.path().join(file)).unwrap());
    let at = log.windows(6).position(|window| window == b"rotten").unwrap();
    log[at] ^= 1;
    for (name, bytes) in FILES.into_iter().zip([log, file]) {
        fs::write(copy.path().join(name), bytes).unwrap();
    }
    assert_eq!(Device::copy_of(copy.path()).list(2, query("limit=1")), ["kept"]);
}

#[test]
fn a_file_that_was_cut_short_is_set_aside() {
    for length in [0, 100, 8192] {
        let device = damaged("v1", "listings.mdb", |file| file.truncate(length));
        assert_eq!(device.put("c", 1, None), Ok(true));
        assert!(device.directory.path().join("quarantined/listings").exists());
    }
}

#[test]
#[ignore = "makes the fixture of a new format version, to be renamed from v0"]
fn write_fixture() {
    save(&populated(), "v0");
}

pub(crate) fn save(device: &Device, name: &str) {
    fs::create_dir_all(fixture(name)).expect("a directory");
    for file in FILES {
        let mut bytes =
            fs::read(device.directory.path().join("listings").join(file)).expect("a file");
        let used = bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1);
        bytes.truncate(if file == "redo.log" { used } else { bytes.len() });
        fs::write(fixture(name).join(file), bytes).expect("a copy");
    }
}
