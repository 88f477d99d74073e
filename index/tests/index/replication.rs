use std::time::Duration;

use spinetail_index::{Cutoffs, FeedEntry, ObjectRow, Replica, Review};
use spinetail_protocol::Timestamp;
use spinetail_protocol::constraints::Tier;

use crate::device::*;

fn cutoffs(now_secs: u64) -> Cutoffs {
    Cutoffs { now: at(now_secs), reclaim_age: Duration::from_secs(100) }
}

fn replica(device: &Device, now_secs: u64) -> Replica {
    match ask(device.index.review(container("c"), cutoffs(now_secs))) {
        Ok(Review::Replicate(replica)) => *replica,
        other => panic!("{other:?}"),
    }
}

fn feed(device: &Device, after: u64, max_rows: usize) -> Vec<FeedEntry> {
    let id = replica(device, 1).id;
    ask(device.index.feed((container("c"), id), after, max_rows, Timestamp::ZERO)).expect("a page")
}

fn names(page: &[FeedEntry]) -> Vec<&str> {
    page.iter().map(|entry| &*entry.name).collect()
}

#[test]
fn the_feed_has_each_row_at_its_last_change_in_bounded_pages() {
    let device = Device::with_container();
    device.merge(1, ["a", "b", "c"].map(|name| (name, upload(1, 1))));
    device.merge(2, [("a", upload(2, 1)), ("b", upload(1, 1))]);
    let first = feed(&device, 0, 2);
    assert_eq!(names(&first), ["b", "c"]);
    let second = feed(&device, first[1].sequence, 2);
    assert_eq!(names(&second), ["a"]);
    device.merge(
        3,
        ["x", "y", "z"].map(|name| (name, ObjectRow::new(at(3), 1, &"t".repeat(300_000), ""))),
    );
    assert_eq!(names(&feed(&device, second[0].sequence, 1000)), ["x", "y"]);
}

#[test]
fn a_handoff_stays_if_any_write_slipped_in() {
    let device = Device::with_container();
    let writes: [&dyn Fn(); 4] = [
        &|| assert_eq!(device.delete(2), Ok(true)),
        &|| assert_eq!(device.put("c", 3, None), Ok(true)),
        &|| device.merge(4, [("o", upload(4, 1))]),
        &|| device.post(2, &[("X-Container-Meta-Late", "yes")]).unwrap(),
    ];
    for write in writes {
        let seen = replica(&device, 5);
        write();
        assert_eq!(ask(device.index.discard_unchanged(seen, at(5))), Ok(false));
    }
    let device = device.reopened();
    let seen = replica(&device, 5);
    assert_eq!(ask(device.index.discard_unchanged(seen.clone(), at(5))), Ok(true));
    assert_eq!(ask(device.index.summary(container("c"), at(5))), Ok(None));
    assert_eq!(device.put("c", 6, None), Ok(true));
    assert_ne!(replica(&device, 6).id, seen.id);
    assert_eq!((device.list(6, query("")).len(), device.due_reports(6).len()), (0, 1));
}

#[test]
fn sweeping_changes_nothing_that_a_peer_or_a_client_sees() {
    let device = Device::with_container();
    device.merge(1, (0..600).map(|n| (n.to_string(), expiring(upload(1, 1), 10 + n % 2))));
    let before = replica(&device, 10);
    assert_eq!([9, 10, 10].map(|now| ask(device.index.sweep(at(now)))), [Ok(0), Ok(300), Ok(0)]);
    assert_eq!((replica(&device, 10), device.list(10, query("")).len()), (before, 300));
    device.merge(12, [("0", ObjectRow { meta_at: at(12), ..expiring(upload(1, 1), 500) })]);
    assert_eq!(ask(device.index.sweep(at(200))), Ok(300));
    assert_eq!(ask(device.index.reclaim(Tier::Container, cutoffs(200))), Ok(599));
    assert_eq!((device.list(200, query("")), device.counts(200)), (vec!["0".into()], (1, 1)));
    assert_eq!(ask(device.reopened().index.check(container("c"), at(200))), Ok(false));
}

#[test]
fn tombstones_stay_for_the_reclaim_age() {
    let device = Device::with_container();
    device.merge(10, [("o", ObjectRow::tombstone(at(10)))]);
    device.post(10, &[("X-Container-Meta-Gone", ""), ("X-Container-Meta-Kept", "yes")]).unwrap();
    for (now, rows, items) in [(110, 1, 2), (111, 0, 1)] {
        ask(device.index.reclaim(Tier::Container, cutoffs(now))).unwrap();
        assert_eq!(
            (feed(&device, 0, 9).len(), replica(&device, now).state.metadata.len()),
            (rows, items)
        );
    }
    assert_eq!(replica(&device, 111).state.rows_hash, 0);
}

#[test]
fn a_return_to_the_acknowledged_totals_is_reported_after_a_report_that_failed() {
    let device = Device::with_container();
    ask(device.index.mark_reported(device.due_reports(1), at(1))).unwrap();
    device.merge(2, [("o", upload(2, 1))]);
    assert_eq!(device.due_reports(2)[0].row.objects, 1);
    device.merge(3, [("o", ObjectRow::tombstone(at(3)))]);
    assert_eq!(device.due_reports(3)[0].row.objects, 0);
}
