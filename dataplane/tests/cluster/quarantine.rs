//! The guard against quarantining most of a device, and `spinetail quarantine`.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use spinetail_ec::Codec;
use spinetail_protocol::constraints::Tier;

use crate::harness::{Cluster, Request, Software, UNTHROTTLED, files_below, noise, now};
use crate::salt::{assert_says, edit_swift_conf, request_on, tool, use_packed_engine};

const RESTORE: [&str; 2] = ["quarantine", "restore"];

fn object_server(is_packed: bool) -> Cluster {
    let mut cluster = Cluster::stopped(1);
    if is_packed {
        use_packed_engine(&cluster);
    }
    cluster.nodes[0].options = UNTHROTTLED.into();
    cluster.nodes[0].serve_objects_with(Software::Spinetail);
    cluster
}

/// Overwrites `old` wherever the files below `directory` have it.
fn replace_bytes(directory: &Path, old: &[u8], new: &[u8]) {
    for path in files_below(directory) {
        let bytes = fs::read(&path).unwrap();
        let file = fs::File::options().write(true).open(&path).unwrap();
        for (offset, _) in bytes.windows(old.len()).enumerate().filter(|(_, it)| *it == old) {
            file.write_all_at(new, offset as u64).unwrap();
        }
    }
}

/// Has 40 damaged objects on d0, and one on d5.
fn mostly_damaged(is_packed: bool) -> Cluster {
    let mut cluster = object_server(is_packed);
    for number in 0..40 {
        request_on(&cluster, "d0", "PUT", &format!("a/c/{number}")).body("sound bytes").expect(201);
    }
    request_on(&cluster, "d5", "PUT", "a/c/lone").body("sound bytes").expect(201);
    // Until its volume is sealed, a packed log would mend its last block by writing it again.
    cluster.nodes[0].restart();
    for device in ["d0", "d5"] {
        request_on(&cluster, device, "HEAD", "a/c/none").expect(404);
    }
    for directory in ["d0", "d5"].map(|name| cluster.nodes[0].devices.join(name)) {
        replace_bytes(
            &directory.join(if is_packed { "packed" } else { "objects" }),
            b"sound b",
            b"wrong b",
        );
    }
    cluster
}

fn count_quarantined(cluster: &Cluster, device: &str) -> usize {
    files_below(&cluster.nodes[0].devices.join(device).join("quarantined")).len()
}

#[test]
fn a_scrub_that_finds_mostly_damage_stops_until_the_operator_accepts_it() {
    for is_packed in [false, true] {
        let cluster = mostly_damaged(is_packed);
        let node = &cluster.nodes[0];
        assert_eq!([node.run("audit"), node.run("audit")], [1, 1]);
        // Three more may have been under way.
        assert!((10..=13).contains(&count_quarantined(&cluster, "d0")));
        assert_eq!(count_quarantined(&cluster, "d5"), 1);
        assert_says(&cluster, &["status"], 3, "device d0 is damaged: the scrub has stopped");
        let metrics = Request::new(node.address(Tier::Object), "GET", "/metrics").expect(200).body;
        let metrics = String::from_utf8(metrics).unwrap();
        assert_eq!(metrics.matches("state=\"damaged\"} 1").count(), 1);

        assert_says(&cluster, &["resume", "--accept-damage", "d0"], 0, "in service");
        assert_eq!((node.run("audit"), count_quarantined(&cluster, "d0")), (0, 40));
        assert_says(&cluster, &RESTORE, 1, "\n41 damaged\n");
    }
}

#[test]
fn replication_and_the_updater_stop_too() {
    let cluster = mostly_damaged(false);
    let node = &cluster.nodes[0];
    let pendings = node.devices.join("d1/async_pending/000");
    fs::create_dir_all(&pendings).unwrap();
    for number in 0..40 {
        fs::write(pendings.join(format!("{number:029}000-0000000001.00000")), "junk").unwrap();
    }
    assert_eq!([node.run("replicate"), node.run("update")], [1, 1]);
    assert_says(&cluster, &["status"], 3, "device d0 is damaged: replication has stopped");
    assert_says(&cluster, &["status"], 3, "device d1 is damaged: the object updater has stopped");
    assert!(count_quarantined(&cluster, "d0") < 40);
    assert_eq!(count_quarantined(&cluster, "d1"), 10);
}

/// Has the scrub quarantine all objects under a wrong salt, which is then put right.
fn quarantine_all(cluster: &mut Cluster) {
    edit_swift_conf(cluster, "= spinetail-dev", "= mistaken");
    cluster.nodes[0].options = format!("{UNTHROTTLED}\nsalt_check = false");
    cluster.nodes[0].restart();
    assert_eq!(cluster.nodes[0].run("audit"), 0);
    edit_swift_conf(cluster, "= mistaken", "= spinetail-dev");
    cluster.nodes[0].options = UNTHROTTLED.into();
    cluster.nodes[0].restart();
}

#[test]
fn what_a_wrong_salt_has_quarantined_comes_back_with_its_posts() {
    for (is_packed, is_running) in [(false, true), (true, true), (false, false), (true, false)] {
        let mut cluster = object_server(is_packed);
        let objects = [("a/c/empty", 0), ("a/c/small", 100), ("a/c/large", 2_500_000)];
        for (name, length) in objects {
            let deadline = now().as_secs() + 3600;
            cluster.upload(name, noise(length)).header("X-Delete-At", deadline).expect(201);
            cluster.request("POST", name).header("X-Object-Meta-Color", "blue").expect(202);
        }
        quarantine_all(&mut cluster);
        assert_says(&cluster, &["quarantine", "list"], 0, "a/c/large");
        assert_says(&cluster, &["quarantine", "list", "--json"], 0, "\"bytes\":2500000");
        assert_says(&cluster, &["quarantine", "restore", "--dry-run"], 0, "\n3 can be restored\n");
        cluster.request("GET", "a/c/small").expect(404);

        if !is_running {
            cluster.nodes[0].kill();
        }
        assert_says(
            &cluster,
            &["quarantine", "restore", "--object", "a/c/small"],
            0,
            "\n1 restored",
        );
        assert_says(&cluster, &RESTORE, 0, "\n2 restored\n");
        cluster.nodes[0].restart();
        assert_eq!(cluster.nodes[0].run("audit"), 0);
        for (name, length) in objects {
            let reply = cluster.request("GET", name).expect(200);
            assert!(reply.body == noise(length), "{name}");
            assert_eq!(reply.header("X-Object-Meta-Color"), Some("blue"));
            assert_eq!(reply.header("X-Delete-At"), None);
        }
        assert_says(&cluster, &["quarantine", "list"], 0, "0 objects in quarantine");
    }
}

#[test]
fn nothing_comes_back_that_is_damaged_replaced_or_may_have_been_deleted() {
    for is_packed in [false, true] {
        let mut cluster = object_server(is_packed);
        let names = ["rotten", "replaced", "deleted", "deleted-on-peer", "long-away"];
        let long_ago = now().as_secs() - 100 * 86_400;
        for name in names {
            let put = cluster.upload(&format!("a/c/{name}"), format!("content of {name}"));
            put.header("X-Timestamp", long_ago).expect(201);
        }
        quarantine_all(&mut cluster);
        let quarantine = |name: &str| {
            cluster.nodes[0].devices.join(first_device(&cluster, name)).join("quarantined/objects")
        };
        replace_bytes(&quarantine("rotten"), b"content of rotten", b"CONTENT");
        cluster.upload("a/c/replaced", "newer").expect(201);
        cluster.request("DELETE", "a/c/deleted").expect(404);
        let peer = &cluster.replicas("a/c/deleted-on-peer")[1];
        cluster.request_to(peer, "DELETE", "a/c/deleted-on-peer").expect(404);
        let restore = |name: &str, more: &[&str]| {
            tool(&cluster, &[&RESTORE[..], &["--object", &format!("a/c/{name}")], more].concat())
        };
        for (name, code, reason) in [
            ("rotten", 1, "damaged: its content does not match its ETag"),
            ("replaced", 0, "superseded: this device has"),
            ("deleted", 0, "superseded: this device has"),
            ("deleted-on-peer", 0, "superseded: another device has its tombstone"),
        ] {
            let (found, said) = restore(name, &["--even-if-deleted"]);
            assert!(found == code && said.contains(reason), "{name}: {found}: {said}");
        }
        let weeks_ago = SystemTime::now() - Duration::from_secs(20 * 86_400);
        fs::File::open(quarantine("long-away")).unwrap().set_modified(weeks_ago).unwrap();
        let (code, said) = restore("long-away", &[]);
        assert!(code == 1 && said.contains("away for over half of reclaim_age"), "{said}");
        let statuses =
            || names.map(|it| cluster.request("GET", &format!("a/c/{it}")).send().status);
        assert_eq!(statuses(), [404, 200, 404, 404, 404]);
        assert_eq!(cluster.request("GET", "a/c/replaced").expect(200).body, b"newer");

        assert_eq!(restore("long-away", &["--even-if-deleted"]).0, 0);
        assert_eq!(statuses(), [404, 200, 404, 404, 200]);
    }
}

#[test]
fn a_node_with_everything_in_quarantine_still_refuses_a_wrong_salt() {
    let mut cluster = object_server(false);
    cluster.upload("a/c/o", "text").expect(201);
    quarantine_all(&mut cluster);
    edit_swift_conf(&cluster, "= spinetail-dev", "= mistaken");
    assert_says(&cluster, &["check"], 1, "does not fit 1 of the 6 devices");
}

#[test]
fn tombstones_do_not_keep_the_scrub_going() {
    let cluster = mostly_damaged(false);
    for number in 0..120 {
        request_on(&cluster, "d0", "DELETE", &format!("a/c/deleted-{number}")).expect(404);
    }
    assert_eq!(cluster.nodes[0].run("audit"), 1);
    assert!((10..=13).contains(&count_quarantined(&cluster, "d0")));
}

#[test]
fn a_conversion_stops_too_until_the_damage_is_accepted() {
    let mut cluster = mostly_damaged(false);
    cluster.nodes[0].kill();
    use_packed_engine(&cluster);
    assert_says(&cluster, &["convert"], 1, "the conversion has stopped");
    assert_says(&cluster, &["convert", "--accept-damage"], 0, "on d0: ");
    assert_eq!(count_quarantined(&cluster, "d0"), 40);
}

fn first_device(cluster: &Cluster, object: &str) -> String {
    cluster.replicas(&format!("a/c/{object}")).remove(0).device
}

#[test]
fn records_come_back_from_a_quarantined_volume() {
    let mut cluster = object_server(true);
    for name in ["a/c/kept", "a/c/deleted"] {
        request_on(&cluster, "d0", "PUT", name).body("text").expect(201);
    }
    request_on(&cluster, "d0", "DELETE", "a/c/deleted").expect(204);
    cluster.nodes[0].kill();
    let device = cluster.nodes[0].devices.join("d0");
    fs::create_dir(device.join("quarantined")).unwrap();
    fs::rename(device.join("packed"), device.join("quarantined/objects")).unwrap();
    cluster.nodes[0].restart();

    assert_says(&cluster, &RESTORE, 0, "a/c/kept on d0: restored");
    assert_eq!(request_on(&cluster, "d0", "GET", "a/c/kept").expect(200).body, b"text");
    request_on(&cluster, "d0", "GET", "a/c/deleted").expect(404);
    assert_says(&cluster, &RESTORE, 0, "2 already back in place");
}

#[test]
fn a_fragment_comes_back_durable_but_only_with_sound_headers() {
    for module in ["erasure_coding.fs", "erasure_coding.packed"] {
        let mut cluster = object_server(false);
        let choice = format!("name = coded\ndiskfile_module = {module}");
        edit_swift_conf(&cluster, "name = coded", &choice);
        cluster.nodes[0].restart();
        let codec = Codec::new("liberasurecode_rs_vand", 4, 2).unwrap();
        let fragment = codec.encode(&noise(5000).into()).unwrap()[3].to_vec();
        let coded = |request: Request| request.header("X-Backend-Storage-Policy-Index", 1);
        for (name, body) in [("a/c/sound", &fragment), ("a/c/headless", &noise(500))] {
            coded(cluster.upload(name, body))
                .header("X-Object-Sysmeta-Ec-Frag-Index", 3)
                .expect(201);
        }
        quarantine_all(&mut cluster);
        assert_says(&cluster, &RESTORE, 1, "\n1 restored, 1 damaged\n");
        assert!(coded(cluster.request("GET", "a/c/sound")).expect(200).body == fragment);
        coded(cluster.request("GET", "a/c/headless")).expect(404);
    }
}
