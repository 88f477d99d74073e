//! The account reaper: it empties and deletes the containers of deleted accounts.

use std::time::Duration;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use spinetail_client::internal::{ListingName, Replicas, report_deletion};
use spinetail_client::{Client, Error};
use spinetail_index::{Address, Cutoffs, Entry, Index, IndexError};
use spinetail_protocol::call::Remnant;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::date::format_iso_8601;
use spinetail_protocol::listing::Query;
use spinetail_protocol::{PolicyIndex, Timestamp};
use spinetail_ring::RingDevice;
use spinetail_runtime::{Tally, clock};

use crate::account_deletion::{Zones, reaper_of};
use crate::emptier::{ContainerEmptier, DeletionSlots};

const CONTAINERS_PER_PAGE: usize = 1000;

/// `[account-reaper]`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ReaperOptions {
    pub delay: Duration,
    /// Counts from the end of the delay.
    pub warn_after: Duration,
    /// Containers of one account at once.
    pub concurrency: usize,
    pub reclaim_age: Duration,
}

pub struct Reaper<'a> {
    zones: Zones<'a>,
    options: ReaperOptions,
    slots: DeletionSlots,
}

fn containers(
    index: &Index,
    address: Address,
) -> impl Stream<Item = Result<(String, PolicyIndex), IndexError>> {
    let pages = stream::try_unfold(String::new(), move |above| async move {
        let query =
            Query { above, limit: CONTAINERS_PER_PAGE, allow_reserved: true, ..Query::default() };
        let listed =
            index.list_containers(address, query, clock::now(), Vec::new(), |page, entry| {
                if let Entry::Row(name, row) = entry {
                    page.push((name.to_owned(), row.policy));
                }
            });
        let page = listed.await?.map(|(_, page)| page).unwrap_or_default();
        Ok::<_, IndexError>(
            page.last().cloned().map(|(last, _)| (stream::iter(page).map(Ok), last)),
        )
    });
    pages.try_flatten()
}

impl<'a> Reaper<'a> {
    pub fn new(client: &'a Client, peers: &'a [Client], options: ReaperOptions) -> Self {
        Self { zones: Zones { own: client, peers }, options, slots: DeletionSlots::default() }
    }

    /// One pass over a device's deleted accounts. Counts objects and containers.
    pub async fn run(
        &self,
        index: &Index,
        is_this: &dyn Fn(&RingDevice) -> bool,
    ) -> Result<Tally, IndexError> {
        let mut tally = Tally::default();
        let mut after = String::new();
        loop {
            let accounts = index.deleted_accounts(&after, clock::now()).await?;
            let Some(last) = accounts.last() else { return Ok(tally) };
            after = last.cursor.clone();
            for account in accounts {
                let hash = self.zones.own.rings().conf().salt.hash(&[&account.account]);
                let address = Address { tier: Tier::Account, partition: account.partition, hash };
                if account.rows == 0 {
                    let reclaim_age = self.options.reclaim_age;
                    index.review(address, Cutoffs { now: clock::now(), reclaim_age }).await?;
                } else if clock::now().since(account.at) >= self.options.delay {
                    let name = ListingName::new(&account.account, "");
                    let reaped = self.reap(&name, account.at, index, address, is_this).await;
                    let reaped = reaped.unwrap_or_else(|error| {
                        Tally::failure(format_args!("can't reap {name} yet: {error}"))
                    });
                    self.warn_if_overdue(&account, reaped);
                    tally += reaped;
                }
            }
        }
    }

    fn warn_if_overdue(&self, account: &Remnant, reaped: Tally) {
        if reaped.failed > 0
            && clock::now().since(account.at) >= self.options.delay + self.options.warn_after
        {
            tracing::warn!(
                "Account {:?} has not been reaped since {}",
                account.account,
                format_iso_8601(account.at)
            );
        }
    }

    async fn reap(
        &self,
        account: &ListingName,
        deleted_at: Timestamp,
        index: &Index,
        address: Address,
        is_this: &dyn Fn(&RingDevice) -> bool,
    ) -> Result<Tally, Error> {
        let Some(own) = Replicas::of(self.zones.own, account)?.primaries().iter().position(is_this)
        else {
            return Ok(Tally::default());
        };
        let deletion_states = &self.zones.confirm_deletion(account, deleted_at).await?;
        let reap = async |listed: Result<(String, PolicyIndex), IndexError>| match listed {
            Ok((container, policy)) if reaper_of(&container, deletion_states) == Some(own) => {
                let name = ListingName { container, ..account.clone() };
                let mut tally = Tally::default();
                match self.reap_container(&name, policy, deleted_at, &mut tally).await {
                    Ok(()) => tally + Tally::DONE,
                    Err(error) => {
                        tally + Tally::failure(format_args!("{name} is not reaped yet: {error}"))
                    }
                }
            }
            Ok(_) => Tally::default(),
            Err(error) => Tally::failure(error),
        };
        let reaped =
            containers(index, address).map(reap).buffer_unordered(self.options.concurrency);
        Ok(reaped.fold(Tally::default(), async |sum, tally| sum + tally).await)
    }

    async fn reap_container(
        &self,
        name: &ListingName,
        policy: PolicyIndex,
        deleted_at: Timestamp,
        tally: &mut Tally,
    ) -> Result<(), Error> {
        let client = self.zones.own;
        let account = name.of_account();
        // Not the deletion's time: a tombstone older than `reclaim_age` would go before it has
        // spread.
        let stamp = clock::now();
        let replicas = Replicas::of(client, name)?;
        let emptier = ContainerEmptier { client, name, replicas, stamp, slots: &self.slots };
        // A PUT on a replica that missed the DELETE brings the account back, even now.
        let choose =
            async |_, rows| self.zones.confirm_deletion(&account, deleted_at).await.map(|_| rows);
        emptier.run(choose, tally).await?;
        self.zones.confirm_deletion(&account, deleted_at).await?;
        emptier.delete_container(stamp).await?;
        report_deletion(client, name, policy, stamp).await
    }
}
