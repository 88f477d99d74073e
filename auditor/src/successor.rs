//! Decides who owns a row that is later than its instance's retirement: the collector, or a
//! *successor*, which is a later container of the same name.
//!
//! A replica that missed the successor's PUT lists the successor's uploads under the retired
//! instance. So does one that missed the retirement. No such row is therefore collected on the
//! evidence of one replica.

use std::collections::BTreeMap;

use bytes::Bytes;
use spinetail_client::internal::{ListingName, Replicas, RetiredInstance, RowUpdate, ShardTree};
use spinetail_client::{Client, Error};
use spinetail_protocol::call::{Call, Change, History, Row};
use spinetail_protocol::http::Method;
use spinetail_protocol::path::quote;
use spinetail_protocol::shard::merge_ranges;
use spinetail_protocol::{PolicyIndex, Timestamp, header};

use crate::emptier::{ABOVE_ANY_OFFSET, ListedObject};

/// What the replicas in all zones know of a successor.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct SuccessorInfo {
    /// The name's latest retirement.
    instance: Timestamp,
    /// When a container of that name was made after it.
    successor_since: Option<Timestamp>,
}

#[derive(Debug, PartialEq, Eq)]
enum Owner {
    Collector,
    Successor,
    /// It was written between the retirement and the successor's creation. Either it raced with the
    /// retirement, or a proxy's clock was slow. The successor keeps it only if it lists it.
    SuccessorIfListed,
}

impl SuccessorInfo {
    fn of(retired_at: Timestamp, histories: &[History]) -> Self {
        let instance = histories.iter().map(|it| it.instance).fold(retired_at, Timestamp::max);
        let successors = histories.iter().filter(|it| it.put_at > instance);
        Self { instance, successor_since: successors.map(|it| it.created_at.min(it.put_at)).min() }
    }

    pub(crate) fn has_successor(&self) -> bool {
        self.successor_since.is_some()
    }

    fn owner(&self, written: Timestamp) -> Owner {
        match self.successor_since.filter(|_| written > self.instance) {
            None => Owner::Collector,
            Some(since) if written >= since => Owner::Successor,
            Some(_) => Owner::SuccessorIfListed,
        }
    }

    /// Asks every primary, the first handoffs, and most primaries in each other zone.
    pub(crate) async fn find(
        client: &Client,
        peers: &[Client],
        instance: &RetiredInstance,
    ) -> Result<Self, Error> {
        let replicas = Replicas::of(client, &instance.name)?;
        let mut states: Vec<_> = replicas.states().await.all()?.into_iter().flatten().collect();
        states.extend(replicas.states_on_handoffs().await);
        for peer in peers {
            let theirs = Replicas::of(peer, &instance.name)?.states().await.of_majority()?;
            states.extend(theirs.into_iter().flatten());
        }
        let histories: Vec<_> = states.into_iter().map(|state| state.history).collect();
        Ok(Self::of(instance.at, &histories))
    }

    /// Gives the successor its rows, and returns the others.
    pub(crate) async fn hand_over(
        &self,
        client: &Client,
        instance: &RetiredInstance,
        policy: PolicyIndex,
        rows: Vec<ListedObject>,
    ) -> Result<Vec<ListedObject>, Error> {
        let replicas = Replicas::of(client, &instance.name)?;
        let in_doubt = rows.iter().filter(|(_, at)| self.owner(*at) == Owner::SuccessorIfListed);
        let in_doubt = Vec::from_iter(in_doubt.map(|(name, _)| name.clone()));
        let listed = self.listed_versions(client, &instance.name, policy, in_doubt).await?;
        let mut to_delete = Vec::new();
        let mut names = Vec::new();
        for (name, written) in rows {
            match self.owner(written) {
                Owner::Successor => names.push(name),
                Owner::SuccessorIfListed if listed.get(&name) >= Some(&written) => names.push(name),
                _ => to_delete.push((name, written)),
            }
        }
        if !names.is_empty() {
            // What a replica can't hand over yet keeps its instance from being removed.
            replicas.call::<()>(&Call::Bequeath { retired_at: instance.at, policy, names }).await;
        }
        Ok(to_delete)
    }

    /// The newest version of each of `names` that a primary of the successor lists, or of the shard
    /// that the successor has for it. The root is asked first, since rows move from there.
    async fn listed_versions(
        &self,
        client: &Client,
        successor: &ListingName,
        policy: PolicyIndex,
        names: Vec<String>,
    ) -> Result<BTreeMap<String, Timestamp>, Error> {
        let mut listed = BTreeMap::new();
        if names.is_empty() {
            return Ok(listed);
        }
        let mut ask = async |container: &ListingName, instance, names: Vec<String>| {
            let call = Call::Rows { instance, policy, names: names.clone() };
            for answer in
                Replicas::of(client, container)?.call::<Option<Vec<Option<Row>>>>(&call).await.0
            {
                let rows = match answer {
                    Ok(rows) => rows.unwrap_or_default(),
                    // It knows of no successor, or of none that is still there.
                    Err(failure) if failure.is_refusal() => continue,
                    Err(failure) => return Err(Error::from(failure)),
                };
                for (name, row) in names.iter().zip(rows) {
                    // A tombstone may be from an earlier pass that did not reach every replica.
                    if let Some(row) = row.filter(|row| !row.is_deleted) {
                        let newest = listed.entry(name.clone()).or_insert(row.data_at);
                        *newest = row.data_at.max(*newest);
                    }
                }
            }
            Ok(())
        };
        ask(successor, self.instance, names.clone()).await?;
        let tree = ShardTree::of(client, successor, &[]).await?;
        tree.first_failure.map_or(Ok(()), Err)?;
        let ranges = tree.shards.iter().flat_map(|(_, ranges)| ranges).chain(&tree.root_ranges);
        for range in merge_ranges(ranges.cloned()) {
            let shard = ListingName::of_range(&range);
            let held = Vec::from_iter(names.iter().filter(|it| range.bounds.contains(it)).cloned());
            if shard != *successor && !held.is_empty() {
                ask(&shard, Timestamp::ZERO, held).await?;
            }
        }
        Ok(listed)
    }
}

/// Copies a retired shard's late `rows` to its root. A shard has no successor, so it is for the root
/// to list them or to have them collected. Returns false if no primary has the root any more.
pub(crate) async fn pass_to_root(
    client: &Client,
    root: &ListingName,
    shard: &Replicas,
    policy: PolicyIndex,
    rows: &[ListedObject],
) -> Result<bool, Error> {
    let shard = shard.clone().with_header(header::POLICY_INDEX, policy);
    let mut items = Vec::<serde_json::Value>::new();
    for (name, _) in rows {
        let replies = shard.send(Method::Get, &format!("/{}", quote(name)), Bytes::new()).await;
        for reply in replies.all()?.into_iter().flatten() {
            let item: Vec<_> = serde_json::from_slice(&reply.body)
                .map_err(|error| Error::Corrupt(format!("the row of {name:?}: {error}")))?;
            items.extend(item);
        }
    }
    let replies = Replicas::of(client, root)?.update(&items).await.all()?;
    match replies.iter().flatten().count() {
        0 => Ok(false),
        taken if 2 * taken > replies.len() => Ok(true),
        _ => Err(Error::Unconfirmed(format!("too few primaries have {root}"))),
    }
}

/// Copies to `root` the deletions that reached `shard` after the purge, which are a successor's.
/// Retiring a shard leaves them under its name, where no listing shows them.
pub(crate) async fn pass_deletions_to_root(
    client: &Client,
    root: &ListingName,
    shard: &RetiredInstance,
) -> Result<(), Error> {
    let replicas = Replicas::of(client, &shard.name)?;
    let deletion = |Change { name, policy, row, .. }: Change| {
        let is_clients = row.data_at.normal() > shard.at && row.data_at.offset() < ABOVE_ANY_OFFSET;
        (row.is_deleted && is_clients).then(|| RowUpdate::tombstone(name, policy, row.data_at))
    };
    for (primary, state) in replicas.states().await.0.into_iter().enumerate() {
        // One that is away fails the emptying, so this is done again.
        let Ok(Some(state)) = state else { continue };
        let mut after = 0;
        while after < state.last_sequence {
            let call = Call::Feed { id: state.id.clone(), after };
            let page: Option<Vec<Change>> = replicas.call_one(primary, &call).await?;
            let page = page.unwrap_or_default();
            let last = page.last().map(|change| change.sequence).filter(|last| *last > after);
            after = last.unwrap_or(u64::MAX);
            let deletions = Vec::from_iter(page.into_iter().filter_map(deletion));
            if !deletions.is_empty() {
                Replicas::of(client, root)?.update(&deletions).await.of_majority()?;
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each replica's retirement, creation and last PUT. The instance was retired at 10.
    fn owner(replicas: &[[u64; 3]], written: u64) -> Owner {
        let history = |times: &[u64; 3]| {
            let [instance, created_at, put_at] = times.map(Timestamp::from_secs);
            History { instance, created_at, put_at, ..History::default() }
        };
        let histories: Vec<_> = replicas.iter().map(history).collect();
        SuccessorInfo::of(Timestamp::from_secs(10), &histories).owner(Timestamp::from_secs(written))
    }

    #[test]
    fn one_replica_that_knows_a_successor_saves_its_uploads() {
        let retired = [10, 10, 1];
        let made_again = [10, 20, 25];
        assert_eq!(owner(&[retired, retired], 21), Owner::Collector);
        assert_eq!(owner(&[retired, made_again], 21), Owner::Successor);
        assert_eq!(owner(&[retired, made_again], 15), Owner::SuccessorIfListed);
        assert_eq!(owner(&[retired, made_again], 10), Owner::Collector);
    }

    #[test]
    fn a_successor_that_was_retired_in_turn_saves_nothing() {
        assert_eq!(owner(&[[10, 20, 20], [30, 30, 20]], 21), Owner::Collector);
        assert_eq!(owner(&[[30, 40, 40]], 21), Owner::Collector);
    }
}
