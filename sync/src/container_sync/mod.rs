//! Swift's container sync: sending a container's changes to the proxy of another cluster.
//!
//! A pass gives each container a `turn`, which walks its feed as `progress` says. `row` decides what
//! one row calls for, `remote` signs the requests, and `link` carries them.
//! `docs/container-sync.md` has what users see.

mod failure;
mod link;
mod progress;
mod remote;
mod row;
mod turn;

use std::time::Duration;

use futures::{StreamExt, stream};
use spinetail_client::{Client, Timeouts};
use spinetail_index::{Address, Index, IndexError, SyncSource};
use spinetail_protocol::header;
use spinetail_protocol::ini::Ini;
use spinetail_protocol::sync_to::{Target, Url};
use spinetail_ring::{Ring, RingDevice};
use spinetail_runtime::{Tally, Workers, clock};
use tokio::sync::Semaphore;

use self::link::{Link, Network};
use self::progress::Share;
use self::remote::Remote;
use self::turn::Turn;

const SYNC_KEY: &str = "X-Container-Sync-Key";
const VERSIONS_CONTAINER: &str = "X-Container-Sysmeta-Versions-Container";

/// `[container-sync]`.
#[derive(Clone, Debug)]
pub struct ContainerSyncOptions {
    /// How long one container may go on starting transfers in a pass.
    pub container_time: Duration,
    /// Containers at once, on all devices together.
    pub concurrency: usize,
    /// Rows of one container at once.
    pub row_concurrency: usize,
    pub timeouts: Timeouts,
    pub allowed_hosts: Vec<String>,
    /// HTTP proxies, of which each container's turn uses one.
    pub proxies: Vec<Url>,
}

/// One pass, which all of a node's devices share.
pub struct ContainerSync<'a> {
    client: Client,
    options: &'a ContainerSyncOptions,
    realms: Ini,
    network: Network,
    turns: Semaphore,
}

impl<'a> ContainerSync<'a> {
    /// `realms` is `container-sync-realms.conf`, and `workers` read the root certificates.
    pub fn new(
        client: Client,
        options: &'a ContainerSyncOptions,
        realms: Ini,
        workers: Workers,
    ) -> Self {
        let turns = Semaphore::new(options.concurrency.min(Semaphore::MAX_PERMITS));
        Self { client, options, realms, network: Network::new(options.timeouts, workers), turns }
    }

    /// Syncs the containers of the device that `is_this` picks out of the container ring.
    /// Counts the objects and deletions that were sent.
    pub async fn run(
        &self,
        index: &Index,
        ring: &Ring,
        is_this: impl Fn(&RingDevice) -> bool,
    ) -> Result<Tally, IndexError> {
        let mut tally = Tally::default();
        let mut cursor = Some(0);
        while let Some(from) = cursor {
            let addresses;
            (addresses, cursor) = index.synced_containers(from, clock::now()).await?;
            let turns = stream::iter(addresses).map(async |address| {
                let Some(share) = Share::of(ring, address, &is_this) else {
                    return Tally::default();
                };
                Box::pin(self.visit(index, address, share)).await.unwrap_or_else(Tally::failure)
            });
            let tallies: Vec<_> = turns.buffer_unordered(self.options.concurrency).collect().await;
            tally += tallies.into_iter().sum();
        }
        Ok(tally)
    }

    async fn visit(
        &self,
        index: &Index,
        address: Address,
        share: Share,
    ) -> Result<Tally, IndexError> {
        let _turn = self.turns.acquire().await;
        let Some(source) = index.sync_source(address, clock::now()).await? else {
            return Ok(Tally::default());
        };
        match self.remote(&source) {
            Ok(Some(remote)) => {
                Turn::new(&self.client, self.options, index, source, share, remote).run().await
            }
            Ok(None) => Ok(Tally::default()),
            Err(why) => Ok(Tally::failure(format_args!(
                "can't sync {:?}: {why}; mend its {}, allowed_sync_hosts or the realms",
                name(&source),
                header::SYNC_TO
            ))),
        }
    }

    /// `None` if the container is not to be synced after all.
    fn remote(&self, source: &SyncSource) -> Result<Option<Remote<'_>>, String> {
        let metadata = &source.metadata;
        let Some((target, key)) = metadata.text(header::SYNC_TO).zip(metadata.text(SYNC_KEY))
        else {
            return Ok(None);
        };
        if metadata.contains(VERSIONS_CONTAINER) {
            tracing::warn!("{:?} is not synced, since it has object versioning", name(source));
            return Ok(None);
        }
        let target = Target::parse(target, &self.options.allowed_hosts, &self.realms)?;
        Ok(target.map(|Target { url, realm }| {
            let link = Link::new(&self.network, url, fastrand::choice(&self.options.proxies));
            Remote::new(link, realm, key.into())
        }))
    }
}

fn name(source: &SyncSource) -> String {
    format!("{}/{}", source.account, source.container)
}
