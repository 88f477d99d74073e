//! Shard ranges, the state of a replica that follows from them, and the sharder's queues.

use std::time::Duration;

use spinetail_index::{
    Cutoffs, RangePut, RangeSource, Rejection, ReplicaState, Review, ShardProgress, ShardReplica,
};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::shard::ShardState::{self, *};
use spinetail_protocol::shard::{
    self, Bounds, MAX_RANGES, RangeError, Selection, ShardRange, ShardingState,
};

use crate::device::*;
use crate::durability::{fixture, save};

const PEER: RangeSource = RangeSource::Peer { instance: None };

fn own(state: ShardState, secs: u64) -> ShardRange {
    let mut range = ShardRange::new("a/c".into(), Bounds::default(), state, at(2));
    range.set_state(state, Some(at(secs)));
    ShardRange { epoch: Some(at(secs)), ..range }
}

fn shard(named_secs: u64, index: usize, state: ShardState, objects: u64) -> ShardRange {
    let name = shard::shard_name(".shards_a", "c", "c", at(named_secs), index);
    let bounds = if index == 0 { Bounds::new("", "\0m") } else { Bounds::new("\0m", "") };
    let mut range = ShardRange::new(name, bounds, state, at(named_secs));
    range.set_counts(objects, 10 * objects, Some(1), at(named_secs));
    range
}

fn deleted(mut range: ShardRange, secs: u64) -> ShardRange {
    range.set_deleted(at(secs));
    range
}

fn sharded_ranges() -> Vec<ShardRange> {
    vec![shard(2, 0, Active, 3), shard(2, 1, Active, 4), own(Sharded, 2)]
}

impl Device {
    fn merge_ranges(&self, ranges: Vec<ShardRange>, source: RangeSource) -> Result<(), Rejection> {
        ask(self.index.merge_shard_ranges(container("c"), ranges, source, at(9)))
    }

    fn ranges(&self) -> Vec<ShardRange> {
        ask(self.index.shard_ranges(container("c"), at(9))).unwrap().unwrap().1
    }

    fn shard_replica(&self) -> ShardReplica {
        ask(self.index.shard_replica(container("c"), at(9))).unwrap().unwrap()
    }

    fn sharding_state(&self) -> ShardingState {
        self.shard_replica().progress.state
    }

    fn sharding_names(&self) -> Vec<String> {
        let page = ask(self.index.sharding_containers(0, at(9))).unwrap();
        page.into_iter().map(|replica| replica.container).collect()
    }

    fn review_at(&self, secs: u64) -> Review {
        let cutoffs = Cutoffs { now: at(secs), reclaim_age: Duration::from_secs(100) };
        ask(self.index.review(container("c"), cutoffs)).unwrap()
    }
}

fn sharded_root() -> Device {
    let device = Device::with_container();
    device.merge_ranges(sharded_ranges(), PEER).unwrap();
    device
}

#[test]
fn a_root_counts_its_shards_and_is_neither_deleted_nor_reclaimed_over_them() {
    let device = sharded_root();
    device.merge(3, [("misplaced", upload(3, 1))]);
    device.merge_ranges(vec![shard(3, 0, Cleaved, 100)], RangeSource::Local).unwrap();
    assert_eq!((device.sharding_state(), device.counts(9)), (ShardingState::Sharded, (7, 70)));
    assert_eq!(device.due_reports(9)[0].row.objects, 7);

    device.merge(4, [("misplaced", spinetail_index::ObjectRow::tombstone(at(4)))]);
    assert_eq!(device.delete(5), Err(Rejection::NotEmpty));
    let mut emptied = sharded_ranges();
    emptied.iter_mut().for_each(|range| range.set_counts(0, 0, None, at(6)));
    device.merge_ranges(emptied, RangeSource::Local).unwrap();
    assert_eq!(device.delete(7), Ok(true));
    assert!(matches!(device.review_at(1000), Review::Replicate(_)));
}

#[test]
fn a_root_collapses_with_its_last_shard_and_can_shard_again() {
    let device = sharded_root();
    let mut accepting = own(Sharded, 2);
    accepting.set_state(Active, Some(at(3)));
    let donors = sharded_ranges().into_iter().take(2).map(|range| deleted(range, 4));
    device.merge(3, [("returned", upload(3, 1))]);
    device.merge_ranges(donors.chain([accepting]).collect(), RangeSource::Local).unwrap();
    assert_eq!((device.sharding_state(), device.counts(9)), (ShardingState::Collapsed, (1, 1)));

    device.merge_ranges(vec![shard(5, 0, Found, 9)], PEER).unwrap();
    assert_eq!((device.sharding_state(), device.counts(9)), (ShardingState::Collapsed, (1, 1)));
    device.merge_ranges(vec![own(Sharding, 5)], PEER).unwrap();
    assert_eq!(device.sharding_state(), ShardingState::Unsharded);
    device.merge_ranges(vec![shard(5, 0, Cleaved, 9)], PEER).unwrap();
    assert_eq!(device.sharding_state(), ShardingState::Sharding);

    let kept = [204, 205].map(|secs| {
        device.review_at(secs);
        device.ranges().len()
    });
    assert_eq!(kept, [4, 2]);
    let device = device.reopened();
    assert_eq!(ask(device.index.check(container("c"), at(205))), Ok(false));
}

#[test]
fn ranges_that_were_put_take_effect_once_a_peer_has_the_same() {
    let device = Device::with_container();
    device.merge_ranges(sharded_ranges(), RangeSource::Local).unwrap();
    assert_eq!(device.sharding_state(), ShardingState::Unsharded);
    let Review::Replicate(replica) = device.review_at(9) else { panic!() };
    let cutoffs = Cutoffs { now: at(9), reclaim_age: Duration::MAX };
    let peer: ReplicaState = replica.state;
    ask(device.index.merge_peer_state(container("c"), peer, cutoffs)).unwrap();
    assert_eq!(device.sharding_state(), ShardingState::Sharded);
}

#[test]
fn a_peer_without_an_epoch_does_not_undo_the_own_range() {
    let device = sharded_root();
    let made_up = ShardRange::new("a/c".into(), Bounds::default(), Active, at(8));
    device.merge_ranges(vec![made_up], PEER).unwrap();
    assert_eq!(device.ranges(), sharded_ranges());
}

#[test]
fn a_successor_takes_no_range_of_the_purged_instance() {
    let device = sharded_root();
    ask(device.index.retire(container("c"), new_listing("c", 1, 0), at(5), at(5))).unwrap();
    assert_eq!(device.sharding_names(), [""; 0]);
    assert_eq!(device.put("c", 6, None), Ok(true));
    let report = |ranges, instance_secs| {
        let instance = Some(at(instance_secs));
        let put = RangePut { new: None, ranges, instance, metadata: metadata(&[]), time: at(9) };
        ask(device.index.put_shard_ranges(container("c"), put, at(9))).map(drop)
    };
    assert_eq!(report(vec![shard(7, 1, Active, 1)], 0), Err(Rejection::Superseded));
    let widened = ShardRange { timestamp: at(8), ..shard(2, 1, Active, 4) };
    device.merge_ranges([sharded_ranges(), vec![widened]].concat(), PEER).unwrap();
    assert_eq!(report(vec![shard(7, 0, Found, 1)], 5), Ok(()));
    assert_eq!(device.ranges(), [shard(7, 0, Found, 1)]);
}

#[test]
fn ranges_beyond_the_limit_are_refused_whole() {
    let device = sharded_root();
    let range =
        |at| ShardRange::new(format!("s/{at}"), Bounds::default(), Found, Default::default());
    let refusal = device.merge_ranges((2..MAX_RANGES).map(range).collect(), PEER);
    assert_eq!(refusal, Err(Rejection::Ranges(RangeError::TooMany)));
    assert_eq!(device.ranges(), sharded_ranges());
}

#[test]
fn ranges_that_no_peer_could_be_sent_are_refused() {
    let device = Device::with_container();
    let range = |at: u64| {
        let bounds = Bounds::new(&"\0".repeat(4000), &"\u{1}".repeat(4000));
        ShardRange::new(format!("s/{at:04}"), bounds, Found, Default::default())
    };
    let fitting = shard::MAX_JSON_BYTES / range(0).json_bytes();
    device.merge_ranges((0..fitting).map(range).collect(), PEER).unwrap();
    let refusal = device.merge_ranges(vec![range(fitting)], PEER);
    assert_eq!(refusal, Err(Rejection::Ranges(RangeError::TooLarge)));
    assert_eq!(device.merge_ranges(vec![deleted(range(0), 5)], PEER), Ok(()));
}

#[test]
fn only_the_own_range_and_those_of_the_names_asked_for_are_read() {
    let device = sharded_root();
    let selection = Selection { bounds: Bounds::new("\0m", "x"), ..Selection::default() };
    let read = device.index.reached_shard_ranges(container("c"), selection, 9, at(9));
    assert_eq!(ask(read).unwrap().unwrap().1, sharded_ranges()[1..]);
}

#[test]
fn tombstones_stay_until_they_have_met_the_rows_that_are_being_cleaved() {
    let cutoffs = Cutoffs { now: at(1000), reclaim_age: Duration::from_secs(100) };
    for unfinished in [vec![own(Created, 2)], vec![own(Sharding, 2), shard(2, 0, Created, 1)]] {
        let device = Device::with_container();
        let reclaim = || ask(device.index.reclaim(Tier::Container, cutoffs));
        let tombstone =
            |at_row: u32| (at_row.to_string(), spinetail_index::ObjectRow::tombstone(at(3)));
        device.merge(3, (0..100).map(tombstone));
        device.merge_ranges(unfinished, RangeSource::Local).unwrap();
        assert_eq!(reclaim(), Ok(0));
        device.merge_ranges(vec![own(Active, 4)], RangeSource::Local).unwrap();
        assert_eq!(reclaim(), Ok(100));
    }
}

#[test]
fn the_sharder_is_shown_only_its_own_containers_and_the_large_ones() {
    let device = Device::with_container();
    device.put("plain", 1, None).unwrap();
    assert_eq!(device.sharding_names(), [""; 0]);
    device.post(2, &[(shard::SHARDING, "True")]).unwrap();
    assert_eq!(device.sharding_names(), ["c"]);
    device.post(3, &[(shard::SHARDING, "False")]).unwrap();
    assert_eq!(device.sharding_names(), [""; 0]);

    let large = |min_rows, secs| {
        let large = ask(device.index.large_containers(min_rows, 5, at(secs))).unwrap();
        Vec::from_iter(large.into_iter().map(|it| (it.container, it.local.objects)))
    };
    device.merge(4, (0..10).map(|at| (format!("kept {at}"), upload(4, 1))));
    device.merge(4, (0..10).map(|at| (format!("brief {at}"), expiring(upload(4, 1), 8))));
    assert_eq!([large(20, 5), large(21, 5)], [vec![("c".into(), 20)], vec![]]);
    assert_eq!([large(11, 9), large(0, 9)], [vec![], vec![("c".into(), 10)]]);
}

fn progress() -> ShardProgress {
    ShardProgress {
        state: ShardingState::Sharding,
        epoch: Some(at(2)),
        cursor: "\0m".into(),
        moved_sequence: 7,
        has_peer_rows: true,
    }
}

fn cleaving_ranges() -> Vec<ShardRange> {
    let reported = ShardRange { is_reported: true, tombstones: None, ..own(Sharding, 2) };
    vec![shard(2, 0, Cleaved, 3), deleted(shard(2, 1, Created, 4), 3), reported]
}

/// A shard in mid-cleave. Its progress is in the redo log, and the rest in the checkpoint.
fn cleaving_shard() -> Device {
    let device = Device::with_container();
    device.post(2, &[(shard::QUOTED_ROOT, "r/%C3%A9"), (shard::SHARDING, "True")]).unwrap();
    device.merge(2, (0..9).map(|at| (at.to_string(), upload(2, 1))));
    device.merge_ranges(cleaving_ranges()[..1].into(), RangeSource::Local).unwrap();
    let device = device.reopened();
    let replica = (container("c"), device.shard_replica().id);
    ask(device.index.update_sharding(replica, cleaving_ranges(), progress(), at(3))).unwrap();
    device
}

#[test]
fn a_stored_shard_opens_in_mid_cleave() {
    for device in [Device::copy_of(&fixture("v2-shards")), cleaving_shard().after_crash()] {
        let replica = device.shard_replica();
        assert_eq!((replica.progress, replica.root), (progress(), Some(("r".into(), "é".into()))));
        assert_eq!(device.ranges(), cleaving_ranges());
        assert_eq!(device.sharding_names(), ["c"]);
        assert_eq!(ask(device.index.large_containers(9, 1, at(9))).unwrap().len(), 1);
        assert_eq!((device.counts(9).0, device.due_reports(9)[0].row.objects), (9, 0));
        assert_eq!(ask(device.reopened().index.check(container("c"), at(9))), Ok(false));
    }
}

#[test]
fn an_index_of_version_1_takes_ranges() {
    let device = Device::copy_of(&fixture("v1-jobs"));
    assert_eq!(device.put("c", 4, None), Ok(true));
    device.merge_ranges(vec![shard(5, 0, Found, 1)], PEER).unwrap();
    let device = crate::migration::migrated(device.after_crash());
    assert_eq!(device.ranges(), [shard(5, 0, Found, 1)]);
}

#[test]
#[ignore = "makes the fixture of a new format version, to be renamed from v0-shards"]
fn write_fixture() {
    save(&cleaving_shard(), "v0-shards");
}
