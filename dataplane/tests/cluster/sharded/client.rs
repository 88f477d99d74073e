//! Listings and row updates through the client library.

use super::*;

/// The prefix, the delimiter, and the lower and upper limits.
const QUERIES: [[&str; 4]; 11] = [
    ["", "", "", ""],
    ["", "", "a/3", ""],
    ["", "", "a/2", "c/1"],
    ["", "", "", "c/2"],
    ["c", "", "", ""],
    ["z", "", "", ""],
    ["", "/", "", ""],
    ["", "/", "a/", "c/"],
    ["", "/", "a/1", "c/2"],
    ["a/", "/", "", ""],
    ["", "", "c", "b"],
];

/// The answer to each query, in both directions.
fn answers(zone: &Zone, page_size: usize) -> Vec<Vec<String>> {
    zone.with_client(async |client| {
        let mut answers = Vec::new();
        for [prefix, delimiter, above, below] in QUERIES {
            let list = |marker: &str, end_marker: &str| {
                let options = ListOptions {
                    prefix: prefix.into(),
                    delimiter: delimiter.into(),
                    marker: marker.into(),
                    end_marker: end_marker.into(),
                    page_size: Some(page_size),
                    primary: None,
                };
                container(client, ROOT).list(options).unwrap()
            };
            answers.push(drain(list(above, below)).await.unwrap());
            answers.push(drain(list(below, above).reversed()).await.unwrap());
        }
        answers
    })
}

fn rows_of_root(zone: &Zone) -> Vec<String> {
    let rows = |replica| zone.cluster.request_to(&replica, "GET", ROOT).send().text().to_owned();
    zone.cluster.replicas(ROOT).into_iter().map(rows).collect()
}

#[test]
fn the_client_lists_and_writes_as_if_the_container_were_not_sharded() {
    let zone = Zone::with_objects();
    let unsharded = answers(&zone, 100);
    assert_eq!(unsharded[0], NAMES);
    assert_eq!(unsharded[13], ["é/", "d %", "c/", "b", "a/"]);
    zone.shard_watching(ROOT, || assert_eq!(answers(&zone, 100), unsharded));
    let ranges = zone.ranges(ROOT);
    assert_eq!(Vec::from_iter(ranges.iter().map(|it| &it.bounds.upper)), ["a/3", "c/1", ""]);
    assert_eq!(answers(&zone, 1), unsharded);

    // No sharder runs, so these rows are listed only if they go straight to their shards.
    zone.put("a/c/a/30", "x");
    zone.put("a/c/ü", "x");
    zone.delete("a/c/a/3");
    let listed = zone.list(ROOT).unwrap();
    assert_eq!([&listed[3], &listed[12]], ["a/30", "ü"]);
    assert_eq!(rows_of_root(&zone), [""; 3]);

    let mut lost = ranges[1].clone();
    lost.set_deleted(zone.cluster.timestamp().parse().unwrap());
    zone.with_client(async |client| {
        Replicas::of(client, &listing_name(ROOT)).unwrap().put_ranges(&[lost]).await.all().unwrap()
    });
    let error = zone.list(ROOT).unwrap_err().to_string();
    assert!(error.contains(r#"from "a/3" to "c/1" in "a/c" are in no shard"#), "{error}");
}
