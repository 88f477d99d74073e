//! What a successor gets of the rows that a replica has filed under the retired instance.

use spinetail_index::ObjectRow;
use spinetail_protocol::PolicyIndex;

use crate::device::*;

/// The container is purged at second 10.
fn retire(device: &Device, now_secs: u64) {
    let listing = new_listing("c", 1, 0);
    ask(device.index.retire(container("c"), listing, at(10), at(now_secs))).expect("a retirement");
}

#[test]
fn a_row_that_is_handed_over_leaves_nothing_that_could_strike_it() {
    let device = Device::with_container();
    retire(&device, 10);
    device.merge(30, [("o", upload(30, 1))]);
    device.put("c", 20, None).unwrap();
    let retired = device.index.retired(container("c"), at(10)).unwrap();
    ask(retired.move_to_successor(PolicyIndex(0), vec!["o".into()], at(40))).unwrap();
    assert_eq!(device.list(40, query("")), ["o"]);
    assert_eq!(ask(retired.feed(0, 10, at(40))), Ok(Vec::new()));
}

#[test]
fn a_successor_hears_of_deletions_and_deadlines_that_came_before_it() {
    for has_missed_the_purge in [false, true] {
        let device = Device::with_container();
        if !has_missed_the_purge {
            retire(&device, 10);
        }
        let deleted = ObjectRow::tombstone(at(30));
        let replaced = expiring(upload(30, 1), 50);
        device.merge(30, [("deleted", deleted), ("replaced", replaced)]);
        retire(&device, 35);
        device.put("c", 20, None).unwrap();
        device.merge(40, ["deleted", "kept", "replaced"].map(|name| (name, upload(25, 1))));
        assert_eq!(device.list(49, query("")), ["kept", "replaced"]);
        assert_eq!(device.list(50, query("")), ["kept"]);
    }
}
