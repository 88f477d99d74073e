//! The client library, the commands and the jobs, on a container that is sharded.

mod client;
mod commands;
mod deletion;
mod jobs;
mod zones;

use spinetail_client::internal::{ListingName, Replicas};
use spinetail_client::{Change, Client, Container, Error, ListOptions, Listing, ObjectEntry};
use spinetail_protocol::shard::{self, ShardRange, ShardState, ShardingState};

use crate::deletion::Zone;
use crate::harness::{REPLICATED, UNTHROTTLED};

const ROOT: &str = "a/c";
/// They make three shards, which end at `a/3` and `c/1`. So both bounds cut a subdir in two.
const NAMES: [&str; 12] =
    ["a/0", "a/1", "a/2", "a/3", "a/4", "b", "c/0", "c/1", "c/2", "d %", "é/0", "é/1"];

fn options() -> String {
    format!(
        "{UNTHROTTLED}\nauto_shard = true\nshard_container_threshold = 12\nrows_per_shard = 4\n\
         minimum_shard_size = 1\nshrink_threshold = 0"
    )
}

fn listing_name(name: &str) -> ListingName {
    let (account, container) = name.split_once('/').unwrap_or((name, ""));
    ListingName::new(account, container)
}

fn container(client: &Client, name: &str) -> Container {
    let ListingName { account, container } = listing_name(name);
    client.container(&account, &container).unwrap()
}

async fn drain(mut listing: Listing<ObjectEntry>) -> Result<Vec<String>, Error> {
    let mut names = Vec::new();
    while let Some(page) = listing.next_page().await? {
        names.extend(page.iter().map(|entry| entry.name().to_owned()));
    }
    Ok(names)
}

impl Zone {
    fn with_objects() -> Self {
        let zone = Self::start(1, &options());
        zone.fill(ROOT, &NAMES);
        zone
    }

    fn fill(&self, root: &str, names: &[impl AsRef<str>]) {
        self.create(root, REPLICATED);
        self.with_client(async |client| {
            for name in names {
                let object = container(client, root).object(name.as_ref(), Default::default());
                object.unwrap().put_bytes(Change::default(), "x").await.unwrap();
            }
        });
    }

    fn post(&self, root: &str, change: Change) {
        self.with_client(async |client| container(client, root).post(change).await.unwrap());
    }

    /// Runs the sharder until every replica has given its rows to active shards.
    fn shard_watching(&self, root: &str, mut after_each_pass: impl FnMut()) {
        self.post(root, Change::default().with(shard::SHARDING, "True"));
        let is_sharded = async |client: &Client| {
            let listings = Replicas::of(client, &listing_name(root)).unwrap().get_ranges("").await;
            listings.all().unwrap().iter().flatten().all(|listing| {
                listing.state == ShardingState::Sharded
                    && listing.ranges.iter().all(|range| range.state == ShardState::Active)
            })
        };
        let is_done = (0..10).any(|_| {
            self.run(&["shard"]);
            after_each_pass();
            self.with_client(is_sharded)
        });
        assert!(is_done, "{root} is never sharded");
    }

    fn shard(&self, root: &str) {
        self.shard_watching(root, || {});
    }

    fn ranges(&self, root: &str) -> Vec<ShardRange> {
        self.with_client(async |client| {
            let listings = Replicas::of(client, &listing_name(root)).unwrap().get_ranges("").await;
            shard::merge_ranges(
                listings.all().unwrap().into_iter().flatten().flat_map(|it| it.ranges),
            )
        })
    }

    fn list(&self, root: &str) -> Result<Vec<String>, Error> {
        self.with_client(async |client| {
            drain(container(client, root).list(ListOptions::default())?).await
        })
    }

    fn object_count(&self, root: &str) -> u64 {
        self.with_client(async |client| container(client, root).head().await.unwrap().0.objects)
    }

    /// Sends a row to every primary of `container`, as a stock object server would.
    fn put_row(&self, container: &str, name: &str, timestamp: &str) -> Vec<u16> {
        let send = |replica| {
            let request = self.cluster.request_to(&replica, "PUT", &format!("{container}/{name}"));
            let request = request.header("X-Timestamp", timestamp).header("X-Size", 1);
            request.header("X-Etag", "0".repeat(32)).header("X-Content-Type", "a/b").send().status
        };
        self.cluster.replicas(container).into_iter().map(send).collect()
    }
}
