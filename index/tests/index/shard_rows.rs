//! Reading rows for shards, and removing them afterwards.

use spinetail_index::{FeedEntry, ObjectRow, RangeSource, RowCursor};
use spinetail_protocol::PolicyIndex;
use spinetail_protocol::shard::{Bounds, ShardRange, ShardState, ShardingState};

use crate::device::*;

fn merge(device: &Device, rows: &[(u32, &str, ObjectRow)]) {
    let rows =
        rows.iter().map(|(policy, name, row)| (PolicyIndex(*policy), (*name).into(), row.clone()));
    ask(device.index.merge_objects(container("c"), None, rows.collect(), at(5))).unwrap();
}

fn replica_id(device: &Device) -> u128 {
    ask(device.index.shard_replica(container("c"), at(20))).unwrap().unwrap().id
}

/// Two rows at a time.
fn walk(device: &Device, bounds: Bounds, after_sequence: u64) -> Vec<FeedEntry> {
    let replica = (container("c"), replica_id(device));
    let mut next = Some(RowCursor::new(bounds, after_sequence));
    let mut rows = Vec::new();
    while let Some(cursor) = next {
        let page;
        (page, next) = ask(device.index.rows_between(replica, cursor, 2, at(20))).unwrap();
        rows.extend(page);
    }
    rows
}

fn names(rows: &[FeedEntry]) -> String {
    rows.iter().map(|entry| entry.name.as_str()).collect()
}

/// `b` is deleted, `d` is swept, and `e` and `g` are under another policy.
fn populated() -> Device {
    let device = Device::with_container();
    merge(&device, &[(0, "a", upload(2, 1)), (0, "b", ObjectRow::tombstone(at(2)))]);
    merge(&device, &[(0, "c", upload(2, 1)), (0, "d", expiring(upload(2, 1), 9))]);
    merge(&device, &[(0, "f", upload(2, 1)), (200, "e", upload(2, 1)), (200, "g", upload(2, 1))]);
    assert_eq!(ask(device.index.sweep(at(10))), Ok(1));
    device
}

#[test]
fn a_walk_has_every_kind_of_row_and_an_erasure_spares_those_that_have_changed() {
    let device = populated();
    let rows = walk(&device, Bounds::new("a", "e"), 0);
    assert_eq!(names(&rows), "bcde");
    assert_eq!(names(&walk(&device, Bounds::default(), rows[2].sequence)), "feg");
    assert_eq!(ask(device.index.count_hidden_rows(container("c"), 9, at(20))), Ok(2));

    merge(&device, &[(0, "c", upload(3, 1))]);
    let replica = (container("c"), replica_id(&device));
    let sequences = rows.iter().map(|entry| entry.sequence).collect();
    ask(device.index.erase_rows(replica, sequences, at(20))).unwrap();
    assert_eq!(names(&walk(&device, Bounds::default(), 0)), "acfg");
}

#[test]
fn dropping_the_cleaved_rows_keeps_later_ones_and_all_else() {
    let device = populated();
    let address = container("c");
    let snapshot =
        |device: &Device| ask(device.index.shard_snapshot(address, at(20))).unwrap().unwrap();
    let (before, _) = snapshot(&device);
    let drop_rows =
        || ask(device.index.drop_cleaved_rows((address, before.id), before.last_sequence, at(20)));
    drop_rows().unwrap();
    assert_eq!(snapshot(&device).0, before, "it has no shards yet");

    let range = |name: &str, state| ShardRange::new(name.into(), Bounds::default(), state, at(3));
    let own = ShardRange { epoch: Some(at(3)), ..range("a/c", ShardState::Sharded) };
    let ranges = vec![range(".shards_a/s", ShardState::Active), own];
    ask(device.index.merge_shard_ranges(address, ranges.clone(), RangeSource::Local, at(20)))
        .unwrap();
    merge(&device, &[(0, "c", upload(3, 7))]);
    drop_rows().unwrap();
    ask(device.index.clear_discarded()).unwrap();

    let device = device.after_crash();
    let (after, stored) = snapshot(&device);
    assert_eq!(stored, ranges);
    assert_eq!(after.progress.state, ShardingState::Sharded);
    assert_eq!([after.local.objects, after.local.bytes], [1, 7]);
    assert_eq!(names(&walk(&device, Bounds::default(), before.last_sequence)), "c");
    assert_eq!(ask(device.index.sharding_containers(0, at(20))).unwrap(), [after]);
}
