//! Reading a container's ranges from its primaries, and giving them new ones.

use futures::future::join_all;
use spinetail_client::Client;
use spinetail_client::internal::{Answers, Failure, ListingName, RangeListing, Replicas};
use spinetail_protocol::Timestamp;
use spinetail_protocol::listing::Total;
use spinetail_protocol::shard::{self, ShardRange, ShardState, ShardingState, merge_ranges};

use super::ManageError;

/// A container, as a majority of its primaries know it.
pub struct ContainerRanges {
    pub name: ListingName,
    /// `None` for a root.
    pub root: Option<ListingName>,
    /// In the ring's order.
    pub primaries: Vec<Primary>,
    /// `None` if it has stored none.
    pub own: Option<ShardRange>,
    /// With the deleted ones.
    pub others: Vec<ShardRange>,
    /// When its name was last retired.
    pub(super) instance: Timestamp,
    pub(super) client: Client,
    pub(super) replicas: Replicas,
}

pub struct Primary {
    pub device: String,
    /// `None` if it lacks the container.
    pub answer: Result<Option<PrimaryState>, Failure>,
}

#[derive(Clone, Copy, Debug)]
pub struct PrimaryState {
    pub state: ShardingState,
    pub objects: u64,
    pub bytes: u64,
    /// Those that are neither deleted nor its own.
    pub ranges: usize,
}

fn total(listing: &RangeListing, name: &str) -> u64 {
    listing.headers.parsed::<Total>(name).unwrap_or_default().0
}

fn is_deleted(listing: &RangeListing) -> bool {
    let time = |name| listing.headers.parsed::<Timestamp>(name).unwrap_or_default();
    time("X-Backend-Delete-Timestamp") > time("X-Backend-Put-Timestamp")
        && total(listing, "X-Container-Object-Count") == 0
}

impl ContainerRanges {
    pub async fn read(client: &Client, name: &ListingName) -> Result<Self, ManageError> {
        let replicas = Replicas::of(client, name)?;
        let mut answers = replicas.all_ranges().await;
        let instance = answers.given().flatten().map(|it| it.instance).max().unwrap_or_default();
        // A replica that has missed a purge speaks of another container.
        for answer in answers.0.iter_mut().flatten() {
            answer.take_if(|listing| listing.instance < instance);
        }
        let own_name = name.parts().join("/");
        let describe = |listing: &RangeListing| PrimaryState {
            state: listing.state,
            objects: total(listing, "X-Container-Object-Count"),
            bytes: total(listing, "X-Container-Bytes-Used"),
            ranges: listing
                .ranges
                .iter()
                .filter(|it| !it.is_deleted && it.name != own_name)
                .count(),
        };
        let primaries =
            replicas.primaries().iter().zip(&answers.0).map(|(device, answer)| Primary {
                device: format!("{}/{}", device.address, device.name),
                answer: answer.as_ref().map(|it| it.as_ref().map(describe)).map_err(Failure::clone),
            });
        let primaries = primaries.collect();
        let listings: Vec<_> = answers.of_majority()?.into_iter().flatten().collect();
        if listings.iter().all(is_deleted) {
            return Err(ManageError::Missing);
        }
        let root = listings.iter().find_map(|listing| shard::root_of(&listing.headers));
        let root = root.map(|(account, container)| ListingName { account, container });
        let mut others = merge_ranges(listings.into_iter().flat_map(|listing| listing.ranges));
        let own = others.extract_if(.., |range| range.name == own_name).last();
        Ok(Self {
            name: name.clone(),
            root: root.filter(|root| root != name),
            primaries,
            own,
            others,
            instance,
            client: client.clone(),
            replicas,
        })
    }

    /// The ranges that are neither deleted nor its own.
    pub fn shards(&self) -> impl Iterator<Item = &ShardRange> {
        self.others.iter().filter(|range| !range.is_deleted)
    }

    pub fn own_state(&self) -> ShardState {
        self.own.as_ref().map_or(ShardState::Active, |own| own.state)
    }

    /// The primaries that have the container, with their positions.
    pub(super) fn holders(&self) -> impl Iterator<Item = (usize, PrimaryState)> {
        let states = self.primaries.iter().map(|primary| *primary.answer.as_ref().ok()?);
        states.enumerate().filter_map(|(position, state)| Some((position, state?)))
    }

    pub fn failures(&self) -> impl Iterator<Item = &Failure> {
        self.primaries.iter().filter_map(|primary| primary.answer.as_ref().err())
    }

    /// Objects and bytes, by the replica that counts the most.
    pub fn totals(&self) -> (u64, u64) {
        self.holders().map(|(_, state)| (state.objects, state.bytes)).max().unwrap_or_default()
    }

    /// Merges `ranges` into the primaries, in one request each, and opts the container in.
    /// Replication reaches a minority that fails.
    pub async fn apply(&self, ranges: &[ShardRange]) -> Result<(), ManageError> {
        // Otherwise the root might join this shard to another meanwhile.
        if let Some(root) = &self.root {
            let own = ranges.iter().filter(|range| ListingName::of_range(range) == self.name);
            Self::read(&self.client, root).await?.put(&Vec::from_iter(own.cloned())).await?;
        }
        self.put(ranges).await
    }

    async fn put(&self, ranges: &[ShardRange]) -> Result<(), ManageError> {
        let replicas = self.replicas.clone().with_header(shard::SHARDING, "True");
        let replicas = &replicas.with_header(shard::INSTANCE, self.instance);
        let put = async |(position, primary): (usize, &Primary)| match &primary.answer {
            Ok(Some(_)) => replicas.put_ranges_to(position, ranges).await.map(|_| true),
            Ok(None) => Ok(false),
            Err(failure) => Err(failure.clone()),
        };
        let answers = Answers(join_all(self.primaries.iter().enumerate().map(put)).await);
        if 2 * answers.given().filter(|&&is_taken| is_taken).count() > self.primaries.len() {
            return Ok(());
        }
        let cause = |(primary, answer): (&Primary, &Result<bool, Failure>)| match answer {
            Ok(true) => None,
            Ok(false) => Some(format!("{} lacks the container", primary.device)),
            Err(failure) => Some(failure.to_string()),
        };
        let causes: Vec<_> = self.primaries.iter().zip(&answers.0).filter_map(cause).collect();
        Err(ManageError::Unconfirmed(causes.join("; ")))
    }
}
