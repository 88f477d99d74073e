//! Roots and shards in every state: imported, exported, and sent whole by stock replicators.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use spinetail_ring::SwiftConf;

use super::*;
use crate::harness::now;

/// What Swift makes of each container on `device`, after the other `actions` of `databases.py`.
fn in_swift(cluster: &Cluster, actions: &[&str], device: &Path) -> BTreeMap<String, Value> {
    let action = |action| program(&format!("databases {action} {{}}"), device);
    let output = run_stock(cluster.swift_dir(), actions.iter().chain(&["describe"]).map(action));
    let lines = output.lines().filter_map(|line| line.strip_prefix("container "));
    let facts = lines.map(|line| serde_json::from_str::<Value>(line).unwrap());
    facts.map(|facts| (facts["name"].as_str().unwrap().into(), facts)).collect()
}

/// A replica's state, its count of objects, and its own rows.
fn served(cluster: &Cluster, name: &str) -> String {
    let reply = on_device(cluster, "d0", "GET", name).send();
    let [state, count] = ["X-Backend-Sharding-State", "X-Container-Object-Count"]
        .map(|header| reply.header(header).unwrap());
    format!("{state} {count} {:?}", Vec::from_iter(reply.text().lines()))
}

/// The status of the listing that a proxy asks for where no shard has the rows yet.
fn filler_status(cluster: &Cluster, name: &str) -> u16 {
    let get = on_device(cluster, "d0", "GET", name).header("X-Backend-Record-Type", "object");
    get.header("X-Backend-Storage-Policy-Index", 0).send().status
}

#[test]
fn every_state_is_imported_and_exported_as_swift_has_it() {
    let (mut cluster, device) = idle_node();
    // Reading a database commits its pending rows, so Swift reads another copy.
    let original = cluster.swift_dir().join("original");
    databases(&cluster, "sharded", &device);
    assert!(Command::new("cp").arg("-a").args([&device, &original]).status().unwrap().success());
    let mut expected = in_swift(&cluster, &[], &original);
    // The sharding began 98 seconds ago.
    cluster.nodes[0].options = "reclaim_age = 90".into();
    cluster.nodes[0].write_confs();
    let output = command(&cluster.nodes[0], "import", 0);
    assert_mentions(&output, &["6 databases with 15 rows", "has been cleaving for longer"]);
    serve(&mut cluster.nodes[0], &LISTINGS, Software::Spinetail);
    for (name, state) in [
        ("a/enabled", r#"unsharded 4 ["o00000", "o00001", "o00002", "o00003"]"#),
        ("a/sharding", r#"sharding 4 ["o00000", "o00001", "o00003", "pending"]"#),
        ("a/sharded", r#"sharded 40 ["o00000"]"#),
        ("a/collapsed", r#"collapsed 2 ["o00000", "o00001"]"#),
        (".shards_a/sharded-0", r#"unsharded 2 ["o00000", "o00001"]"#),
    ] {
        assert_eq!(served(&cluster, name), state, "{name}");
    }
    assert_eq!(["a/sharding", "a/refilled"].map(|name| filler_status(&cluster, name)), [200, 409]);

    let past = now().as_secs() - 5;
    for name in ["a/sharding/expired", ".shards_a/sharded-0/expired"] {
        let put = row(on_device(&cluster, "d0", "PUT", name)).header(EXPIRE_AT, past);
        put.header("X-Timestamp", past - 5).expect(201);
    }
    stop(&mut cluster.nodes[0]);
    assert_mentions(
        &command(&cluster.nodes[0], "export", 0),
        &[
            "with 18 rows exported, 2 deadlines",
            "\"a/refilled\" has not been given all its rows",
            "\"a/sharding\" has been cleaving for longer",
        ],
    );
    let mut exported = in_swift(&cluster, &["verify"], &device);
    let queues = exported.extract_if(.., |name, _| name.starts_with(".expiring_objects/"));
    let queued: String = queues.map(|(_, queue)| queue["rows"].to_string()).collect();
    assert_mentions(&queued, &["-a/sharding/expired", "-a/sharded/expired"]);
    // Swift then cleaves all rows from the frozen database.
    expected.get_mut("a/sharding").unwrap()["rows"] =
        json!([["o00000", "o00001", "o00003", "pending"], []]);
    assert_eq!(exported, expected);
}

#[test]
fn a_range_that_makes_no_sense_is_named() {
    let (cluster, device) = idle_node();
    databases(&cluster, "bad_range", &device);
    assert_mentions(&command(&cluster.nodes[0], "import", 1), &[".shards_a/c-1", "45", "sqlite3"]);
}

#[test]
fn a_database_from_a_stock_replicator_brings_its_ranges_and_drops_no_row() {
    let (mut cluster, device) = idle_node();
    let source = cluster.swift_dir().join("source");
    let salt = SwiftConf::load(cluster.swift_dir()).unwrap().salt;
    databases(&cluster, "sharded", &source);
    serve(&mut cluster.nodes[0], &LISTINGS, Software::Spinetail);
    // A replicator sends only the newest file.
    let send = |name: &str, device_name: &str| {
        let hash = salt.hash(&[name]);
        let mut files = files_below(&source.join(format!("containers/0/{}/{hash}", hash.suffix())));
        files.retain(|file| file.extension().is_some_and(|extension| extension == "db"));
        let newest = files.into_iter().max().unwrap();
        let tmp = device.with_file_name(device_name).join("tmp");
        fs::create_dir_all(&tmp).unwrap();
        fs::copy(&newest, tmp.join("id")).unwrap();
        let call = json!(["complete_rsync", "id", newest.file_name().unwrap().to_str()]);
        let server = cluster.nodes[0].address(Tier::Container);
        let target = format!("/{device_name}/0/{hash}");
        Request::new(server, "REPLICATE", &target).body(call.to_string()).expect(204);
    };
    for name in ["a/sharding", "a/sharded", "a/collapsed", ".shards_a/sharded-0"] {
        send(name, "d0");
    }
    assert_eq!(served(&cluster, "a/sharded"), r#"sharded 40 ["o00000"]"#);
    assert_eq!(served(&cluster, "a/collapsed"), r#"collapsed 2 ["o00000", "o00001"]"#);
    // The frozen rows have stayed behind.
    let statuses = ["a/sharding", ".shards_a/sharded-0"].map(|name| filler_status(&cluster, name));
    assert_eq!(statuses, [409, 200]);

    on_device(&cluster, "d1", "PUT", "a/sharded").expect(201);
    row(on_device(&cluster, "d1", "PUT", "a/sharded/ours")).expect(201);
    send("a/sharded", "d1");
    let reply = on_device(&cluster, "d1", "GET", "a/sharded").expect(200);
    assert_eq!(reply.header("X-Backend-Sharding-State"), Some("sharding"));
    assert_eq!(reply.text(), "o00000\nours\n");
}
