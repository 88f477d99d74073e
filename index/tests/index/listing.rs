use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use spinetail_index::{Entry, ObjectRow};
use spinetail_protocol::PolicyIndex;
use spinetail_protocol::listing::Query;

use crate::device::*;

#[test]
fn queries_select_what_swift_selects() {
    let device = Device::with_container();
    let names = ["\0hidden", "a", "a-b", "a/", "a/b", "a/b/c", "a/c/", "b", "é/x", "ê"];
    device.merge(1, names.map(|name| (name, upload(1, 1))));
    device
        .merge(1, [("dead/x", ObjectRow::tombstone(at(1))), ("old/x", expiring(upload(1, 1), 2))]);
    for (asked, expected) in [
        ("", "a a-b a/ a/b a/b/c a/c/ b é/x ê"),
        ("limit=0", ""),
        ("limit=2&marker=a", "a-b a/"),
        ("marker=a/b&end_marker=b", "a/b/c a/c/"),
        ("marker=b&end_marker=a", ""),
        ("reverse=1&marker=b&end_marker=a/b", "a/c/ a/b/c"),
        ("reverse=1&prefix=a/&limit=3", "a/c/ a/b/c a/b"),
        ("prefix=é", "é/x"),
        ("prefix=a/&marker=a", "a/ a/b a/b/c a/c/"),
        ("delimiter=/", "a a-b [a/] b [é/] ê"),
        ("delimiter=/&limit=3", "a a-b [a/]"),
        ("delimiter=/&marker=a/", "b [é/] ê"),
        ("delimiter=/&marker=a/b&end_marker=c", "[a/] b"),
        ("delimiter=/&reverse=1", "ê [é/] b [a/] a-b a"),
        ("delimiter=/&prefix=a/", "a/ a/b [a/b/] [a/c/]"),
        ("delimiter=/b&prefix=a", "a a-b a/ [a/b] a/c/"),
        ("path=a", "a/b a/c/"),
        ("path=", "a a-b a/ b ê"),
    ] {
        assert_eq!(device.list(2, query(asked)).join(" "), expected, "{asked}");
    }
    assert_eq!(device.list(2, Query { allow_reserved: true, ..query("limit=1") }), ["\0hidden"]);
    let beyond_any_key = "a".repeat(4000);
    assert_eq!(device.list(2, query(&format!("marker={beyond_any_key}&limit=1"))), ["b"]);
    assert_eq!(
        device.list(2, query(&format!("marker={beyond_any_key}&limit=1&reverse=1"))),
        ["a/c/"]
    );
}

#[test]
fn neighbouring_listings_do_not_leak_into_each_other() {
    let device = Device::new();
    for name in ["before", "c", "after"] {
        let rows =
            (0..3).map(|policy| (PolicyIndex(policy), format!("{name}{policy}"), upload(1, 1)));
        let new = Some(new_listing(name, 1, 1));
        ask(device.index.merge_objects(container(name), new, rows.collect(), at(1))).unwrap();
    }
    assert_eq!([device.list(1, query("")), device.list(1, query("reverse=1"))], [["c1"], ["c1"]]);
}

#[test]
fn a_listing_under_way_holds_up_no_write_and_the_next_sees_that_write() {
    let device = Device::with_container();
    device.merge(1, [("a", upload(1, 1))]);
    let (begin, has_begun) = mpsc::channel();
    let (resume, is_resumed) = mpsc::channel::<()>();
    let stall = move |names: &mut Vec<String>, entry: Entry<ObjectRow<&str>>| {
        names.push(label(entry));
        begin.send(()).unwrap();
        is_resumed.recv_timeout(Duration::from_secs(60)).expect("the write has returned");
    };
    thread::scope(|scope| {
        let listing = scope.spawn(|| {
            ask(device.index.list_objects(container("c"), None, query(""), at(1), vec![], stall))
        });
        has_begun.recv().unwrap();
        for (name, expected) in [("b", "a b"), ("c", "a b c")] {
            device.merge(1, [(name, upload(1, 1))]);
            assert_eq!(device.list(1, query("")).join(" "), expected);
        }
        resume.send(()).unwrap();
        let (summary, names) = listing.join().unwrap().unwrap().unwrap();
        assert_eq!((summary.standing.objects, names.concat().as_str()), (1, "a"));
    });
}
