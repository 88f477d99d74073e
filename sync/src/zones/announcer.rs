//! Writes the changes of one device's listings to the zone log of every peer.

use std::collections::BTreeMap;
use std::time::Duration;

use futures::{StreamExt, stream};
use spinetail_client::Client;
use spinetail_client::internal::{ListingName, QueueEntry, ShardBinding};
use spinetail_index::{Address, Index, IndexError, ListingChange};
use spinetail_protocol::Timestamp;
use spinetail_protocol::call::State;
use spinetail_protocol::constraints::Tier;
use spinetail_runtime::{Tally, clock};

use super::deletion::{self, DeleteOutcome};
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

/// The events to log for a listing. A retirement before `cutoff` is left out: it was logged long
/// ago, and a peer that applies any Write learns of it too.
fn events(tier: Tier, state: &State, cutoff: Timestamp) -> Vec<Event> {
    let State { id, history, is_deleted, .. } = state;
    let deleted_at = match tier {
        Tier::Account => {
            Some(history.deleted_at).filter(|_| *is_deleted && history.witnessed_deletion())
        }
        _ => Some(history.instance).filter(|retired_at| *retired_at > cutoff),
    };
    deleted_at.map(Event::Delete).into_iter().chain([Event::Write(id.clone())]).collect()
}

fn own_name(change: &ListingChange) -> ListingName {
    ListingName::new(&change.account, &change.container)
}

/// `None` unless the listing is a shard.
fn root(change: &ListingChange) -> Option<ListingName> {
    let binding = ShardBinding::of_stamped(&own_name(change), &change.state.history.metadata);
    binding.filter(|_| !change.container.is_empty()).map(|binding| binding.root)
}

/// The name under which the change is logged.
fn name(change: &ListingChange) -> ListingName {
    root(change).unwrap_or_else(|| own_name(change))
}

impl Announcer<'_> {
    /// Counts listings.
    pub async fn run(&self, index: &Index) -> Result<Tally, IndexError> {
        // A new peer gets its full sync through an entry for every name.
        index.announce_all_to(self.tier, self.peers.join(","), clock::now()).await?;
        let mut tally = Tally::default();
        let mut after = 0;
        let hidden_prefix = &self.client.rings().conf().constraints.auto_create_account_prefix;
        loop {
            let mut page = index.unannounced_changes(after, clock::now()).await?;
            let Some(last) = page.last() else { return Ok(tally) };
            after = last.cursor;
            page.retain(|change| !(self.is_handoff)(change.address));
            let (mut finished, page): (Vec<_>, Vec<_>) = page
                .into_iter()
                .partition(|change| name(change).account.starts_with(hidden_prefix));
            let resolving = stream::iter(page).map(|change| self.resolve_deletion(index, change));
            let resolved: Vec<_> = resolving.buffer_unordered(CONCURRENT_NAMES).collect().await;
            let notes: Vec<_> =
                resolved.iter().flat_map(|(change, _)| self.notes(change)).collect();
            let mut failures = BTreeMap::new();
            for peer in self.peers {
                failures.extend(log_for(self.client, peer).add(&notes).await);
            }
            for (change, is_resolved) in resolved {
                match failures.get(&name(&change)).map_or(is_resolved, |why| Err(why.clone())) {
                    Ok(true) => {
                        tally += Tally::DONE;
                        finished.push(change);
                    }
                    Ok(false) => {}
                    Err(why) => {
                        tally += Tally::failure(format_args!(
                            "{} is not logged yet: {why}",
                            name(&change)
                        ))
                    }
                }
            }
            index.mark_announced(finished, clock::now()).await?;
        }
    }

    fn notes(&self, change: &ListingChange) -> Vec<QueueEntry> {
        // A shard's deletion or retirement says nothing of its root.
        if let Some(root) = root(change) {
            let replica = change.state.id.clone();
            let event = Event::ShardWrite { shard: own_name(change), replica };
            return vec![event.note(&root, change.at)];
        }
        let events = events(self.tier, &change.state, change.at.minus(self.reclaim_age));
        events.iter().map(|event| event.note(&name(change), change.at)).collect()
    }

    /// Resolves a container's DELETE, if it has an unresolved one. Returns the change with its new
    /// state, and whether nothing is left unresolved.
    async fn resolve_deletion(
        &self,
        index: &Index,
        mut change: ListingChange,
    ) -> (ListingChange, Result<bool, String>) {
        if self.tier == Tier::Account
            || root(&change).is_some()
            || !deletion::is_unresolved(&change.state.history)
        {
            return (change, Ok(true));
        }
        let outcome = deletion::resolve(self.client, &name(&change), false).await;
        if let Ok(DeleteOutcome::Confirmed) = outcome
            && let Ok(state) = index.state(change.address, clock::now()).await
        {
            change.state = state;
        }
        (
            change,
            outcome
                .map(|outcome| outcome != DeleteOutcome::Undecided)
                .map_err(|error| error.to_string()),
        )
    }
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::call::Verdict;

    use super::*;
    use crate::zones::merged_state::tests::state;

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
