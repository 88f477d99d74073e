//! Nodes, and the rings that join them. The policies are those of `spinetail dev`.

use std::cell::Cell;
use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use spinetail_protocol::constraints::Tier;
use spinetail_protocol::path::quote;
use spinetail_protocol::{Partition, PolicyIndex};
use spinetail_ring::{Coding, Ring, RingDevice, RingId, SwiftConf};
use tempfile::TempDir;

use super::build::scratch_directory;
use super::{Node, Proxy, Request, Software, now};

pub const REPLICATED: &str = "replicated";
pub const CODED: &str = "coded";

const DEVICES: u32 = 6;
const REPLICAS: usize = 3;
const PART_POWER: u8 = 2;

pub struct Cluster {
    pub nodes: Vec<Node>,
    conf: SwiftConf,
    last_tick: Cell<u128>,
    /// Last, so that it outlives the processes.
    root: TempDir,
}

/// Where one replica of a name belongs.
pub struct Replica {
    pub server: SocketAddr,
    pub device: String,
    pub partition: Partition,
}

impl Cluster {
    /// Six devices, dealt out to `nodes` nodes that are yet to start.
    pub fn stopped(nodes: usize) -> Self {
        Self::stopped_in(scratch_directory(), nodes)
    }

    pub fn stopped_in(parent: impl AsRef<Path>, nodes: usize) -> Self {
        let root = tempfile::tempdir_in(parent).unwrap();
        fs::write(
            root.path().join("swift.conf"),
            include_str!("../../../dataplane/src/cli/dev/swift.conf"),
        )
        .unwrap();
        let node = |number| Node::new(root.path().join(format!("node{number}")), root.path());
        let cluster = Self {
            nodes: (0..nodes).map(node).collect(),
            conf: SwiftConf::load(root.path()).unwrap(),
            last_tick: Cell::new(0),
            root,
        };
        for id in 0..DEVICES {
            fs::create_dir_all(cluster.nodes[id as usize % nodes].devices.join(format!("d{id}")))
                .unwrap();
        }
        cluster.write_ring(RingId::Account, &cluster.nodes);
        cluster.write_ring(RingId::Container, &cluster.nodes);
        for policy in cluster.conf.policies.iter() {
            cluster.write_ring(RingId::Object(policy.index), &cluster.nodes);
        }
        cluster
    }

    /// Running spinetail nodes.
    pub fn start(nodes: usize) -> Self {
        let mut cluster = Self::stopped(nodes);
        cluster.nodes.iter_mut().for_each(Node::restart);
        cluster
    }

    /// One running object server, with `options` in its `[DEFAULT]`.
    pub fn object_server(software: Software, options: &str) -> Self {
        let mut cluster = Self::stopped(1);
        cluster.nodes[0].options = options.into();
        cluster.nodes[0].serve_objects_with(software);
        cluster
    }

    pub fn swift_dir(&self) -> &Path {
        self.root.path()
    }

    pub fn start_proxy(&self) -> Proxy {
        Proxy::start(self.swift_dir())
    }

    /// Replaces a ring with one that deals the devices out to `nodes`.
    pub fn write_ring(&self, ring: RingId, nodes: &[Node]) {
        let (tier, coding) = match ring {
            RingId::Account => (Tier::Account, None),
            RingId::Container => (Tier::Container, None),
            RingId::Object(index) => {
                (Tier::Object, self.conf.policies.get(index).unwrap().coding.as_ref())
            }
        };
        let devices = (0..DEVICES).zip(nodes.iter().cycle());
        let devices = devices
            .map(|(id, node)| RingDevice::new(id, &format!("d{id}"), node.address(tier).into()));
        let replicas = coding.map_or(REPLICAS, Coding::ring_replicas);
        let path = self.swift_dir().join(ring.file_name());
        Ring::striped(devices.collect(), PART_POWER, replicas).unwrap().save(&path).unwrap();
    }

    /// The primaries of `account`, `account/container`, or an object of the replicated policy.
    pub fn replicas(&self, name: &str) -> Vec<Replica> {
        let ring = match name.matches('/').count() {
            0 => RingId::Account,
            1 => RingId::Container,
            _ => RingId::Object(PolicyIndex(0)),
        };
        let ring = Ring::load(&self.swift_dir().join(ring.file_name())).unwrap();
        let partition = ring.partition(&self.conf.salt.hash(&[name]));
        let replica = |device: &RingDevice| Replica {
            server: device.address.socket_address().unwrap(),
            device: device.name.clone(),
            partition,
        };
        ring.primaries(partition).into_iter().map(replica).collect()
    }

    /// A backend request for a name's first replica.
    pub fn request(&self, method: &str, name: &str) -> Request {
        self.request_to(&self.replicas(name)[0], method, name)
    }

    pub fn request_to(&self, replica: &Replica, method: &str, name: &str) -> Request {
        let target = format!("/{}/{}/{}", replica.device, replica.partition, quote(name));
        Request::new(replica.server, method, &target).header("X-Timestamp", self.timestamp())
    }

    /// A backend upload to an object's first replica.
    pub fn upload(&self, name: &str, body: impl AsRef<[u8]>) -> Request {
        self.request("PUT", name).header("Content-Type", "text/plain").body(body)
    }

    /// Creates every replica of an account or container.
    pub fn create(&self, name: &str) {
        let timestamp = self.timestamp();
        for replica in self.replicas(name) {
            self.request_to(&replica, "PUT", name).header("X-Timestamp", &timestamp).expect(201);
        }
    }

    /// The time, but never the same twice.
    pub fn timestamp(&self) -> String {
        let tick = (now().as_micros() / 10).max(self.last_tick.get() + 1);
        self.last_tick.set(tick);
        format!("{}.{:05}", tick / 100_000, tick % 100_000)
    }
}
