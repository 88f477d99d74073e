//! Damage in an LMDB file costs that file alone, and reaches no client and no peer.

use std::fs;
use std::path::{Path, PathBuf};

use fastrand::Rng;
use serde_json::{Value, json};

use crate::harness::faults::{under_policy, with_both_engines};
use crate::harness::{Cluster, Replica, Software, UNTHROTTLED, files_below, noise, now};
use crate::takeover::{LISTINGS, idle_node, on_device, serve};

/// More trials, or other ones, as `FIRST..END`. Each seed damages all four files.
const SEEDS: &str = "SPINETAIL_DAMAGE_SEEDS";
const FILES: [&str; 4] = [
    "account-listings/listings.mdb",
    "listings/listings.mdb",
    "packed-2/index.mdb",
    "auditor/agenda.mdb",
];
const PACKED: u8 = 2;
const SECTOR_BYTES: usize = 512;

/// An account, a container and packed objects with deadlines, all with a replica on one device.
struct Fixture {
    cluster: Cluster,
    device: String,
    /// Each listing's name, and what it lists.
    listings: Vec<(String, Value)>,
    objects: Vec<String>,
}

impl Fixture {
    fn store() -> Self {
        let mut cluster = with_both_engines(1, UNTHROTTLED);
        cluster.nodes[0].restart();
        let device = cluster.replicas("a")[0].device.clone();
        let mut fixture = Self { cluster, device, listings: Vec::new(), objects: Vec::new() };
        let container = fixture.names_on_device("a/c").next().unwrap();
        fixture.objects = fixture.names_on_device(&format!("{container}/o")).take(20).collect();
        fixture.store_listings(&container);
        // Two checkpoints, so that the files have older copies of their pages too.
        for objects in fixture.objects.chunks(10) {
            objects.iter().for_each(|name| fixture.store_object(name));
            assert_eq!(fixture.cluster.nodes[0].run("audit"), 0);
        }
        assert_eq!(fixture.cluster.nodes[0].run("replicate"), 0);
        for name in ["a", &container] {
            let listed = fixture.list(&fixture.on_device(name), name).unwrap();
            fixture.listings.push((name.into(), listed));
        }
        fixture
    }

    fn names_on_device(&self, prefix: &str) -> impl Iterator<Item = String> {
        let has_replica = |name: &String| {
            self.cluster.replicas(name).iter().any(|replica| replica.device == self.device)
        };
        (0..).map(move |number| format!("{prefix}{number}")).filter(has_replica)
    }

    fn on_device(&self, name: &str) -> Replica {
        self.cluster.replicas(name).into_iter().find(|it| it.device == self.device).unwrap()
    }

    fn store_listings(&self, container: &str) {
        let cluster = &self.cluster;
        cluster.create("a");
        cluster.create(container);
        let time = cluster.timestamp();
        let row = |number| {
            json!({"name": format!("row-{number:03}"), "created_at": time, "size": number, "deleted": 0,
                "content_type": "a/b", "etag": "e", "storage_policy_index": 0})
        };
        let rows = Value::from_iter((0..200).map(row)).to_string();
        cluster.request("UPDATE", container).body(rows).expect(202);
        for number in 0..20 {
            let report =
                cluster.request_to(&self.on_device("a"), "PUT", &format!("a/row-{number}"));
            let report = report.header("X-Put-Timestamp", &time).header("X-Delete-Timestamp", 0);
            report.header("X-Object-Count", number).header("X-Bytes-Used", number).expect(201);
        }
    }

    fn store_object(&self, name: &str) {
        let time = self.cluster.timestamp();
        for replica in self.cluster.replicas(name) {
            let put = under_policy(PACKED, self.cluster.request_to(&replica, "PUT", name));
            let put = put.header("X-Timestamp", &time).header("Content-Type", "a/b");
            put.header("X-Delete-At", now().as_secs() + 86_400).body(body_of(name)).expect(201);
        }
    }

    /// The rows and the totals, unless the replica refuses.
    fn list(&self, replica: &Replica, name: &str) -> Option<Value> {
        let reply = self.cluster.request_to(replica, "GET", name).query("format=json").send();
        assert!(matches!(reply.status, 200 | 404 | 500), "{name}: {}", reply.status);
        let bytes_used =
            ["X-Account-Bytes-Used", "X-Container-Bytes-Used"].map(|it| reply.header(it));
        (reply.status == 200).then(|| json!([reply.text(), bytes_used]))
    }

    fn path(&self, file: &str) -> PathBuf {
        self.cluster.nodes[0].devices.join(&self.device).join(file)
    }

    fn stop(&mut self) {
        let process = self.cluster.nodes[0].process();
        process.terminate();
        assert!(process.await_exit().success());
    }

    /// A listing is right or refused. An object is there, since its index can be rebuilt.
    fn assert_nothing_is_wrong(&self) {
        for (name, expected) in &self.listings {
            let listed = self.list(&self.on_device(name), name);
            assert!(listed.is_none_or(|listed| listed == *expected), "{name} is listed wrongly");
        }
        for name in &self.objects {
            let get =
                under_policy(PACKED, self.cluster.request_to(&self.on_device(name), "GET", name));
            assert!(get.expect(200).body == body_of(name), "{name} has wrong content");
        }
    }

    fn assert_replicas_are_whole(&self) {
        for (name, expected) in &self.listings {
            for replica in self.cluster.replicas(name) {
                assert!(
                    self.list(&replica, name).as_ref() == Some(expected),
                    "{name} is not whole"
                );
            }
        }
    }
}

fn body_of(name: &str) -> Vec<u8> {
    [name.as_bytes(), &noise(100)].concat()
}

/// Flips a bit in a sector that has any content, or fills it with zeros or with junk.
fn damage(bytes: &mut [u8], rng: &mut Rng) {
    let sectors = bytes.chunks_mut(SECTOR_BYTES).filter(|it| it.iter().any(|&byte| byte != 0));
    let sector = rng.choice(Vec::from_iter(sectors)).unwrap();
    match rng.u32(..3) {
        0 => sector[rng.usize(..SECTOR_BYTES)] ^= 1 << rng.u32(..8),
        1 => sector.fill(0),
        _ => rng.fill(sector),
    }
}

fn seeds() -> std::ops::Range<u64> {
    let Ok(text) = std::env::var(SEEDS) else { return 0..40 };
    let (first, end) = text.split_once("..").unwrap();
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn no_damaged_sector_gives_a_wrong_reply_or_outlasts_repair() {
    let mut fixture = Fixture::store();
    fixture.stop();
    let sound = FILES.map(|file| fs::read(fixture.path(file)).unwrap());
    let mut noticed = [0; FILES.len()];
    for seed in seeds() {
        println!("seed {seed}");
        let rng = &mut Rng::with_seed(seed);
        for (file, sound) in FILES.iter().zip(&sound) {
            let mut bytes = sound.clone();
            damage(&mut bytes, rng);
            fs::write(fixture.path(file), bytes).unwrap();
        }
        fixture.cluster.nodes[0].restart();
        // With odd seeds the jobs meet the damage before any client does.
        if seed % 2 == 0 {
            fixture.assert_nothing_is_wrong();
        }
        let node = &fixture.cluster.nodes[0];
        node.run("replicate");
        node.run("audit");
        fixture.assert_nothing_is_wrong();
        assert_eq!(node.run("replicate"), 0);
        fixture.assert_replicas_are_whole();

        let log = fixture.cluster.nodes[0].process().log();
        assert!(!log.contains("LMDB has crashed"));
        for (file, count) in FILES.iter().zip(&mut noticed) {
            *count += u32::from(log.contains(&format!("{:?} is damaged", fixture.path(file))));
        }
        fixture.cluster.nodes[0].kill();
        let _ = fs::remove_dir_all(fixture.path("quarantined"));
    }
    println!("damage was noticed in {noticed:?} of the trials of {FILES:?}");
    assert!(noticed.iter().all(|&count| count > 0));
}

fn quarantined_indexes(device: &Path) -> usize {
    let files = files_below(&device.join("quarantined"));
    files.iter().filter(|file| file.ends_with("listings.mdb")).count()
}

#[test]
fn a_file_in_the_place_of_the_quarantine_does_not_keep_a_damaged_index_in_use() {
    for obstruction in ["quarantined", "quarantined/listings"] {
        let (mut cluster, device) = idle_node();
        serve(&mut cluster.nodes[0], &LISTINGS, Software::Spinetail);
        on_device(&cluster, "d0", "PUT", "a/c").expect(201);
        cluster.nodes[0].kill();
        fs::write(device.join(FILES[1]), noise(1 << 16)).unwrap();
        fs::create_dir_all(device.join(obstruction).parent().unwrap()).unwrap();
        fs::write(device.join(obstruction), "stray").unwrap();
        cluster.nodes[0].restart();
        on_device(&cluster, "d0", "PUT", "a/c").expect(201);
        assert_eq!(quarantined_indexes(&device), 1, "{obstruction}");
    }
}

#[test]
#[cfg(debug_assertions)]
fn a_crash_or_a_loop_inside_lmdb_costs_only_that_file() {
    let mut cluster = Cluster::stopped(1);
    cluster.nodes[0].environment.push(("SPINETAIL_LMDB_FAULTS", "1".into()));
    cluster.nodes[0].restart();
    cluster.create("a/c");
    cluster.upload("a/c/o", "content").expect(201);
    let replicas = cluster.replicas("a/c");
    let device = cluster.nodes[0].devices.join(&replicas[0].device);
    for (earlier, cue) in ["lmdb-segv", "lmdb-abort", "lmdb-loop"].into_iter().enumerate() {
        let row = cluster.request_to(&replicas[0], "PUT", &format!("a/c/{cue}"));
        let row = row.header("X-Size", 1).header("X-Content-Type", "a/b").header("X-Etag", "e");
        assert_eq!(row.send().status, 0, "the request under way is cut off");

        // No connection is refused meanwhile: the sockets have stayed open.
        assert_eq!(cluster.request("GET", "a/c/o").expect(200).text(), "content");
        cluster.request_to(&replicas[1], "HEAD", "a/c").expect(204);
        cluster.request_to(&replicas[0], "HEAD", "a/c").expect(404);
        assert_eq!(quarantined_indexes(&device), earlier + 1);
        let named = format!("in {:?}", device.join(FILES[1]));
        assert_eq!(cluster.nodes[0].process().log().matches(&named).count(), earlier + 1);
        assert_eq!(cluster.nodes[0].run("replicate"), 0);
    }
}
