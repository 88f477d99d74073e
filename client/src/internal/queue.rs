//! A durable queue of entries about accounts and containers. The collector's list and the zone log
//! are such queues.
//!
//! An entry stays until it is removed. So a reader needs no cursor, and can't miss a row that
//! replicates late.
//!
//! # Format, version 1
//!
//! A queue is 16 containers, `LABEL-0` to `LABEL-15`, in a hidden account, so it replicates like
//! any listing. An entry's shard is the MD5 of `account/container` (or of `account` alone), read as
//! a big-endian number, modulo 16. Each entry is one row under policy 0:
//!
//! | Field of the row | Holds |
//! |---|---|
//! | Name | `account/container/topic`. The container is empty for an account |
//! | Timestamp | The entry's time, without an offset |
//! | Size | The entry's count |
//! | Content type | `application/x-spinetail-note;version=1` |
//!
//! An entry is removed by a tombstone at its own time plus an offset of 1. A row with a newer
//! version is left alone and reported. `tests/fixtures/notes-v1.json` is a listing of such rows.

use std::collections::BTreeMap;

use futures::future::join_all;
use spinetail_protocol::{PolicyIndex, Timestamp, header};
use spinetail_ring::RingDevice;

use super::{ListingName, MergedListing, Replicas, RowUpdate};
use crate::{Client, Error, ObjectEntry};

const SHARDS: u128 = 16;
const POLICY: PolicyIndex = PolicyIndex(0);
const VERSIONED_TYPE: &str = "application/x-spinetail-note;version=";
const CONTENT_TYPE: &str = "application/x-spinetail-note;version=1";

/// One entry of a queue. A later entry replaces one with the same name and topic.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QueueEntry {
    pub name: ListingName,
    pub topic: String,
    pub at: Timestamp,
    pub count: u64,
}

impl QueueEntry {
    fn row_name(&self) -> String {
        format!("{}/{}/{}", self.name.account, self.name.container, self.topic)
    }

    fn row(&self) -> RowUpdate {
        let row = RowUpdate::tombstone(self.row_name(), POLICY, self.at.normal());
        RowUpdate { size: self.count, content_type: CONTENT_TYPE, deleted: 0, ..row }
    }

    fn parse(row_name: &str, row: &ObjectEntry) -> Result<Self, Error> {
        let unreadable = |why| Error::Invalid(format!("the queue's entry {row_name:?} {why}"));
        if let Some(version) = row.content_type.strip_prefix(VERSIONED_TYPE)
            && row.content_type != CONTENT_TYPE
        {
            return Err(unreadable(format!(
                "has version {version:?}, and this release reads 1; upgrade this node"
            )));
        }
        let mut parts = row_name.splitn(3, '/');
        let [account, container, topic] = [(); 3].map(|()| parts.next().unwrap_or(""));
        if account.is_empty() {
            return Err(unreadable("names no account; delete it".into()));
        }
        Ok(Self {
            name: ListingName::new(account, container),
            topic: topic.into(),
            at: row.last_modified,
            count: row.bytes,
        })
    }
}

#[derive(Clone)]
pub struct Queue {
    client: Client,
    account: String,
    /// The prefix of the names of its containers.
    label: String,
}

impl Queue {
    /// `account` is without the prefix that hides it.
    pub fn new(client: &Client, account: &str, label: &str) -> Self {
        let account =
            format!("{}{account}", client.rings.conf().constraints.auto_create_account_prefix);
        Self { client: client.clone(), account, label: label.into() }
    }

    fn shard(&self, number: u128) -> Result<Shard, Error> {
        let name = ListingName::new(&self.account, &format!("{}-{number}", self.label));
        let replicas = Replicas::of(&self.client, &name)?.with_header(header::POLICY_INDEX, POLICY);
        Ok(Shard { client: self.client.clone(), replicas })
    }

    pub fn shards(&self) -> Result<Vec<Shard>, Error> {
        (0..SHARDS).map(|number| self.shard(number)).collect()
    }

    /// All entries about one name lie in one shard.
    fn shard_of(&self, name: &ListingName) -> Result<Shard, Error> {
        self.shard(name.digest() % SHARDS)
    }

    /// Adds `notes`. Returns each name for which too few replicas took an entry, with the reason.
    pub async fn add(&self, notes: &[QueueEntry]) -> BTreeMap<ListingName, String> {
        let mut by_shard = BTreeMap::<_, Vec<_>>::new();
        for note in notes {
            by_shard.entry(note.name.digest() % SHARDS).or_default().push(note);
        }
        let add = async |number: u128, notes: Vec<&QueueEntry>| {
            let rows = notes.iter().map(|note| note.row()).collect();
            let added = async { self.shard(number)?.update(rows).await }.await;
            let failed =
                |error: Error| notes.iter().map(move |note| (note.name.clone(), error.to_string()));
            added.err().into_iter().flat_map(failed).collect::<Vec<_>>()
        };
        join_all(by_shard.into_iter().map(|(number, notes)| add(number, notes)))
            .await
            .into_iter()
            .flatten()
            .collect()
    }

    /// Whether any primary in reach lists an entry with that name and topic.
    pub async fn contains(&self, note: &QueueEntry) -> Result<bool, Error> {
        let shard = self.shard_of(&note.name)?;
        let row_name = note.row_name();
        let page = MergedListing::new(&self.client, shard.replicas, &row_name).next_page().await?;
        Ok(page.iter().flatten().any(|(name, _)| *name == row_name))
    }
}

pub struct Shard {
    client: Client,
    replicas: Replicas,
}

impl Shard {
    async fn update(&self, rows: Vec<RowUpdate>) -> Result<(), Error> {
        self.replicas.update(&rows).await.of_majority().map(drop)
    }

    /// A later entry of the same name and topic stays.
    pub async fn remove(&self, notes: &[QueueEntry]) -> Result<(), Error> {
        let removal = |note: &QueueEntry| {
            RowUpdate::tombstone(note.row_name(), POLICY, note.at.plus_offset(1))
        };
        if notes.is_empty() {
            Ok(())
        } else {
            self.update(notes.iter().map(removal).collect()).await
        }
    }

    /// Calls `visit` with each page of entries, in the order of their names. A row that can't be
    /// parsed is skipped, and its error is returned at the end.
    pub async fn for_each_page(
        &self,
        mut visit: impl AsyncFnMut(Vec<QueueEntry>),
    ) -> Result<(), Error> {
        let mut listing = MergedListing::new(&self.client, self.replicas.clone(), "");
        let mut outcome = Ok(());
        while let Some(page) = listing.next_page().await? {
            let notes = page.iter().map(|(name, row)| QueueEntry::parse(name, row));
            visit(
                notes.filter_map(|note| note.map_err(|error| outcome = Err(error)).ok()).collect(),
            )
            .await;
        }
        outcome
    }

    pub fn has_primary(&self, is_own: &dyn Fn(&RingDevice) -> bool) -> bool {
        self.replicas.primaries().iter().any(is_own)
    }

    /// Those of `notes` that this node should work on. The shard's primaries divide the names among
    /// them, leaving out any primary that is down or is not spinetail.
    pub async fn share(
        &self,
        mut notes: Vec<QueueEntry>,
        is_own: &dyn Fn(&RingDevice) -> bool,
    ) -> Vec<QueueEntry> {
        let states = self.replicas.primaries().iter().zip(self.replicas.states().await.0);
        let workers: Vec<_> =
            states.filter_map(|(device, state)| state.ok().map(|_| device)).collect();
        let worker =
            |note: &QueueEntry| (note.name.digest() / SHARDS).checked_rem(workers.len() as u128);
        notes.retain(|note| worker(note).is_some_and(|worker| is_own(workers[worker as usize])));
        notes
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Entry;

    fn notes(listing: &str) -> Vec<Result<QueueEntry, String>> {
        let parse = |entry| match entry {
            Entry::Item { name, details } => {
                QueueEntry::parse(&name, &details).map_err(|error| error.to_string())
            }
            Entry::Subdir { .. } => unreachable!(),
        };
        serde_json::from_str::<Vec<_>>(listing).unwrap().into_iter().map(parse).collect()
    }

    #[test]
    fn version_1_is_read_and_a_newer_one_is_refused_by_number() {
        let fixture = include_str!("../../tests/fixtures/notes-v1.json");
        let note = |container, topic: &str, count| {
            let name = ListingName::new("AUTH_a", container);
            let at = Timestamp::from_secs(1_700_000_000);
            Ok(QueueEntry { name, topic: topic.into(), at, count })
        };
        let expected = [note("", "delete/1700000000.00000", 0), note("c", "1700000000.00000", 7)];
        assert_eq!(notes(fixture), expected);
        let refusal = notes(&fixture.replace("version=1", "version=2")).remove(0).unwrap_err();
        assert!(refusal.contains("has version \"2\""), "{refusal}");
    }
}
