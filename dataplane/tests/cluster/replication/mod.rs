//! Objects and fragments reach the devices that should have them, and leave those that shouldn't.

mod bad_peers;
mod fragments;
mod garbled;
mod leftovers;
mod mock;
mod replicas;
mod skipped;

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use bytes::Bytes;
use spinetail_ec::Codec;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::path::quote;
use spinetail_protocol::{Digest, Endpoint, Partition, PolicyIndex};
use spinetail_ring::{Ring, RingDevice, RingId, SwiftConf};

use crate::harness::{Cluster, Request, Software, files_below, noise};

const REPLICATED: u32 = 0;
const CODED: u32 = 1;
const DEVICES: usize = 6;
const SEGMENT_BYTES: usize = 1 << 20;

/// One object's name, and the way to it on any device.
struct TestObject<'a> {
    cluster: &'a Cluster,
    policy: u32,
    name: &'a str,
    partition: Partition,
}

impl<'a> TestObject<'a> {
    fn new(cluster: &'a Cluster, policy: u32, name: &'a str) -> Self {
        let hash = SwiftConf::load(cluster.swift_dir()).unwrap().salt.hash(&[name]);
        Self { cluster, policy, name, partition: hash.partition(2) }
    }

    /// The rings are striped: the primaries come first, and then the other devices.
    fn device(&self, position: usize) -> usize {
        (self.partition.0 as usize + position) % DEVICES
    }

    fn primaries(&self) -> std::ops::Range<usize> {
        0..if self.policy == CODED { DEVICES } else { 3 }
    }

    fn request(&self, position: usize, method: &str, timestamp: &str) -> Request {
        let device = self.device(position);
        let server = self.cluster.nodes[device % self.cluster.nodes.len()].address(Tier::Object);
        Request::new(server, method, &format!("/d{device}/{}/{}", self.partition, quote(self.name)))
            .header("X-Timestamp", timestamp)
            .header("X-Backend-Storage-Policy-Index", self.policy)
            .header("X-Backend-Replication", "true")
    }

    fn get(&self, position: usize) -> Request {
        self.request(position, "GET", &self.cluster.timestamp())
    }

    fn put(&self, position: usize, timestamp: &str, body: &[u8]) -> Request {
        self.request(position, "PUT", timestamp).header("Content-Type", "text/plain").body(body)
    }

    /// Stores archive `index` of `body` under the cluster's coded policy.
    fn put_fragment(&self, position: usize, index: usize, timestamp: &str, body: &[u8]) -> Request {
        as_fragment(self.put(position, timestamp, &archive(self.cluster, body, index)), index, body)
    }

    /// Sends each primary its replica or archive, with `adjust` applied to the request.
    fn store(&self, body: &[u8], adjust: impl Fn(Request) -> Request) {
        let timestamp = self.cluster.timestamp();
        for at in self.primaries() {
            let put = match self.policy {
                CODED => self.put_fragment(at, at, &timestamp, body),
                _ => self.put(at, &timestamp, body),
            };
            adjust(put).expect(201);
        }
    }

    fn holders(&self) -> Vec<usize> {
        (0..DEVICES).filter(|&at| self.get(at).send().status == 200).collect()
    }
}

fn as_fragment(put: Request, index: usize, body: &[u8]) -> Request {
    put.header("X-Object-Sysmeta-Ec-Frag-Index", index)
        .header("X-Object-Sysmeta-Ec-Etag", Digest::of(body))
        .header("X-Object-Sysmeta-Ec-Content-Length", body.len())
}

fn archive(cluster: &Cluster, body: &[u8], index: usize) -> Vec<u8> {
    let conf = SwiftConf::load(cluster.swift_dir()).unwrap();
    let coding = conf.policies.get(PolicyIndex(CODED)).unwrap().coding.as_ref().unwrap();
    let codec =
        Codec::new("liberasurecode_rs_vand", coding.data_fragments, coding.parity_fragments);
    let encode =
        |segment| codec.as_ref().unwrap().encode(&Bytes::copy_from_slice(segment)).unwrap();
    body.chunks(SEGMENT_BYTES).flat_map(|segment| encode(segment)[index].to_vec()).collect()
}

fn device_path(cluster: &Cluster, device: usize) -> PathBuf {
    cluster.nodes[device % cluster.nodes.len()].devices.join(format!("d{device}"))
}

/// The files of a device's objects, without the engine's bookkeeping.
fn versions(cluster: &Cluster, device: usize) -> Vec<PathBuf> {
    let mut files = files_below(&device_path(cluster, device));
    files.retain(|it| it.extension().is_some_and(|it| it == "data" || it == "meta" || it == "ts"));
    files.retain(|it| !it.components().any(|part| part.as_os_str() == "quarantined"));
    files.sort();
    files
}

/// Runs `job` on the first node, and checks its exit code and that it says each of `phrases`.
#[track_caller]
fn assert_pass(cluster: &Cluster, job: &str, code: i32, phrases: &[&str]) {
    let exit_code = cluster.nodes[0].run(job);
    let report = cluster.nodes[0].last_run(job);
    assert_eq!(exit_code, code, "{report}");
    assert!(phrases.iter().all(|phrase| report.contains(phrase)), "{report}");
}

fn fetch(cluster: &Cluster, path: &str) -> String {
    Request::new(cluster.nodes[0].address(Tier::Object), "GET", path).expect(200).text().into()
}

/// The first node's value of a metric for one task.
fn task_metric(cluster: &Cluster, metric: &str, task: &str) -> f64 {
    let series = format!("spinetail_{metric}{{chore=\"{task}\"}} ");
    let page = fetch(cluster, "/metrics");
    page.lines().find_map(|line| line.strip_prefix(&series)).unwrap().parse().unwrap()
}

/// Empties a device under its running server.
fn wipe(cluster: &Cluster, device: usize) {
    for policy in ["objects", "objects-1"] {
        let _ = fs::remove_dir_all(device_path(cluster, device).join(policy));
    }
}

fn edit_swift_conf(cluster: &Cluster, from: &str, to: &str) {
    let path = cluster.swift_dir().join("swift.conf");
    fs::write(&path, fs::read_to_string(&path).unwrap().replace(from, to)).unwrap();
}

/// Running object servers with both policies on the packed engine.
fn packed_cluster(nodes: usize) -> Cluster {
    let mut cluster = Cluster::stopped(nodes);
    for (name, kind) in [("replicated", "replication"), ("coded", "erasure_coding")] {
        let line = format!("name = {name}");
        edit_swift_conf(&cluster, &line, &format!("{line}\ndiskfile_module = {kind}.packed"));
    }
    cluster.nodes.iter_mut().for_each(|node| node.serve_objects_with(Software::Spinetail));
    cluster
}

/// Writes the replicated policy's ring anew, with `adjust` applied to each device.
fn rewrite_ring(cluster: &Cluster, mut adjust: impl FnMut(usize, &mut RingDevice)) {
    let device = |id: usize| {
        let server = cluster.nodes[id % cluster.nodes.len()].address(Tier::Object);
        let mut device = RingDevice::new(id as u32, &format!("d{id}"), Endpoint::from(server));
        adjust(id, &mut device);
        device
    };
    let path = cluster.swift_dir().join(RingId::Object(PolicyIndex(REPLICATED)).file_name());
    Ring::striped((0..DEVICES).map(device).collect(), 2, 3).unwrap().save(&path).unwrap();
}

/// Objects of every kind under both policies. Returns their names.
fn populate(cluster: &Cluster) -> Vec<String> {
    let names: Vec<_> = (0..14).map(|number| format!("a/c/é %{number}/?")).collect();
    for (policy, (number, name)) in
        names.iter().enumerate().flat_map(|it| [(REPLICATED, it), (CODED, it)])
    {
        let object = TestObject::new(cluster, policy, name);
        let size = [0, 7, 70_000, 1, 9, 1_100_001, 0][number % 7];
        object.store(&noise(size), |put| match number % 3 {
            0 => put.header("X-Delete-At", 1000),
            _ => put.header("X-Object-Sysmeta-É", "put").header("X-Object-Meta-Old", "é"),
        });
        let first = cluster.timestamp();
        let second = cluster.timestamp();
        for at in object.primaries().filter(|_| number % 3 != 0) {
            if number % 4 == 0 {
                object.request(at, "DELETE", &first).expect(204);
            } else if number % 2 == 1 {
                object.request(at, "POST", &first).header("Content-Type", "new/type").expect(202);
                object.request(at, "POST", &second).header("X-Object-Meta-New", "é").expect(202);
            }
        }
    }
    names
}

/// What a peer sees of each name on device 1.
fn view(cluster: &Cluster, names: &[String]) -> Vec<String> {
    let shown = [
        "Etag",
        "Content-Type",
        "X-Delete-At",
        "X-Backend-Timestamp",
        "X-Backend-Durable-Timestamp",
        "X-Backend-Fragments",
        "X-Object-Sysmeta-É",
        "X-Object-Meta-Old",
        "X-Object-Meta-New",
    ];
    let look = |(policy, name)| {
        let object = TestObject::new(cluster, policy, name);
        let reply = object.get((0..DEVICES).find(|&at| object.device(at) == 1).unwrap()).send();
        let headers = shown.map(|name| reply.header(name));
        format!("{name} {} {} {headers:?}", reply.status, Digest::of(&reply.body))
    };
    names.iter().flat_map(|name| [(REPLICATED, &**name), (CODED, name)]).map(look).collect()
}

/// Changes whenever a version is written, even over one of the same name.
fn write_times(cluster: &Cluster) -> BTreeMap<PathBuf, (i64, i64)> {
    let written = |path: PathBuf| {
        let file = path.metadata().unwrap();
        (path, (file.mtime(), file.mtime_nsec()))
    };
    (0..DEVICES).flat_map(|device| versions(cluster, device)).map(written).collect()
}

fn refill(software: [Software; 2]) {
    let mut cluster = Cluster::stopped(2);
    cluster.nodes.iter_mut().zip(software).for_each(|(node, it)| node.serve_objects_with(it));
    let replicate = |number: usize| match software[number] {
        Software::Spinetail => assert_eq!(cluster.nodes[number].run("replicate"), 0),
        Software::Stock => ["obj.replicator", "obj.reconstructor"]
            .iter()
            .for_each(|daemon| cluster.nodes[number].run_stock(Tier::Object, daemon)),
    };
    let names = populate(&cluster);
    let before = view(&cluster, &names);
    wipe(&cluster, 1);
    assert_ne!(view(&cluster, &names), before);
    replicate(0);
    assert_eq!(view(&cluster, &names), before);

    let written = write_times(&cluster);
    (0..2).for_each(replicate);
    assert_eq!(write_times(&cluster), written);
    for number in (0..2).filter(|&number| software[number] == Software::Spinetail) {
        assert!(cluster.nodes[number].last_run("replicate").contains(" 0 done"));
    }
}

#[test]
fn one_pass_refills_a_device_and_the_next_sends_nothing() {
    refill([Software::Spinetail; 2]);
}

#[test]
fn one_pass_refills_a_packed_device_and_the_next_sends_nothing() {
    let mut cluster = packed_cluster(2);
    let names = populate(&cluster);
    let before = view(&cluster, &names);
    cluster.nodes[1].kill();
    fs::remove_dir_all(device_path(&cluster, 1)).unwrap();
    fs::create_dir(device_path(&cluster, 1)).unwrap();
    cluster.nodes[1].restart();
    assert_ne!(view(&cluster, &names), before);
    assert_eq!(cluster.nodes[0].run("replicate"), 0);
    assert_eq!(view(&cluster, &names), before);
    for node in &cluster.nodes {
        assert_eq!(node.run("replicate"), 0);
        assert!(node.last_run("replicate").contains(" 0 done"));
    }
}

#[test]
fn packed_handoffs_go_home() {
    let cluster = packed_cluster(1);
    let [replica, fragment] = [REPLICATED, CODED].map(|it| TestObject::new(&cluster, it, "a/c/o"));
    replica.put(4, &cluster.timestamp(), b"body").expect(201);
    fragment.put_fragment(4, 1, &cluster.timestamp(), b"body").expect(201);
    // The fragment has no siblings, so the pass may also fail to rebuild them.
    cluster.nodes[0].run("replicate");
    assert_eq!([replica.holders(), fragment.holders()], [vec![0, 1, 2], vec![1]]);
}

#[test]
fn we_refill_a_stock_device() {
    refill([Software::Spinetail, Software::Stock]);
}

#[test]
fn stock_swift_refills_ours() {
    refill([Software::Stock, Software::Spinetail]);
}
