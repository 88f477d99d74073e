//! Removes the shards of a deleted account's containers, and then the hidden account that lists them.

use bytes::Bytes;
use spinetail_client::internal::{
    ListingName, MergedListing, Replicas, ShardTree, report_deletion,
};
use spinetail_client::{
    Account, Change, Client, ContainerEntry, Error, Freshness, ListOptions, Listing,
};
use spinetail_protocol::http::Method;
use spinetail_protocol::shard::{ShardRange, ShardingState};
use spinetail_protocol::{PolicyIndex, Timestamp, header};
use spinetail_runtime::clock;

/// Removes the shards of `root`, all of which have been emptied.
///
/// Their ranges are marked as deleted, so the root is empty at once and waits for no report. The
/// next pass still finds the shards by these ranges if this one fails.
pub(crate) async fn remove_shards(
    client: &Client,
    root: &ListingName,
    policy: PolicyIndex,
    tree: &ShardTree,
) -> Result<(), Error> {
    if tree.shards.is_empty() {
        return Ok(());
    }
    check_cleaved(client, root).await?;
    for (shard, _) in tree.shards.iter().filter(|(_, ranges)| ranges.len() > 1) {
        check_cleaved(client, shard).await?;
    }
    let of_shards = tree.root_ranges.iter().filter(|range| ListingName::of_range(range) != *root);
    delete_ranges(&Replicas::of(client, root)?, of_shards).await?;
    for (shard, ranges) in tree.shards.iter().rev() {
        let replicas = Replicas::of(client, shard)?;
        let not_root = ranges.iter().filter(|range| ListingName::of_range(range) != *root);
        delete_ranges(&replicas, not_root).await?;
        let now = clock::now();
        replicas
            .with_header(header::TIMESTAMP, now)
            .send(Method::Delete, "", Bytes::new())
            .await
            .all()?;
        report_deletion(client, shard, policy, now).await?;
    }
    Ok(())
}

/// A stock replica that is sharding keeps its rows frozen, and needs its ranges to get rid of them.
async fn check_cleaved(client: &Client, name: &ListingName) -> Result<(), Error> {
    let replicas = Replicas::of(client, name)?;
    let listings = replicas.get_ranges("states=found").await.all()?;
    if listings.iter().flatten().any(|listing| listing.state == ShardingState::Sharding)
        && MergedListing::new(client, replicas, "").next_page().await?.is_some()
    {
        return Err(Error::Unconfirmed(format!("a replica of {name} must finish sharding first")));
    }
    Ok(())
}

async fn delete_ranges(
    replicas: &Replicas,
    ranges: impl Iterator<Item = &ShardRange>,
) -> Result<(), Error> {
    let now = clock::now();
    let deleted = |range: &ShardRange| {
        let mut range = range.clone();
        if !range.is_deleted {
            range.set_deleted(now.max(range.timestamp.shifted(1).unwrap_or_default()));
        }
        range
    };
    // Those that are deleted go too, since some replica may not know.
    let ranges: Vec<_> = ranges.map(deleted).collect();
    if ranges.is_empty() { Ok(()) } else { replicas.put_ranges(&ranges).await.all().map(drop) }
}

/// The hidden account that lists the shards of an account's containers.
pub(crate) struct ShardsAccount {
    pub name: ListingName,
    account: Account,
    put_at: Timestamp,
}

impl ShardsAccount {
    /// `None` if there is none, or it has been deleted.
    pub(crate) async fn find(client: &Client, owner: &ListingName) -> Result<Option<Self>, Error> {
        let name = owner.shards_account(client);
        let client = client.clone().with_header("X-Backend-Allow-Reserved-Names", "true");
        // The name may be too long for an account, and then there is none.
        let Ok(account) = client.with_freshness(Freshness::Newest).account(&name.account) else {
            return Ok(None);
        };
        match account.head().await {
            Ok((info, _)) => {
                let put_at = info.headers.parsed("X-Put-Timestamp").unwrap_or_default();
                Ok(Some(Self { name, account, put_at }))
            }
            Err(Error::NotFound { .. } | Error::AccountDeleted(_)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub(crate) fn list(&self) -> Result<Listing<ContainerEntry>, Error> {
        self.account.list(ListOptions::default())
    }

    /// Returns false if it still lists a shard. It gets the owner's time of deletion, so that both
    /// names become free together.
    pub(crate) async fn delete_if_empty(&self, owner_deleted_at: Timestamp) -> Result<bool, Error> {
        if self.list()?.next_page().await?.is_some() {
            return Ok(false);
        }
        let at = owner_deleted_at.max(self.put_at.shifted(1).unwrap_or_default());
        match self.account.delete(Change::at(at)).await {
            Ok(_) | Err(Error::AccountDeleted(_)) => Ok(true),
            Err(error) => Err(error),
        }
    }
}
