//! Rows that were acknowledged before any sharding began, and the listings that must show them.
//!
//! Their objects are never changed. Some are written while one of the container's primaries is cut
//! off, so only a quorum has their rows. That primary may leave them out, as it may without
//! sharding. No other may, and neither may any shard to which another leads.

use std::collections::BTreeSet;

use spinetail_client::{Client, Error, ListOptions};
use spinetail_protocol::http::Method;
use spinetail_protocol::{Headers, Timestamp};
use spinetail_ring::RingId;
use spinetail_simulator::{net, random, record};

use crate::cluster::Cluster;
use crate::device_probe::DeviceProbe;
use crate::layout::{NODES, REPLICAS};
use crate::verdict::violation;
use crate::workload::{ACCOUNT, CONTAINERS, Workload};

/// They sort between the names of the objects that change.
const NAMES: [&str; 7] = ["n", "o0+", "o1+", "o2+", "o4+", "o5+", "p"];

pub(crate) struct EarlyRows {
    client: Client,
    /// In the ring's order.
    primaries: Vec<Primary>,
}

/// One of the container's primaries, before the sharding.
struct Primary {
    host: usize,
    names: BTreeSet<String>,
}

async fn primaries(cluster: &Cluster) -> Vec<Primary> {
    let probe = DeviceProbe::new(cluster);
    let mut replies = probe
        .ask_all(RingId::Container, &[ACCOUNT, CONTAINERS[0]], Method::Get, Headers::new())
        .await;
    replies.retain(|device| device.primary.is_some());
    replies.sort_by_key(|device| device.primary);
    let name = |row: serde_json::Value| row["name"].as_str().unwrap().to_owned();
    let primaries = replies.into_iter().map(|device| {
        let rows: Vec<_> = serde_json::from_slice(&device.reply.unwrap().body).unwrap();
        Primary { host: device.host, names: rows.into_iter().map(name).collect() }
    });
    primaries.collect()
}

impl EarlyRows {
    /// No fault is active yet.
    pub(crate) async fn write(cluster: &Cluster, workload: &Workload) -> Self {
        let (on_quorum, on_all): (Vec<_>, Vec<_>) =
            NAMES.into_iter().partition(|_| random::one_in(3));
        for name in on_all {
            workload.put_once(name).await;
        }
        let behind = random::pick(&primaries(cluster).await).host;
        net::partition((0..=NODES).filter(|&host| host != behind).map(|host| (host, behind)));
        for name in on_quorum {
            workload.put_once(name).await;
        }
        net::partition([]);
        Self { client: cluster.client.clone(), primaries: primaries(cluster).await }
    }

    /// Lists the container, through any replicas or through those of one position.
    pub(crate) async fn check_listing(&self, workload: &Workload) {
        let position = (!random::one_in(4)).then(|| random::index(REPLICAS));
        let listed = match self.list(position).await {
            Ok(listed) => listed,
            Err(error) => return tracing::info!("a listing from {position:?} failed: {error}"),
        };
        let model = workload.model.borrow();
        let data_loss = &model.data_loss;
        let asked = position.map_or(&self.primaries[..], |at| &self.primaries[at..=at]);
        // A replica that is being refilled, or has lost its place in the ring, lists what it has.
        if !model.containers[0].purges.is_empty()
            || data_loss.is_rebalanced()
            || asked.iter().any(|primary| !data_loss.is_intact(primary.host, Timestamp::ZERO))
        {
            return;
        }
        let is_required = |name: &&String| {
            let holders = self.primaries.iter().filter(|it| it.names.contains(*name)).count();
            let spare_copies = usize::from(data_loss.is_damaged());
            asked.iter().all(|it| it.names.contains(*name)) && holders > REPLICAS / 2 + spare_copies
        };
        if let Some(name) = asked[0].names.difference(&listed).find(is_required) {
            violation(format_args!(
                "a listing from {position:?} omits {name:?}: it has {listed:?}"
            ));
        }
        record::count("verified listings");
    }

    async fn list(&self, primary: Option<usize>) -> Result<BTreeSet<String>, Error> {
        let page_size = *random::pick(&[None, Some(3)]);
        let options = ListOptions { primary, page_size, ..ListOptions::default() };
        let mut listing = self.client.container(ACCOUNT, CONTAINERS[0])?.list(options)?;
        let mut names = BTreeSet::new();
        while let Some(page) = listing.next_page().await? {
            names.extend(page.iter().map(|entry| entry.name().to_owned()));
        }
        Ok(names)
    }
}
