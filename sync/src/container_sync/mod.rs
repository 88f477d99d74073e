//! Swift's container sync: sending a container's changes to the proxy of another cluster.
//!
//! `container_pass` works through one container's change feed, in the order that `progress` sets.
//! `row` decides what one row requires, `remote` signs the requests, and `http` sends them.
//! A shard is sent like any container, with what `roots` finds out about its root.

mod container_pass;
mod error;
mod http;
mod options;
mod progress;
mod remote;
mod roots;
mod row;

use futures::{StreamExt, stream};
use spinetail_client::Client;
use spinetail_client::internal::{ListingName, ShardBinding};
use spinetail_index::{Address, Index, IndexError, SyncSource};
use spinetail_protocol::header;
use spinetail_protocol::ini::Ini;
use spinetail_protocol::sync_to::Target;
use spinetail_ring::{Ring, RingDevice};
use spinetail_runtime::{Tally, Workers, clock};
use tokio::sync::Semaphore;

use self::container_pass::{ContainerPass, name};
use self::http::{HttpClient, Network};
use self::progress::Share;
use self::remote::{Remote, SYNC_KEY};
use self::roots::Roots;

pub use self::options::ContainerSyncOptions;

const VERSIONS_CONTAINER: &str = "X-Container-Sysmeta-Versions-Container";

/// Bounds the containers that are synced at once, over all of a node's devices.
pub struct ContainerSlots(Semaphore);

impl ContainerSlots {
    pub fn new(options: &ContainerSyncOptions) -> Self {
        Self(Semaphore::new(options.concurrency.min(Semaphore::MAX_PERMITS)))
    }
}

/// Syncs containers from one core.
pub struct ContainerSync<'a> {
    client: Client,
    options: &'a ContainerSyncOptions,
    realms: Ini,
    network: Network,
    container_slots: &'a ContainerSlots,
    roots: Roots,
}

impl<'a> ContainerSync<'a> {
    /// `realms` is `container-sync-realms.conf`, and `workers` read the root certificates.
    pub fn new(
        client: Client,
        options: &'a ContainerSyncOptions,
        realms: Ini,
        workers: Workers,
        container_slots: &'a ContainerSlots,
    ) -> Self {
        Self {
            roots: Roots::new(&client),
            client,
            options,
            realms,
            network: Network::new(options.timeouts, workers),
            container_slots,
        }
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
            let (addresses, next) = index.synced_containers(from, clock::now()).await?;
            cursor = next;
            let passes = stream::iter(addresses).map(async |address| {
                let Some(share) = Share::of(ring, address, &is_this) else {
                    return Tally::default();
                };
                Box::pin(self.sync_container(index, address, share))
                    .await
                    .unwrap_or_else(Tally::failure)
            });
            let tallies: Vec<_> = passes.buffer_unordered(self.options.concurrency).collect().await;
            tally += tallies.into_iter().sum();
        }
        Ok(tally)
    }

    async fn sync_container(
        &self,
        index: &Index,
        address: Address,
        share: Share,
    ) -> Result<Tally, IndexError> {
        let _slot = self.container_slots.0.acquire().await;
        let Some(mut source) = index.sync_source(address, clock::now()).await? else {
            return Ok(Tally::default());
        };
        let own_name = ListingName::new(&source.account, &source.container);
        if let Some(binding) = ShardBinding::of(&own_name, &source.metadata) {
            let root = match self.roots.find(&binding).await {
                Ok(Some(root)) => root,
                Ok(None) => return Ok(Tally::default()),
                Err(why) => {
                    return Ok(Tally::failure(format_args!(
                        "can't tell whether to sync the shard {own_name}: its root: {why}"
                    )));
                }
            };
            let followed = index.follow_root(source, root.headers, root.policy, clock::now());
            let Some(followed) = followed.await? else { return Ok(Tally::default()) };
            source = followed;
            ListingName { account: source.account, container: source.container } = binding.root;
        }
        match self.remote(&source) {
            Ok(Some(remote)) => {
                ContainerPass::new(&self.client, self.options, index, source, share, remote)
                    .run()
                    .await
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
            let http = HttpClient::new(&self.network, url, fastrand::choice(&self.options.proxies));
            Remote::new(http, realm, key.into())
        }))
    }
}
