use std::time::Duration;

use spinetail_index::{
    Address, ContainerRow, Cutoffs, FeedEntry, FeedRow, Rejection, Replica, ReplicaState, Review,
    Totals,
};
use spinetail_protocol::PolicyIndex;
use spinetail_protocol::constraints::Tier;

use crate::device::*;

fn account() -> Address {
    address(Tier::Account, "a")
}

fn put(device: &Device, secs: u64) -> Result<bool, Rejection> {
    ask(device.index.put_account(account(), new_listing("", secs, 0), metadata(&[]), at(secs)))
}

fn report(device: &Device, name: &str, row: ContainerRow, force: bool) -> Result<(), Rejection> {
    ask(device.index.merge_container(account(), None, (name.into(), row), force, at(1)))
}

fn row(put_secs: u64, deleted_secs: u64, objects: u64, policy: u32) -> ContainerRow {
    let put_at = at(put_secs);
    let deleted_at = at(deleted_secs);
    let policy = PolicyIndex(policy);
    ContainerRow { put_at, deleted_at, objects, bytes: 10 * objects, policy }
}

fn cutoffs() -> Cutoffs {
    Cutoffs { now: at(20), reclaim_age: Duration::from_secs(100) }
}

fn replica(device: &Device) -> Replica {
    let Ok(Review::Replicate(replica)) = ask(device.index.review(account(), cutoffs())) else {
        panic!("the account is gone");
    };
    *replica
}

#[test]
fn totals_follow_the_rows_by_policy() {
    let device = Device::new();
    assert_eq!([put(&device, 1), put(&device, 2)], [Ok(true), Ok(false)]);
    for (name, row) in [
        ("moved", row(5, 0, 9, 0)),
        ("moved", row(4, 0, 2, 1)),
        ("gone", row(1, 3, 0, 0)),
        ("gone", row(2, 0, 0, 0)),
        ("not empty", row(1, 3, 1, 1)),
    ] {
        report(&device, name, row, false).unwrap();
    }
    let listed =
        device.index.list_containers(account(), query(""), at(9), vec![], |names, entry| {
            names.push(label(entry))
        });
    let (summary, names) = ask(listed).unwrap().unwrap();
    assert_eq!(names, ["moved", "not empty"]);
    let second = Totals { containers: 2, objects: 3, bytes: 30 };
    assert_eq!(summary.by_policy, [(PolicyIndex(0), Totals::default()), (PolicyIndex(1), second)]);
    assert_eq!((summary.containers, summary.standing.objects), (2, 3));
}

#[test]
fn a_deleted_account_stays_deleted_and_hears_only_the_updater() {
    let device = Device::new();
    put(&device, 1).unwrap();
    report(&device, "c", row(1, 0, 1, 0), false).unwrap();
    assert_eq!(ask(device.index.delete_account(account(), at(2), at(2))), Ok(()));
    assert_eq!(put(&device, 3), Err(Rejection::AccountDeleted));
    assert_eq!(report(&device, "c", row(1, 0, 5, 0), false), Err(Rejection::Missing));
    assert_eq!(report(&device, "c", row(1, 0, 7, 0), true), Ok(()));
    let summary = device.summary(account(), 4);
    assert_eq!((summary.is_deleted, summary.standing.objects), (true, 7));
    assert_eq!(device.due_reports(4), []);
}

#[test]
fn only_a_later_put_on_another_replica_undoes_a_deletion() {
    let device = Device::new();
    put(&device, 1).unwrap();
    ask(device.index.delete_account(account(), at(5), at(5))).unwrap();
    for (put_secs, is_deleted) in [(4, true), (5, true), (10, false)] {
        let peer = ReplicaState { put_at: at(put_secs), ..ReplicaState::default() };
        ask(device.index.merge_peer_state(account(), peer, cutoffs())).unwrap();
        assert_eq!(device.summary(account(), 20).is_deleted, is_deleted, "{put_secs}");
    }
}

#[test]
fn a_row_enters_the_feed_again_for_a_stale_peer_but_not_for_an_echo() {
    let device = Device::new();
    put(&device, 1).unwrap();
    let enters_feed = |objects, counted_secs: Option<u64>| {
        let before = replica(&device).state.last_sequence;
        let row = FeedRow::Container(row(1, 0, objects, 0), counted_secs.map(at));
        let page = vec![FeedEntry { sequence: 1, name: "c".into(), row }];
        ask(device.index.merge_feed(account(), None, page, at(20))).unwrap();
        replica(&device).state.last_sequence > before
    };
    assert!(enters_feed(5, Some(3)));
    assert!(!enters_feed(5, None) && !enters_feed(5, Some(1)));
    assert!(enters_feed(7, Some(2)));
    assert_eq!(device.summary(account(), 20).standing.objects, 5);
    assert_eq!(ask(device.index.check(account(), at(20))), Ok(false));
    assert!(enters_feed(7, None));
}
