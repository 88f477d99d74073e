//! Swift's queue of misplaced objects: rows in `.misplaced_objects`, in a container for each hour.

use std::collections::BTreeMap;

use spinetail_client::internal::{ListingName, Replicas, ShardBinding};
use spinetail_client::{Change, Client, ObjectEntry};
use spinetail_index::wire::items_json;
use spinetail_index::{FeedEntry, FeedRow, Index, MAX_NAME_BYTES, ObjectRow, Replica};
use spinetail_protocol::{ObjectName, PolicyIndex, Timestamp, header};
use spinetail_runtime::clock;

use super::error::ReconcileError;

const PUT: &str = "application/x-put";
const DELETE: &str = "application/x-delete";
const CONTAINER_SECS: u64 = 3600;
const QUEUE_POLICY: PolicyIndex = PolicyIndex(0);
const PAGE_ROWS: usize = 1000;

/// One entry: an upload or a deletion under the wrong policy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Misplaced {
    pub name: ObjectName,
    pub policy: PolicyIndex,
    pub is_deletion: bool,
    pub data_at: Timestamp,
    /// The name of the entry's own row.
    row_name: String,
    listed_at: Timestamp,
}

impl Misplaced {
    pub(super) fn parse(row_name: &str, listed: &ObjectEntry) -> Option<Self> {
        let (policy, path) = row_name.split_once(':')?;
        Some(Self {
            name: ObjectName::parse(path)?,
            policy: policy.parse().ok()?,
            is_deletion: [PUT, DELETE]
                .contains(&&*listed.content_type)
                .then(|| listed.content_type == DELETE)?,
            data_at: Timestamp::decode(&listed.hash).ok()?.0,
            row_name: row_name.into(),
            listed_at: listed.last_modified,
        })
    }

    /// Later than the tombstone that the move leaves behind, so that this is not queued in turn.
    fn removal(self) -> FeedEntry {
        queue_row(
            self.row_name,
            ObjectRow::tombstone(self.data_at.max(self.listed_at).plus_offset(2)),
        )
    }
}

fn queue_row(name: String, row: ObjectRow) -> FeedEntry {
    FeedEntry { sequence: 0, name, row: FeedRow::Object(QUEUE_POLICY, row) }
}

/// The container that a replica's objects are named after: itself, or a shard's root.
fn root_of(replica: &Replica) -> ListingName {
    let name = ListingName::new(&replica.account, &replica.container);
    ShardBinding::of_stamped(&name, &replica.state.metadata).map_or(name, |binding| binding.root)
}

/// The hour and the queue's row for an entry of `replica`'s feed, if that is misplaced.
fn entry_for(
    replica: &Replica,
    root: &ListingName,
    FeedEntry { name, row, .. }: FeedEntry,
) -> Option<(u64, FeedEntry)> {
    let FeedRow::Object(policy, row) = row else { return None };
    if Some(policy) == replica.state.policy {
        return None;
    }
    let name = format!("{policy}:/{}/{}/{name}", root.account, root.container);
    if name.len() > MAX_NAME_BYTES {
        tracing::error!(
            "{name:?} is misplaced, and its name is too long to queue; upload it again"
        );
        return None;
    }
    // A listing shows one coarse time, so Swift carries the exact ones as the ETag.
    let queued = ObjectRow::new(
        row.data_at,
        0,
        if row.is_deleted { DELETE } else { PUT },
        &row.times_text(),
    );
    let queued = queued.with_later_times(Some(row.content_type_at), Some(row.meta_at));
    Some((row.meta_at.secs() / CONTAINER_SECS * CONTAINER_SECS, queue_row(name, queued)))
}

pub struct MisplacedQueue {
    pub client: Client,
}

impl MisplacedQueue {
    pub(super) fn account(&self) -> String {
        format!(
            "{}misplaced_objects",
            self.client.rings().conf().constraints.auto_create_account_prefix
        )
    }

    /// Queues the misplaced rows of a container that are not queued yet.
    pub(crate) async fn add_from(
        &self,
        index: &Index,
        replica: &Replica,
    ) -> Result<(), ReconcileError> {
        let Some(mut after) = replica.misplaced_after else { return Ok(()) };
        let root = &root_of(replica);
        if root.account == self.account() {
            return Ok(());
        }
        while after < replica.state.last_sequence {
            let page =
                index.feed((replica.address, replica.id), after, PAGE_ROWS, clock::now()).await?;
            after = page.last().map_or(u64::MAX, |entry| entry.sequence);
            let mut by_hour = BTreeMap::<_, Vec<_>>::new();
            for (hour, row) in page.into_iter().filter_map(|entry| entry_for(replica, root, entry))
            {
                by_hour.entry(hour.to_string()).or_default().push(row);
            }
            for (hour, rows) in by_hour {
                // The PUT lists it in the account at once, which is where reconcilers look.
                let container = self.client.container(&self.account(), &hour)?;
                container.put(Some(QUEUE_POLICY), Change::default()).await?;
                self.merge(&hour, rows).await?;
            }
        }
        Ok(index.mark_queued(replica, clock::now()).await?)
    }

    pub(super) async fn remove(
        &self,
        hour: &str,
        entries: Vec<Misplaced>,
    ) -> Result<(), ReconcileError> {
        if entries.is_empty() {
            return Ok(());
        }
        self.merge(hour, entries.into_iter().map(Misplaced::removal).collect()).await
    }

    async fn merge(&self, hour: &str, rows: Vec<FeedEntry>) -> Result<(), ReconcileError> {
        let replicas = Replicas::of(&self.client, &ListingName::new(&self.account(), hour))?
            .with_header(header::POLICY_INDEX, QUEUE_POLICY);
        replicas.update(&items_json(rows)).await.of_majority()?;
        Ok(())
    }
}
