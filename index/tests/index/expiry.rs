use std::collections::BTreeMap;

use proptest::prelude::*;
use spinetail_index::{Expiry, ObjectRow, Rejection};

use crate::device::*;

#[test]
fn a_row_leaves_at_its_deadline_and_a_later_post_brings_it_back() {
    let device = Device::with_container();
    device.merge(1, [("o", expiring(upload(1, 4), 10)), ("stays", upload(1, 5))]);
    assert_eq!([device.counts(9), device.counts(10)], [(2, 9), (1, 5)]);
    assert_eq!(device.list(10, query("")), ["stays"]);
    device.merge(11, [("o", ObjectRow { meta_at: at(11), expiry: Expiry::Never, ..upload(1, 4) })]);
    assert_eq!((device.counts(12), device.list(12, query("")).len()), ((2, 9), 2));
}

#[test]
fn rows_that_a_fast_clock_has_swept_are_listed_again_once_it_is_set_back() {
    let device = Device::with_container();
    let many = (0..300).map(|number| (format!("m{number}"), expiring(upload(1, 1), 21)));
    device.merge(1, many);
    let others = [("expired", expiring(upload(1, 1), 20)), ("gone", ObjectRow::tombstone(at(21)))];
    device.merge(1, others);
    let sweep = |secs| ask(device.index.sweep(at(secs))).unwrap();
    assert_eq!([sweep(50), sweep(20)], [301, 0]);
    assert_eq!((device.counts(20).0, device.list(20, query("")).len()), (300, 300));
    assert_eq!(sweep(21), 300);
}

#[test]
fn a_container_of_expired_rows_can_be_deleted() {
    let device = Device::with_container();
    device.merge(1, [("o", expiring(upload(1, 4), 10))]);
    assert_eq!([device.delete(9), device.delete(10)], [Err(Rejection::NotEmpty), Ok(true)]);
}

#[test]
fn a_deadline_alone_makes_a_report_due() {
    let device = Device::with_container();
    device.merge(1, [("a", expiring(upload(1, 4), 10)), ("b", expiring(upload(1, 5), 20))]);
    for (now, expected) in [(2, &[9][..]), (9, &[]), (10, &[5]), (19, &[]), (25, &[0]), (99, &[])] {
        let reports = device.due_reports(now);
        assert_eq!(Vec::from_iter(reports.iter().map(|report| report.row.bytes)), expected);
        ask(device.index.mark_reported(reports, at(now))).unwrap();
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(16))]

    /// Each step has its own clock, so time also runs backwards.
    #[test]
    fn counts_equal_the_listing_at_any_second(
        steps in prop::collection::vec((0..6u8, 0..12u64, 0..12u64, 0..12u64), 40),
    ) {
        let device = Device::with_container();
        let mut model = BTreeMap::new();
        for ((name, deadline, written, read), size) in steps.into_iter().zip(1..) {
            let (row, gone_at) = match deadline {
                10 => (ObjectRow::tombstone(at(size)), 0),
                11 => (upload(size, size), u64::MAX),
                _ => (expiring(upload(size, size), deadline), deadline),
            };
            device.merge(written, [(name.to_string(), row)]);
            model.insert(name.to_string(), (size, gone_at));
            let live = model.iter().filter(|(_, (_, gone_at))| *gone_at > read);
            let (names, sizes): (Vec<_>, Vec<u64>) = live.map(|(name, row)| (name.clone(), row.0)).unzip();
            prop_assert_eq!(device.counts(read), (names.len() as u64, sizes.iter().sum()));
            prop_assert_eq!(device.list(read, query("")), names);
        }
    }
}
