//! A run's policies, rings and configuration files.

use std::fmt::Write;
use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use spinetail::config::Config;
use spinetail_protocol::PolicyIndex;
use spinetail_protocol::constraints::Tier;
use spinetail_ring::{Ring, RingDevice, RingId};
use spinetail_simulator::random;

/// Hosts 1 to 5, each with one device.
pub(crate) const NODES: usize = 5;
pub(crate) const DEVICE: &str = "disk";
pub(crate) const RECLAIM_AGE: Duration = Duration::from_secs(7 * 86_400);
pub(crate) const EC_TYPE: &str = "liberasurecode_rs_vand";
pub(crate) const DATA_FRAGMENTS: u8 = 2;
pub(crate) const PARITY_FRAGMENTS: u8 = 2;
pub(crate) const SEGMENT_BYTES: usize = 16 << 10;
pub(crate) const REPLICAS: usize = 3;
const PART_POWER: u8 = 2;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Policy {
    pub index: PolicyIndex,
    pub is_coded: bool,
    pub is_packed: bool,
}

impl Policy {
    pub(crate) fn replicas(self) -> usize {
        if self.is_coded { usize::from(DATA_FRAGMENTS + PARITY_FRAGMENTS) } else { REPLICAS }
    }

    fn section(self) -> String {
        let kind = if self.is_coded { "erasure_coding" } else { "replication" };
        let number = self.index;
        let engine = if self.is_packed { "packed" } else { "fs" };
        format!(
            "[storage-policy:{number}]\nname = p{number}\ndefault = {}\npolicy_type = {kind}\n\
             diskfile_module = {kind}.{engine}\n{}",
            number.0 == 0,
            if self.is_coded { coding() } else { String::new() }
        )
    }
}

fn coding() -> String {
    format!(
        "ec_type = {EC_TYPE}\nec_num_data_fragments = {DATA_FRAGMENTS}\n\
         ec_num_parity_fragments = {PARITY_FRAGMENTS}\nec_object_segment_size = {SEGMENT_BYTES}\n"
    )
}

pub(crate) fn address(host: usize, tier: Tier) -> SocketAddr {
    ([127, 0, 1, host as u8], 6200 + tier as u16).into()
}

/// Who decides when the first container is split, and when its shards are joined.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Sharding {
    Automatic,
    ByOperator,
}

impl Sharding {
    fn section(self) -> String {
        format!(
            "[container-sharder]\nauto_shard = {}\nshard_container_threshold = 5\n\
             rows_per_shard = 2\nminimum_shard_size = 2\nshrink_threshold = 2\n\
             expansion_limit = 4\ncleave_batch_size = {}\ncleave_row_batch_size = 2\n",
            self == Self::Automatic,
            random::pick(&[2, 10])
        )
    }
}

pub(crate) struct Layout {
    pub policies: Vec<Policy>,
    /// Most seeds have none, since it takes several times as long.
    pub sharding: Option<Sharding>,
    swift_conf: String,
    /// The hosts, by their position in the rings.
    order: Vec<usize>,
    version: usize,
}

impl Layout {
    pub(crate) fn choose() -> Self {
        let policy = |index| Policy {
            index: PolicyIndex(index),
            is_coded: random::one_in(2),
            is_packed: random::one_in(2),
        };
        let policies: Vec<_> = (0..random::weighted(&[(4, 1), (1, 2)])).map(policy).collect();
        let mut swift_conf = String::from("[swift-hash]\n");
        writeln!(swift_conf, "swift_hash_path_suffix = {}", random::below(1 << 30)).unwrap();
        swift_conf.extend(policies.iter().map(|policy| policy.section()));
        let sharding = random::weighted(&[
            (15, None),
            (1, Some(Sharding::Automatic)),
            (4, Some(Sharding::ByOperator)),
        ]);
        let layout =
            Self { policies, sharding, swift_conf, order: (1..=NODES).collect(), version: 0 };
        layout.write_rings();
        layout
    }

    /// Two hosts swap positions, so a partition moves at most one replica to another device.
    pub(crate) fn rebalance(&mut self) -> [usize; 2] {
        let first = random::index(NODES);
        let second = (first + 1 + random::index(NODES - 1)) % NODES;
        self.order.swap(first, second);
        self.version += 1;
        self.write_rings();
        [self.order[first], self.order[second]]
    }

    fn directory(&self) -> PathBuf {
        format!("rings{}", self.version).into()
    }

    fn write_rings(&self) {
        fs::create_dir(self.directory()).unwrap();
        fs::write(self.directory().join("swift.conf"), &self.swift_conf).unwrap();
        self.write_ring(RingId::Account, Tier::Account, REPLICAS);
        self.write_ring(RingId::Container, Tier::Container, REPLICAS);
        for policy in &self.policies {
            self.write_ring(RingId::Object(policy.index), Tier::Object, policy.replicas());
        }
    }

    fn write_ring(&self, id: RingId, tier: Tier, replicas: usize) {
        let device = |(id, &host)| RingDevice::new(id, DEVICE, address(host, tier).into());
        let devices = (0..).zip(&self.order).map(device).collect();
        let ring = Ring::striped(devices, PART_POWER, replicas).unwrap();
        ring.save(&self.directory().join(id.file_name())).unwrap();
    }

    /// Gives `host` the latest rings, and returns its `swift_dir`.
    pub(crate) fn distribute(&self, host: usize) -> PathBuf {
        std::os::unix::fs::symlink(self.directory(), "link").unwrap();
        fs::rename("link", swift_dir(host)).unwrap();
        swift_dir(host)
    }
}

pub(crate) fn swift_dir(host: usize) -> PathBuf {
    format!("etc{host}").into()
}

/// Swift's defaults, for a node that has yet to be given its addresses and directories.
pub(crate) fn common_config(sharding: Option<Sharding>) -> Config {
    // Without a reserve it is the writes themselves that find a device full.
    let reserve = random::pick(&["0", "0", "1%"]);
    let write = |tier: &Tier| {
        let name = tier.name();
        let port = address(0, *tier).port();
        let path = PathBuf::from(format!("{name}-server.conf"));
        let mut text = format!(
            "[DEFAULT]\nbind_port = {port}\nmount_check = false\nfallocate_reserve = {reserve}\n\
             recon_cache_path = .\n[pipeline:main]\npipeline = {name}-server\n\
             [app:{name}-server]\nuse = egg:swift#{name}\n"
        );
        text.extend(sharding.filter(|_| *tier == Tier::Container).map(Sharding::section));
        fs::write(&path, text).map(|()| path).unwrap()
    };
    Config::load(&Tier::ALL.iter().map(write).collect::<Vec<_>>()).unwrap()
}
