//! Notes about accounts and containers, kept as rows in the shards of a hidden account.
//!
//! A note stays until it is removed, so no reader needs a cursor that a late row could slip behind.

use std::collections::BTreeMap;

use futures::future::join_all;
use spinetail_protocol::{PolicyIndex, Timestamp, header};
use spinetail_ring::RingDevice;

use super::{ListingName, Replicas, RowUpdate, Union};
use crate::{Client, Error, ObjectEntry};

const SHARDS: u128 = 16;
const POLICY: PolicyIndex = PolicyIndex(0);
const VERSIONED_TYPE: &str = "application/x-spinetail-note;version=";
const CONTENT_TYPE: &str = "application/x-spinetail-note;version=1";

/// A row named `account/container/topic`. A later note replaces one with the same three.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Note {
    pub name: ListingName,
    pub topic: String,
    pub at: Timestamp,
    pub count: u64,
}

impl Note {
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
    /// Starts the names of its containers.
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

    /// All notes about one name lie in one shard.
    fn shard_of(&self, name: &ListingName) -> Result<Shard, Error> {
        self.shard(name.digest() % SHARDS)
    }

    /// Returns the names some of whose notes too few replicas took, each with the reason.
    pub async fn add(&self, notes: &[Note]) -> BTreeMap<ListingName, String> {
        let mut by_shard = BTreeMap::<_, Vec<_>>::new();
        for note in notes {
            by_shard.entry(note.name.digest() % SHARDS).or_default().push(note);
        }
        let add = async |(number, notes): (u128, Vec<&Note>)| {
            let rows = notes.iter().map(|note| note.row()).collect();
            let added = async { self.shard(number)?.update(rows).await }.await;
            let failed =
                |error: Error| notes.iter().map(move |note| (note.name.clone(), error.to_string()));
            added.err().into_iter().flat_map(failed).collect::<Vec<_>>()
        };
        join_all(by_shard.into_iter().map(add)).await.into_iter().flatten().collect()
    }

    /// Whether any primary in reach lists a note with that name and topic.
    pub async fn contains(&self, note: &Note) -> Result<bool, Error> {
        let shard = self.shard_of(&note.name)?;
        let row_name = note.row_name();
        let page = Union::new(&self.client, shard.replicas, &row_name).next_page().await?;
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

    /// A later note of the same name and topic stays.
    pub async fn remove(&self, notes: &[Note]) -> Result<(), Error> {
        let removal =
            |note: &Note| RowUpdate::tombstone(note.row_name(), POLICY, note.at.plus_offset(1));
        if notes.is_empty() {
            Ok(())
        } else {
            self.update(notes.iter().map(removal).collect()).await
        }
    }

    /// Calls `visit` with each page of notes, in the order of their names. An entry that is no note
    /// of ours is passed over, and becomes the result.
    pub async fn for_each_page(&self, mut visit: impl AsyncFnMut(Vec<Note>)) -> Result<(), Error> {
        let mut union = Union::new(&self.client, self.replicas.clone(), "");
        let mut outcome = Ok(());
        while let Some(page) = union.next_page().await? {
            let notes = page.iter().map(|(name, row)| Note::parse(name, row));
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

    /// Those of `notes` that fall to this node. The shard's primaries split the names, leaving out
    /// any that is down or not spinetail.
    pub async fn share(
        &self,
        mut notes: Vec<Note>,
        is_own: &dyn Fn(&RingDevice) -> bool,
    ) -> Vec<Note> {
        let states = self.replicas.primaries().iter().zip(self.replicas.states().await.0);
        let workers: Vec<_> =
            states.filter_map(|(device, state)| state.ok().map(|_| device)).collect();
        let worker = |note: &Note| (note.name.digest() / SHARDS).checked_rem(workers.len() as u128);
        notes.retain(|note| worker(note).is_some_and(|worker| is_own(workers[worker as usize])));
        notes
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Entry;

    fn notes(listing: &str) -> Vec<Result<Note, String>> {
        let parse = |entry| match entry {
            Entry::Item { name, details } => {
                Note::parse(&name, &details).map_err(|error| error.to_string())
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
            Ok(Note { name, topic: topic.into(), at, count })
        };
        let expected = [note("", "delete/1700000000.00000", 0), note("c", "1700000000.00000", 7)];
        assert_eq!(notes(fixture), expected);
        let refusal = notes(&fixture.replace("version=1", "version=2")).remove(0).unwrap_err();
        assert!(refusal.contains("has version \"2\""), "{refusal}");
    }
}
