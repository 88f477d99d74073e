//! `ls`, `locate` and `inspect`.

use serde_json::Value;

use super::*;

pub(super) fn ls_crosses_shards(zone: &Zone) {
    assert_eq!(Vec::from_iter(zone.succeed("ls a/c").lines()), NAMES);
    let folders = zone.succeed("ls a/c --reverse --delimiter / --marker d --end-marker a/0");
    assert_eq!(folders, "c/\nb\na/\n");
}

pub(super) fn locate_shows_the_shards(zone: &Zone) {
    let ranges = zone.ranges(ROOT);
    let locate = |name| -> Value {
        serde_json::from_str(&zone.succeed(&format!("locate {name} --json"))).unwrap()
    };
    let shards = |found: &Value| -> Vec<String> {
        let shards = found["shards"].as_array().unwrap().iter();
        shards.map(|shard| shard["name"].as_str().unwrap().into()).collect()
    };
    let root = locate(ROOT);
    assert_eq!(root["placements"][0]["replicas"][0]["sharding_state"], "sharded");
    assert_eq!(shards(&root), Vec::from_iter(ranges.iter().map(|range| range.name.clone())));
    assert_eq!(root["shards"][0]["replicas"][0]["objects"], 4);
    assert_eq!(shards(&locate("a/c/b")), [ranges[1].name.clone()]);

    let row = format!("{}/b0", ranges[1].name);
    let replica = &zone.cluster.replicas(&ranges[1].name)[0];
    let put = zone.cluster.request_to(replica, "PUT", &row).header("X-Size", 1);
    put.header("X-Etag", "e").header("X-Content-Type", "a/b").expect(201);
    let output = zone.command("locate a/c", "");
    assert_eq!(output.status.code(), Some(3), "one replica of a shard has another row");
    assert!(String::from_utf8(output.stdout).unwrap().contains("differs"));
    zone.cluster.request_to(replica, "DELETE", &row).expect(204);
}

pub(super) fn inspect_shows_ranges_and_roots(zone: &Zone) {
    let inspect = |name: &str| -> Vec<Value> {
        let device = zone.cluster.nodes[0].devices.join(&zone.cluster.replicas(name)[1].device);
        let lines = zone.succeed(&format!("inspect {} --name {name} --json", device.display()));
        lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    };
    let root = inspect(ROOT);
    assert_eq!((&root[0]["sharding_state"], &root[0]["shards"]), (&"sharded".into(), &3.into()));
    let kinds = Vec::from_iter(root[1..].iter().map(|line| &line["kind"]));
    assert_eq!(kinds, ["shard_range"; 4], "its own range and those of its shards, and no rows");
    assert_eq!(inspect(&zone.ranges(ROOT)[0].name)[0]["root"], ROOT);
}
