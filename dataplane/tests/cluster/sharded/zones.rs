//! Two zones, which shard one container independently.

use super::*;
use crate::harness::Cluster;

fn start() -> [Zone; 2] {
    let mut clusters = [1, 1].map(Cluster::stopped);
    let names = ["east", "west"];
    let peers = [1, 0].map(|at| format!("{}:{}", names[at], clusters[at].swift_dir().display()));
    for (at, cluster) in clusters.iter_mut().enumerate() {
        cluster.nodes[0].options =
            format!("{}\nzone = {}\npeers = {}", options(), names[at], peers[at]);
        cluster.nodes[0].restart();
    }
    clusters.map(|cluster| Zone { cluster })
}

#[test]
fn zones_follow_shards_and_ask_them_before_a_delete_spreads() {
    let [east, west] = &start();
    let sync = |zones: &[&Zone]| zones.iter().for_each(|zone| assert!(zone.run(&["sync"])));
    east.fill(ROOT, &NAMES);
    east.shard(ROOT);
    sync(&[east, west]);
    assert_eq!(west.list(ROOT).unwrap(), NAMES);
    let metadata = &west.states(ROOT)[0].history.metadata;
    assert!(metadata.is_empty() && west.ranges(ROOT).is_empty(), "{metadata:?}");

    west.put("a/c/0", "x");
    west.shard(ROOT);
    east.delete("a/c/b");
    west.put("a/c/ü", "x");
    sync(&[east, west, east]);
    let listed = east.list(ROOT).unwrap();
    assert_eq!((listed.len(), &*listed[0], &*listed[12]), (13, "0", "ü"));
    assert_eq!(west.list(ROOT).unwrap(), listed);
    assert_eq!([east.data_files(), west.data_files()], [13 * 3; 2], "moved rows delete nothing");

    // The root has heard that its shards are empty, and not that one has a row again.
    listed.iter().for_each(|name| east.delete(&format!("{ROOT}/{name}")));
    assert!(east.run(&["shard"]));
    east.put("a/c/unreported", "kept");
    east.delete_container(ROOT).unwrap();
    sync(&[east, west]);
    for zone in [east, west] {
        assert!(zone.run(&["gc"]));
        assert_eq!(zone.list(ROOT).unwrap(), ["unreported"]);
        assert_eq!(zone.read("a/c/unreported").as_deref(), Some("kept"));
    }

    east.delete("a/c/unreported");
    east.delete_container(ROOT).unwrap();
    sync(&[east, west]);
    for zone in [east, west] {
        assert!(zone.run(&["gc", "update"]));
        assert!(matches!(zone.list(ROOT), Err(Error::NotFound { .. })));
        assert_eq!((zone.data_files(), zone.names(".shards_a")), (0, Some(Vec::new())));
        zone.assert_no_instance_is_left();
    }
}
