//! A stored index with what deletion, zones and container sync keep in it.

use spinetail_index::{ContainerPut, Deletion, NewListing, Rejection, SyncPoint, SyncProgress};
use spinetail_protocol::Timestamp;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::header::SYNC_TO;

use crate::device::*;
use crate::durability::{fixture, save};
use crate::migration::migrated;

const ITEM: (&str, &str) = ("X-Account-Meta-Colour", "teal");

fn progress() -> SyncProgress {
    SyncProgress { shared: 9, covered: 8, failed: vec![1..2, 4..6], retried: 1 }
}

fn populated() -> Device {
    let device = Device::with_container();
    let index = &device.index;
    let account = address(Tier::Account, "a");
    device.merge(2, [("retired", upload(2, 5))]);
    ask(index.retire(container("c"), new_listing("c", 1, 0), at(3), at(3))).expect("a retirement");

    let listing = new_listing("s", 1, 0);
    let metadata = metadata(&[(SYNC_TO, "there")]);
    let put = ContainerPut { listing, policy_is_explicit: false, metadata };
    ask(index.put_container(container("s"), put, at(3))).expect("a container");
    let mut source =
        ask(index.sync_source(container("s"), at(3))).ok().flatten().expect("a target");
    source.progress = progress();
    assert_eq!(ask(index.save_sync_progress(&source, at(3))), Ok(true));
    let point = SyncPoint { id: "east".into(), sequence: 7 };
    ask(index.advance((container("s"), Timestamp::ZERO), point, at(3))).expect("a point");
    ask(index.announce_all_to(Tier::Container, "east".into(), at(3))).expect("an audience");
    let changes = ask(index.unannounced_changes(0, at(3))).expect("news");
    ask(index.mark_announced(changes, at(3))).expect("a mark");

    let none = crate::device::metadata(&[]);
    ask(index.put_account(account, new_listing("", 1, 0), none, at(4))).expect("an account");
    ask(index.delete_account(account, Deletion { at: at(4), is_zoned: true }, at(4)))
        .expect("a deletion");
    ask(index.begin_reaping(account, at(4), at(5))).expect("a reaping");

    let held = address(Tier::Account, "b");
    let own = crate::device::metadata(&[ITEM]);
    let listing = NewListing { account: "b".into(), ..new_listing("", 1, 0) };
    ask(index.put_account(held, listing, own, at(4))).expect("an account");
    ask(index.delete_account(held, Deletion { at: at(4), is_zoned: false }, at(4)))
        .expect("a deletion");
    ask(index.hold(held, at(5))).expect("a hold");
    device.reopened()
}

#[test]
fn every_version_opens_with_all_that_jobs_keep() {
    every_version().iter().for_each(assert_kept_by_jobs);
}

fn every_version() -> [Device; 3] {
    let open = |name| Device::copy_of(&fixture(name));
    [open("v1-jobs"), migrated(open("v1-jobs")), open("v2-jobs")]
}

fn assert_kept_by_jobs(device: &Device) {
    let index = &device.index;
    let now = at(9);
    let [retired] = &ask(index.retired_instances("", now)).unwrap()[..] else { panic!() };
    assert_eq!((&*retired.container, retired.at, retired.rows, retired.bytes), ("c", at(3), 1, 5));
    let deleted = ask(index.deleted_accounts("", now)).unwrap();
    let deleted = deleted.iter().find(|it| &*it.account == "a").unwrap();
    assert_eq!((&*deleted.account, deleted.at, deleted.reaping_has_begun), ("a", at(4), true));
    assert!(
        ask(index.state(address(Tier::Account, "a"), now)).unwrap().history.witnessed_deletion()
    );
    assert_eq!(ask(index.sync_source(container("s"), now)).unwrap().unwrap().progress, progress());
    assert_eq!(ask(index.state(container("s"), now)).unwrap().feeds["east"], 7);

    ask(index.announce_all_to(Tier::Container, "east".into(), now)).unwrap();
    let changes = ask(index.unannounced_changes(0, now)).unwrap();
    assert_eq!(Vec::from_iter(changes.iter().map(|it| it.address.tier)), [Tier::Account; 2]);
}

#[test]
fn every_version_opens_with_an_account_that_is_held_for_undeletion() {
    let held = address(Tier::Account, "b");
    for device in every_version() {
        let reaping = ask(device.index.begin_reaping(held, at(4), at(9)));
        assert_eq!(reaping.err(), Some(Rejection::Superseded));
        let state = ask(device.index.undelete(held, at(9), at(9))).unwrap();
        assert_eq!(state.history.metadata.get(ITEM.0).map(|(value, _)| &**value), Some(ITEM.1));
    }
}

#[test]
#[ignore = "makes the fixture of a new format version, to be renamed from v0-jobs"]
fn write_fixture() {
    save(&populated(), "v0-jobs");
}
