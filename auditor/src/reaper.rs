//! The account reaper: it empties and deletes the containers of deleted accounts.

use std::collections::BTreeMap;
use std::pin::pin;
use std::time::Duration;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use spinetail_client::internal::{ListingName, Replicas, ShardTree, report_deletion};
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
use crate::shard_reaper::{ShardsAccount, remove_shards};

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
    slots: &'a DeletionSlots,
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
    pub fn new(
        client: &'a Client,
        peers: &'a [Client],
        options: ReaperOptions,
        slots: &'a DeletionSlots,
    ) -> Self {
        Self { zones: Zones { own: client, peers }, options, slots }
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
                let name = ListingName::new(&account.account, "");
                // The rows of shards name another account's objects, and go when that is reaped.
                if clock::now().since(account.at) >= self.delay_for(&account)
                    && !name.is_in_shards_account(self.zones.own)
                {
                    let reaped = self.reap(&name, account.at, index, address, is_this).await;
                    let reaped = reaped.unwrap_or_else(|error| {
                        Tally::failure(format_args!("can't reap {name} yet: {error}"))
                    });
                    self.warn_if_overdue(&account, reaped);
                    tally += reaped;
                }
                if account.rows == 0 {
                    let reclaim_age = self.options.reclaim_age;
                    index.review(address, Cutoffs { now: clock::now(), reclaim_age }).await?;
                }
            }
        }
    }

    /// An account without containers is reclaimed whatever the delay, and any shards that they have
    /// left must go before that.
    fn delay_for(&self, account: &Remnant) -> Duration {
        let ReaperOptions { delay, reclaim_age, .. } = self.options;
        if account.rows == 0 { delay.min(reclaim_age / 10 * 9) } else { delay }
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
        let is_empty = async || pin!(containers(index, address)).next().await.is_none();
        let mut tally = Tally::default();
        if !is_empty().await {
            let deletion_states = &self.zones.confirm_deletion(account, deleted_at).await?;
            let reap = async |listed: Result<(String, PolicyIndex), IndexError>| match listed {
                Ok((container, policy)) if reaper_of(&container, deletion_states) == Some(own) => {
                    let name = ListingName { container, ..account.clone() };
                    self.reap_container(&name, policy, &[], deleted_at).await
                }
                Ok(_) => Tally::default(),
                Err(error) => Tally::failure(error),
            };
            let reaped =
                containers(index, address).map(reap).buffer_unordered(self.options.concurrency);
            tally = reaped.fold(tally, async |sum, tally| sum + tally).await;
        }
        if is_empty().await
            && let Err(error) = self.reap_shards_account(account, deleted_at, own, &mut tally).await
        {
            tally +=
                Tally::failure(format_args!("the shards of {account} are not reaped yet: {error}"));
        }
        Ok(tally)
    }

    /// A container's DELETE leaves its shards, so some may belong to no container that was listed.
    async fn reap_shards_account(
        &self,
        account: &ListingName,
        deleted_at: Timestamp,
        own: usize,
        tally: &mut Tally,
    ) -> Result<(), Error> {
        let client = self.zones.own;
        let Some(shards_account) = ShardsAccount::find(client, account).await? else {
            return Ok(());
        };
        let deletion_states = self.zones.confirm_deletion(account, deleted_at).await?;
        let policy = client.rings().conf().policies.default_policy().index;
        let mut listing = shards_account.list()?;
        while let Some(page) = listing.next_page().await? {
            let mut by_root = BTreeMap::<_, Vec<_>>::new();
            for entry in page {
                let shard = ListingName::new(&shards_account.name.account, entry.name());
                match shard.root_in_name(client) {
                    Some(root) => by_root.entry(root).or_default().push(shard),
                    None => {
                        *tally += Tally::failure(format_args!(
                            "{shard} is not named like a shard; empty and delete it"
                        ))
                    }
                }
            }
            by_root.retain(|root, _| reaper_of(&root.container, &deletion_states) == Some(own));
            for (root, shards) in by_root {
                *tally += self.reap_container(&root, policy, &shards, deleted_at).await;
            }
        }
        tally.done += u64::from(shards_account.delete_if_empty(deleted_at).await?);
        Ok(())
    }

    /// `shards` are reaped with it even if it does not name them.
    async fn reap_container(
        &self,
        name: &ListingName,
        policy: PolicyIndex,
        shards: &[ListingName],
        deleted_at: Timestamp,
    ) -> Tally {
        let mut tally = Tally::default();
        match self.empty_and_delete(name, policy, shards, deleted_at, &mut tally).await {
            Ok(()) => tally + Tally::DONE,
            Err(error) => tally + Tally::failure(format_args!("{name} is not reaped yet: {error}")),
        }
    }

    async fn empty_and_delete(
        &self,
        name: &ListingName,
        policy: PolicyIndex,
        shards: &[ListingName],
        deleted_at: Timestamp,
        tally: &mut Tally,
    ) -> Result<(), Error> {
        let client = self.zones.own;
        let account = name.of_account();
        // Not the deletion's time: a tombstone older than `reclaim_age` would go before it has
        // spread.
        let stamp = clock::now();
        let replicas = Replicas::of(client, name)?;
        let emptier = ContainerEmptier { client, name, replicas, stamp, slots: self.slots };
        // A PUT on a replica that missed the DELETE brings the account back, even now.
        let choose =
            async |_, rows| self.zones.confirm_deletion(&account, deleted_at).await.map(|_| rows);
        let mut tree = ShardTree::of(client, name, shards).await?;
        emptier.run_with_shards(&mut tree, choose, tally).await?;
        self.zones.confirm_deletion(&account, deleted_at).await?;
        remove_shards(client, name, policy, &tree).await?;
        emptier.delete_container(stamp).await?;
        report_deletion(client, name, policy, stamp).await
    }
}
