//! The operator of a seed that shards: what `spinetail shard` does to the first container.

use std::cell::Cell;
use std::time::Duration;

use spinetail_client::internal::ListingName;
use spinetail_client::{Change, Client};
use spinetail_protocol::shard::{self, ShardRange, ShardState, ShardingState};
use spinetail_runtime::clock;
use spinetail_sharder::manage::{ContainerRanges, ManageError};
use spinetail_sharder::plan::Sizes;
use spinetail_simulator::{random, record};

use crate::layout::Sharding;
use crate::workload::{ACCOUNT, CONTAINERS};

pub(crate) struct Operator {
    client: Client,
    sharding: Sharding,
    /// There is one operator, who runs one command at a time.
    is_busy: Cell<bool>,
}

fn root_name() -> ListingName {
    ListingName::new(ACCOUNT, CONTAINERS[0])
}

fn log(command: &str, outcome: Result<Vec<ShardRange>, ManageError>) {
    match outcome {
        Ok(ranges) if ranges.is_empty() => {}
        Ok(ranges) => tracing::info!("the operator's {command} has changed {ranges:?}"),
        Err(error) => tracing::info!("the operator's {command} has failed: {error}"),
    }
}

impl Operator {
    pub(crate) fn new(client: &Client, sharding: Sharding) -> Self {
        Self { client: client.clone(), sharding, is_busy: Cell::new(false) }
    }

    /// Does the next thing that the container's state allows.
    pub(crate) async fn act(&self) {
        if self.is_busy.replace(true) {
            return;
        }
        match self.sharding {
            Sharding::Automatic => self.opt_in().await,
            Sharding::ByOperator => log("command", self.split_or_compact().await),
        }
        self.is_busy.set(false);
    }

    async fn opt_in(&self) {
        let container = self.client.container(ACCOUNT, CONTAINERS[0]).unwrap();
        let outcome = container.post(Change::default().with(shard::SHARDING, "True")).await;
        tracing::info!("opting in gave {outcome:?}");
    }

    async fn split_or_compact(&self) -> Result<Vec<ShardRange>, ManageError> {
        let root = ContainerRanges::read(&self.client, &root_name()).await?;
        let shards: Vec<_> = root.shards().collect();
        if root.own_state() != ShardState::Sharded || shards.is_empty() {
            self.split(&root.name, random::within(2..5)).await
        } else if random::one_in(4) {
            let shard = shards[random::index(shards.len())];
            self.split(&ListingName::of_range(shard), 1).await
        } else {
            let max_shrinking = *random::pick(&[Some(1), None]);
            let compactions =
                root.plan_compactions(&Sizes { max_shrinking, ..Sizes::default() })?;
            let changed = compactions.into_iter().flat_map(|it| it.begin(clock::now()));
            apply(&root, changed.collect()).await
        }
    }

    async fn split(
        &self,
        name: &ListingName,
        rows_per_shard: u64,
    ) -> Result<Vec<ShardRange>, ManageError> {
        let container = ContainerRanges::read(&self.client, name).await?;
        let sizes = Sizes { rows_per_shard, minimum_shard_size: 1, ..Sizes::default() };
        apply(&container, container.plan_split(&sizes, &drop).await?).await
    }

    /// Once the faults have ended, runs the commands again that failed, and repairs the ranges.
    pub(crate) async fn mend(&self) {
        let Ok(root) = ContainerRanges::read(&self.client, &root_name()).await else { return };
        if self.sharding == Sharding::ByOperator {
            for shard in root.shards().filter(|range| range.state == ShardState::Sharding) {
                log("enable", self.split(&ListingName::of_range(shard), 1).await);
            }
        }
        if root.has_faults() {
            record::count("repairs of shard ranges");
            let repair = async { apply(&root, root.plan_repair(Duration::ZERO)?.changed).await };
            log("repair", repair.await);
        }
    }

    /// Counts what has become of the container.
    pub(crate) async fn count_events(&self) {
        let Ok(root) = ContainerRanges::read(&self.client, &root_name()).await else { return };
        match root.primaries[0].answer.as_ref().map(|held| held.map(|it| it.state)) {
            Ok(Some(ShardingState::Sharded)) => record::count("sharded containers"),
            Ok(Some(ShardingState::Collapsed)) => record::count("collapsed containers"),
            _ => {}
        }
        for range in &root.others {
            match range.state {
                ShardState::Sharded => record::count("split shards"),
                ShardState::Shrunk => record::count("shrunk shards"),
                _ => {}
            }
        }
    }
}

async fn apply(
    container: &ContainerRanges,
    ranges: Vec<ShardRange>,
) -> Result<Vec<ShardRange>, ManageError> {
    if !ranges.is_empty() {
        container.apply(&ranges).await?;
    }
    Ok(ranges)
}
