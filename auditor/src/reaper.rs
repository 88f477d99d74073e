//! The account reaper: it empties and deletes the containers of deleted accounts.

use std::time::Duration;

use futures::future::join_all;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use spinetail_client::internal::{ListingName, Replicas, report_deletion};
use spinetail_client::{Client, Error};
use spinetail_index::{Address, Cutoffs, Entry, Index, IndexError};
use spinetail_protocol::call::{Call, Remnant, State};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::date::format_iso_8601;
use spinetail_protocol::listing::Query;
use spinetail_protocol::{Digest, PolicyIndex, Timestamp};
use spinetail_ring::RingDevice;
use spinetail_runtime::{Tally, clock};

use crate::emptying::{Emptying, Turns};

const CONTAINERS_PER_PAGE: usize = 1000;

/// `[account-reaper]`.
#[derive(Clone, Copy, Debug)]
pub struct ReaperOptions {
    pub delay: Duration,
    /// Counts from the end of the delay.
    pub warn_after: Duration,
    /// Containers of one account at once.
    pub concurrency: usize,
    pub reclaim_age: Duration,
}

pub struct Reaper<'a> {
    client: &'a Client,
    peers: &'a [Client],
    options: ReaperOptions,
    turns: Turns,
}

/// What one replica says to the reaping of an account.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Consent {
    /// It can no longer be undeleted.
    Final,
    Deleted,
    Absent,
    /// It is out of reach, or has not heard of this deletion.
    Unknown,
    Revived,
}

impl Consent {
    fn of(state: Option<&State>, deleted_at: Timestamp) -> Self {
        match state {
            None => Self::Absent,
            Some(State { history, .. }) if history.put_at > deleted_at => Self::Revived,
            Some(state) if !state.is_deleted || state.history.deleted_at != deleted_at => {
                Self::Unknown
            }
            Some(state) if state.history.reaping_has_begun() => Self::Final,
            Some(_) => Self::Deleted,
        }
    }

    /// Whether a zone's replicas allow it. Another zone may never have had the account.
    fn is_given(consents: &[Self], least: Self, is_own_zone: bool) -> bool {
        let counts = |it: &&Self| {
            [Self::Final, least].contains(it) || (**it == Self::Absent && !is_own_zone)
        };
        !consents.contains(&Self::Revived)
            && 2 * consents.iter().filter(counts).count() > consents.len()
    }
}

/// The primary that reaps `container`: the one that Swift's reaper picks, or else the next that works.
fn reaper_of(container: &str, consents: &[Consent]) -> Option<usize> {
    let first = (u128::from_be_bytes(Digest::of(container).0) % consents.len() as u128) as usize;
    (first..consents.len()).chain(0..first).find(|&primary| consents[primary] == Consent::Final)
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
        Self { client, peers, options, turns: Turns::default() }
    }

    /// One pass over a device's deleted accounts. Counts objects and containers.
    pub async fn run(
        &self,
        index: &Index,
        is_this: &dyn Fn(&RingDevice) -> bool,
    ) -> Result<Tally, IndexError> {
        let (mut tally, mut after) = (Tally::default(), String::new());
        loop {
            let accounts = index.deleted_accounts(&after, clock::now()).await?;
            let Some(last) = accounts.last() else { return Ok(tally) };
            after = last.cursor.clone();
            for account in accounts {
                let hash = self.client.rings().conf().salt.hash(&[&account.account]);
                let address = Address { tier: Tier::Account, partition: account.partition, hash };
                if account.rows == 0 {
                    index
                        .review(
                            address,
                            Cutoffs { now: clock::now(), reclaim_age: self.options.reclaim_age },
                        )
                        .await?;
                } else if clock::now().since(account.at) >= self.options.delay {
                    let name = ListingName::new(&account.account, "");
                    let reaped = self.reap(&name, account.at, (index, address), is_this).await;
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
        (index, address): (&Index, Address),
        is_this: &dyn Fn(&RingDevice) -> bool,
    ) -> Result<Tally, Error> {
        let Some(own) = Replicas::of(self.client, account)?.primaries().iter().position(is_this)
        else {
            return Ok(Tally::default());
        };
        let consents = &self.obtain_consent(account, deleted_at).await?;
        let reap = async |listed: Result<(String, PolicyIndex), IndexError>| match listed {
            Ok((container, policy)) if reaper_of(&container, consents) == Some(own) => {
                let (name, mut tally) =
                    (ListingName { container, ..account.clone() }, Tally::default());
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
        let (client, account) = (self.client, name.of_account());
        // Not the deletion's time: a tombstone older than `reclaim_age` would go before it has spread.
        let stamp = clock::now();
        let emptying = Emptying {
            client,
            name,
            replicas: Replicas::of(client, name)?,
            stamp,
            turns: &self.turns,
        };
        // A PUT on a replica that missed the DELETE brings the account back, even now.
        let choose = async |_, rows| self.obtain_consent(&account, deleted_at).await.map(|_| rows);
        emptying.run(choose, tally).await?;
        self.obtain_consent(&account, deleted_at).await?;
        emptying.delete_container(stamp).await?;
        report_deletion(client, name, policy, stamp).await
    }

    /// Makes sure that no zone can undelete the account any more. Returns what this zone's primaries said.
    async fn obtain_consent(
        &self,
        account: &ListingName,
        deleted_at: Timestamp,
    ) -> Result<Vec<Consent>, Error> {
        // Nothing is marked until all agree, or a zone that is down would block an undelete.
        let seen = self.ask_zones(account, deleted_at, &Call::State {}, Consent::Deleted).await?;
        if seen.iter().flatten().any(|consent| *consent == Consent::Deleted) {
            let call = &Call::BeginReaping { deleted_at };
            let begun = self.ask_zones(account, deleted_at, call, Consent::Final);
            return Ok(begun.await?.swap_remove(0));
        }
        Ok(seen.into_iter().next().unwrap_or_default())
    }

    /// This zone's answers come first.
    async fn ask_zones(
        &self,
        account: &ListingName,
        deleted_at: Timestamp,
        call: &Call,
        least: Consent,
    ) -> Result<Vec<Vec<Consent>>, Error> {
        let mut zones = Vec::new();
        for client in [self.client].into_iter().chain(self.peers) {
            let (replicas, is_own_zone) = (Replicas::of(client, account)?, zones.is_empty());
            let consent =
                async |primary| match replicas.call_one::<Option<State>>(primary, call).await {
                    Ok(state) => Consent::of(state.as_ref(), deleted_at),
                    // Stock Swift has no undelete.
                    Err(failure)
                        if failure.is_from_stock_server()
                            && replicas.tells_of_deleted_account(primary).await =>
                    {
                        Consent::Final
                    }
                    Err(_) => Consent::Unknown,
                };
            let consents = join_all((0..replicas.primaries().len()).map(consent)).await;
            if !Consent::is_given(&consents, least, is_own_zone) {
                let whose =
                    if is_own_zone { "its replicas" } else { "its replicas in another zone" };
                return Err(Error::Unconfirmed(format!("{whose} say {consents:?}")));
            }
            zones.push(consents);
        }
        Ok(zones)
    }
}

#[cfg(test)]
mod tests {
    use super::Consent::*;
    use super::*;

    #[test]
    fn most_replicas_must_agree_and_none_know_of_a_later_put() {
        assert!(Consent::is_given(&[Final, Deleted, Unknown], Deleted, true));
        assert!(!Consent::is_given(&[Final, Deleted, Unknown], Final, true));
        assert!(!Consent::is_given(&[Final, Final, Revived], Deleted, true));
        assert!(!Consent::is_given(&[Final, Absent, Absent], Deleted, true));
        assert!(Consent::is_given(&[Absent, Absent, Unknown], Final, false));
        assert!(!Consent::is_given(&[Absent, Unknown, Unknown], Deleted, false));
    }

    #[test]
    fn each_container_has_one_reaper_and_it_is_swifts_if_that_works() {
        // The MD5 of "a" leaves 1 when divided by 3.
        assert_eq!(reaper_of("a", &[Final, Final, Final]), Some(1));
        assert_eq!(reaper_of("a", &[Final, Unknown, Final]), Some(2));
        assert_eq!(reaper_of("a", &[Final, Unknown, Absent]), Some(0));
    }
}
