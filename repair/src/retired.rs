//! Sees to it that each of a device's retired instances reaches the collector, whatever became of
//! the command that retired it, and however late its rows came.

use spinetail_client::internal::{ListingName, RetiredInstance};
use spinetail_client::{Client, Error};
use spinetail_index::wire::items_json;
use spinetail_index::{Address, Fault, Index, IndexError, Rejection, Retired};
use spinetail_protocol::constraints::Tier;
use spinetail_runtime::{Tally, clock};

const PAGE_ROWS: usize = 1000;

#[derive(Debug, thiserror::Error)]
enum Setback {
    #[error(transparent)]
    Cluster(#[from] Error),
    #[error(transparent)]
    Index(#[from] IndexError),
}

/// Counts the instances that were not on the list, or were sent home.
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
        for remnant in page {
            let name = ListingName::new(&remnant.account, &remnant.container);
            let hash = client.rings().conf().salt.hash(&name.parts());
            let address = Address { tier: Tier::Container, partition: remnant.partition, hash };
            let instance = RetiredInstance { name, at: remnant.at };
            let enlist = async {
                let stray = index.retired(address, instance.at).filter(|_| is_handoff(address));
                if let Some(stray) = stray {
                    send_home(client, &instance, stray).await?;
                }
                Ok(instance.enlist(client, remnant.rows).await? || stray.is_some())
            };
            match enlist.await {
                Ok(is_done) => tally.done += u64::from(is_done),
                // The collector has finished with it meanwhile.
                Err(Setback::Index(IndexError {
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

/// The collector reads only the primaries.
async fn send_home(
    client: &Client,
    instance: &RetiredInstance,
    stray: Retired<'_>,
) -> Result<(), Setback> {
    let primaries = instance.replicas(client)?;
    let mut after = 0;
    loop {
        let page = stray.feed(after, PAGE_ROWS, clock::now()).await?;
        let Some(last) = page.last() else { return Ok(stray.discard(after, clock::now()).await?) };
        after = last.sequence;
        primaries.update(&items_json(page)).await.all()?;
    }
}
