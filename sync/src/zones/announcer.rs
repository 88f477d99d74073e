//! Logs, for every peer, the listings of one device that have changed.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::{StreamExt, stream};
use spinetail_client::Client;
use spinetail_client::internal::{ListingName, Note};
use spinetail_index::{Address, Index, IndexError, ListingChange};
use spinetail_protocol::Timestamp;
use spinetail_protocol::call::State;
use spinetail_protocol::constraints::Tier;
use spinetail_runtime::{Tally, clock};

use super::deletion::{self, Outcome};
use super::log::{Event, log_for};

const CONCURRENT_NAMES: usize = 16;

pub struct Announcer<'a> {
    pub client: &'a Client,
    pub peers: &'a [&'a str],
    pub tier: Tier,
    pub reclaim_age: Duration,
    /// A handoff's changes are announced by the primaries that it sends them to.
    pub is_handoff: &'a dyn Fn(Address) -> bool,
}

/// A retirement from before `cutoff` has been logged long ago, and any Write tells of it too.
fn events(
    tier: Tier,
    State { id, history, is_deleted, .. }: &State,
    cutoff: Timestamp,
) -> Vec<Event> {
    let deleted_at = match tier {
        Tier::Account => {
            Some(history.deleted_at).filter(|_| *is_deleted && history.witnessed_deletion())
        }
        _ => Some(history.instance).filter(|retired_at| *retired_at > cutoff),
    };
    deleted_at.map(Event::Delete).into_iter().chain([Event::Write(id.clone())]).collect()
}

fn name(news: &ListingChange) -> ListingName {
    ListingName::new(&news.account, &news.container)
}

impl Announcer<'_> {
    /// Counts listings.
    pub async fn run(&self, index: &Index) -> Result<Tally, IndexError> {
        // A new peer's full sync is nothing but an entry for every name.
        index.announce_all_to(self.tier, self.peers.join(","), clock::now()).await?;
        let mut tally = Tally::default();
        let mut after = 0;
        let hidden_prefix = &self.client.rings().conf().constraints.auto_create_account_prefix;
        loop {
            let mut page = index.news(after, clock::now()).await?;
            let Some(last) = page.last() else { return Ok(tally) };
            after = last.cursor;
            page.retain(|news| !(self.is_handoff)(news.address));
            let (mut finished, page): (Vec<_>, Vec<_>) =
                page.into_iter().partition(|news| news.account.starts_with(hidden_prefix));
            let settling = stream::iter(page).map(|news| self.settle_deletion(index, news));
            let settled: Vec<_> = settling.buffer_unordered(CONCURRENT_NAMES).collect().await;
            let notes: Vec<_> = settled.iter().flat_map(|(news, _)| self.notes(news)).collect();
            let mut failures = BTreeMap::new();
            for peer in self.peers {
                failures.extend(log_for(self.client, peer).add(&notes).await);
            }
            for (news, is_settled) in settled {
                match failures.get(&name(&news)).map_or(is_settled, |why| Err(why.clone())) {
                    Ok(true) => {
                        tally += Tally::DONE;
                        finished.push(news);
                    }
                    Ok(false) => {}
                    Err(why) => {
                        tally +=
                            Tally::failure(format_args!("{} is not logged yet: {why}", name(&news)))
                    }
                }
            }
            index.mark_announced(finished, clock::now()).await?;
        }
    }

    fn notes(&self, news: &ListingChange) -> Vec<Note> {
        let events = events(self.tier, &news.state, news.at.minus(self.reclaim_age));
        events.iter().map(|event| event.note(&name(news), news.at)).collect()
    }

    /// Returns the news as they then are, and whether no DELETE is left open.
    async fn settle_deletion(
        &self,
        index: &Index,
        mut news: ListingChange,
    ) -> (ListingChange, Result<bool, String>) {
        if self.tier == Tier::Account || !deletion::is_open(&news.state.history) {
            return (news, Ok(true));
        }
        let outcome = deletion::settle(self.client, &name(&news), false).await;
        if let Ok(Outcome::Confirmed) = outcome
            && let Ok(state) = index.state(news.address, clock::now()).await
        {
            news.state = state;
        }
        (
            news,
            outcome.map(|outcome| outcome != Outcome::Undecided).map_err(|error| error.to_string()),
        )
    }
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::call::Verdict;

    use super::*;
    use crate::zones::view::tests::state;

    #[test]
    fn a_delete_is_logged_for_a_retirement_and_for_an_accounts_witnessed_deletion() {
        let mut deleted = state([0, 1, 2], 0);
        let at = Timestamp::from_secs(2);
        assert_eq!(events(Tier::Container, &state([1, 3, 1], 0), at).len(), 1);
        let events = |tier, state: &State| events(tier, state, Timestamp::ZERO);
        let write = Event::Write(String::new());
        let delete = Event::Delete(at);
        assert_eq!(events(Tier::Account, &deleted), std::slice::from_ref(&write));
        deleted.history.verdict = Some(Verdict::Taken(at));
        assert_eq!(events(Tier::Container, &deleted), std::slice::from_ref(&write));
        let both = [delete, write];
        assert_eq!(events(Tier::Account, &deleted), both);
        assert_eq!(events(Tier::Container, &state([2, 1, 2], 0)), both);
    }
}
