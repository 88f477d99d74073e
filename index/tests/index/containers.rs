use futures::future::join_all;
use spinetail_index::{MAX_NAME_BYTES, ObjectRow, Rejection};
use spinetail_protocol::{Headers, PolicyIndex};
use spinetail_runtime::block_on;

use crate::device::*;

#[test]
fn a_container_is_deleted_only_when_empty_and_revived_only_by_a_newer_put() {
    let device = Device::with_container();
    device.merge(2, [("o", upload(2, 5))]);
    assert_eq!(device.delete(3), Err(Rejection::NotEmpty));
    device.merge(4, [("o", ObjectRow::tombstone(at(4)))]);
    assert_eq!(device.delete(1), Err(Rejection::Superseded));
    assert_eq!([device.delete(6), device.delete(7)], [Ok(true), Ok(false)]);
    assert_eq!(device.post(8, &[]), Err(Rejection::Missing));
    assert_eq!(device.put("c", 5, None), Err(Rejection::Superseded));
    assert_eq!([device.put("c", 9, None), device.put("c", 10, None)], [Ok(true), Ok(false)]);
    assert_eq!(device.summary(container("c"), 10).status_changed_at, at(9));
}

#[test]
fn the_policy_changes_only_while_the_container_is_deleted() {
    let device = Device::with_container();
    assert_eq!(device.put("c", 2, Some(1)), Err(Rejection::OtherPolicy(PolicyIndex(0))));
    assert_eq!([device.delete(3), device.put("c", 4, Some(1))], [Ok(true), Ok(true)]);
    device.merge(5, [("misplaced", upload(5, 5))]);
    assert_eq!((device.counts(5), device.list(5, query(""))), ((0, 0), vec![]));
    assert_eq!(device.delete(6), Err(Rejection::NotEmpty));
}

#[test]
fn metadata_merges_by_time_within_its_limits() {
    let device = Device::with_container();
    let [a, b, c] = ["X-Container-Meta-A", "X-Container-Meta-B", "X-Container-Meta-C"];
    let stored = || device.summary(container("c"), 9).metadata;
    device.post(3, &[(a, "new")]).unwrap();
    device.post(2, &[(a, "old"), (b, "b")]).unwrap();
    assert_eq!(device.post(4, &[(a, "x"), (c, "c")]), Err(Rejection::TooManyMetadataItems(2)));
    assert_eq!(device.post(4, &[(a, "\0")]), Err(Rejection::MetadataNotText));
    device.post(5, &[(b, ""), (c, "c")]).unwrap();
    assert_eq!(stored(), Headers::new().with(a, "new").with(c, "c"));
    device.delete(6).unwrap();
    assert_eq!(stored(), Headers::new());
}

#[test]
fn rows_need_a_container_and_a_name_that_fits() {
    let device = Device::new();
    let merge = |new, len| {
        let rows = vec![(PolicyIndex(u32::MAX), "n".repeat(len), upload(1, 1))];
        ask(device.index.merge_objects(container("c"), new, rows, at(1)))
    };
    assert_eq!(merge(None, 1), Err(Rejection::Missing));
    assert_eq!(merge(Some(new_listing("c", 1, u32::MAX)), MAX_NAME_BYTES), Ok(()));
    assert_eq!(merge(None, MAX_NAME_BYTES + 1), Err(Rejection::NameTooLong));
    assert_eq!(device.counts(1), (1, 1));
}

#[test]
fn concurrent_writes_all_count_and_a_rejection_spoils_no_other() {
    let device = Device::with_container();
    let writes = (0..200).map(|n| {
        let rows = vec![(PolicyIndex(0), format!("o{}", n % 50), upload(n + 1, 3))];
        device.index.merge_objects(
            container(if n == 77 { "absent" } else { "c" }),
            None,
            rows,
            at(1),
        )
    });
    let failures = block_on(join_all(writes)).into_iter().filter(Result::is_err).count();
    assert_eq!((failures, device.counts(1)), (1, (50, 150)));
}

#[test]
fn every_changed_container_is_due_until_its_account_has_heard() {
    let device = Device::with_container();
    let creations = (0..300).map(|n| format!("c{n}")).map(|name| {
        device.index.merge_objects(container(&name), Some(new_listing(&name, 1, 0)), vec![], at(1))
    });
    assert!(block_on(join_all(creations)).iter().all(Result::is_ok));
    let reports = device.due_reports(1);
    assert_eq!(reports.len(), 301);

    device.merge(2, [("after the report was read", upload(2, 5))]);
    ask(device.index.mark_reported(reports, at(2))).unwrap();
    let reports = device.due_reports(2);
    assert_eq!(Vec::from_iter(reports.iter().map(|r| (&*r.container, r.row.bytes))), [("c", 5)]);
}
