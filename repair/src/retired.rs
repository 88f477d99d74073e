//! Puts each of a device's retired instances on the collector's list. This covers a purge that was
//! interrupted, and rows that arrived late.

use spinetail_client::internal::{ListingName, RetiredInstance};
use spinetail_client::{Client, Error};
use spinetail_index::wire::items_json;
use spinetail_index::{Address, Fault, Index, IndexError, Rejection, Retired};
use spinetail_protocol::constraints::Tier;
use spinetail_runtime::{Tally, clock};

const PAGE_ROWS: usize = 1000;

#[derive(Debug, thiserror::Error)]
enum EnlistError {
    #[error(transparent)]
    Cluster(#[from] Error),
    #[error(transparent)]
    Index(#[from] IndexError),
}

/// Counts the instances that were added to the list, or were moved from this handoff to their
/// primaries.
pub async fn enlist_retired(
    client: &Client,
    index: &Index,
    is_handoff: &dyn Fn(Address) -> bool,
) -> Result<Tally, IndexError> {
    let mut tally = Tally::default();
    let mut after = String::new();
    loop {
        let page = index.retired_instances(&after, clock::now()).await?;
        let Some(last) = page.last() else { return Ok(tally) };
        after = last.cursor.clone();
        for retired in page {
            let name = ListingName::new(&retired.account, &retired.container);
            let hash = client.rings().conf().salt.hash(&name.parts());
            let address = Address { tier: Tier::Container, partition: retired.partition, hash };
            let instance = RetiredInstance { name, at: retired.at };
            let enlist = async {
                let handoff_copy =
                    index.retired(address, instance.at).filter(|_| is_handoff(address));
                if let Some(handoff_copy) = handoff_copy {
                    send_to_primaries(client, &instance, handoff_copy).await?;
                }
                Ok(instance.enlist(client, retired.rows).await? || handoff_copy.is_some())
            };
            match enlist.await {
                Ok(is_done) => tally.done += u64::from(is_done),
                // The collector has finished with it meanwhile.
                Err(EnlistError::Index(IndexError {
                    fault: Fault::Rejected(Rejection::Missing),
                    ..
                })) => {}
                Err(why) => {
                    tally += Tally::failure(format_args!(
                        "a retired instance of {} waits: {why}",
                        instance.name
                    ))
                }
            }
        }
    }
}

/// Moves a handoff's rows to the primaries, since the collector reads only those. Its shards are
/// retired from here, since the primaries may not know them.
async fn send_to_primaries(
    client: &Client,
    instance: &RetiredInstance,
    handoff_copy: Retired<'_>,
) -> Result<(), EnlistError> {
    if let Some((_, ranges)) = handoff_copy.shard_ranges(clock::now()).await?
        && !ranges.is_empty()
    {
        let shards = instance.of_root(client).await?.retire_shards(client, &ranges).await;
        shards.first_failure.map_or(Ok(()), Err)?;
    }
    let primaries = instance.replicas(client)?;
    let mut after = 0;
    loop {
        let page = handoff_copy.feed(after, PAGE_ROWS, clock::now()).await?;
        let Some(last) = page.last() else {
            return Ok(handoff_copy.discard(after, clock::now()).await?);
        };
        after = last.sequence;
        primaries.update(&items_json(page)).await.all()?;
    }
}
