//! An index of version 1 gets its checksums while it serves.

use std::thread;
use std::time::{Duration, Instant};

use spinetail_index::{Cutoffs, Review};
use spinetail_runtime::block_on;

use crate::device::*;
use crate::durability::{assert_populated, damaged, fixture};

fn wait_until(what: &str, holds: impl Fn() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(60), "waited in vain until {what}");
        thread::sleep(Duration::from_millis(5));
    }
}

pub(crate) fn migrated(device: Device) -> Device {
    wait_until("it is migrated", || !device.index.is_migrating());
    let device = device.after_crash();
    assert!(!device.index.is_migrating());
    device
}

#[test]
fn version_1_keeps_its_rows_and_its_log() {
    let device = Device::copy_of(&fixture("v1"));
    assert!(device.index.is_migrating());
    assert_populated(&migrated(device));
}

#[test]
fn a_migration_goes_on_through_restarts_and_writes() {
    let mut device = Device::copy_of(&fixture("v1"));
    let mut names = Vec::new();
    while device.index.is_migrating() {
        // Most of them come before the migration's first steps, and give it work.
        let count = if names.is_empty() { 3000 } else { 3 };
        let more = Vec::from_iter((0..count).map(|n| format!("row-{n}-{}", names.len())));
        device.merge(5, more.iter().map(|name| (name, upload(5, 1))));
        names.extend(more);
        names.sort();
        assert!(device.list(5, query("prefix=row-")) == names);
        device = device.reopened();
    }
    assert!(device.list(5, query("prefix=row-")) == names);
    assert_eq!(block_on(device.index.check(container("c"), at(5))).ok(), Some(false));
}

#[test]
fn a_retired_instance_is_compared_with_its_hashes_too() {
    let device =
        damaged("v1-jobs", "listings.mdb", |file| replace_all(file, b"text/plain", b"text/plaim"));
    wait_until("it is migrated or replaced", || !device.index.is_migrating());
    assert!(device.directory.path().join("quarantined/listings").exists());
}

fn replace_all(file: &mut [u8], old: &[u8], new: &[u8]) {
    while let Some(at) = file.windows(old.len()).position(|window| window == old) {
        file[at..][..new.len()].copy_from_slice(new);
    }
}

#[test]
fn a_row_that_version_1_has_wrong_gets_no_checksum_and_reaches_no_peer() {
    let device = damaged("v1", "listings.mdb", |file| replace_all(file, b"slo=1", b"slo=0"));
    let cutoffs = Cutoffs { now: at(5), reclaim_age: Duration::MAX };
    // The migration may have found the damage first.
    if let Ok(Review::Replicate(replica)) = block_on(device.index.review(container("c"), cutoffs)) {
        assert!(block_on(device.index.feed((replica.address, replica.id), 0, 100, at(5))).is_err());
    }
    wait_until("it is quarantined", || !device.index.is_migrating());
    assert!(device.directory.path().join("quarantined/listings").exists());
    assert_eq!(ask(device.index.summary(container("c"), at(5))), Ok(None));
}
