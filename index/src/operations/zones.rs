//! What zones need of a listing: its state, a way to merge another zone's, and which listings have
//! changed since they were last announced.

use spinetail_protocol::call::{self, History, State};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{PolicyIndex, Timestamp};

use crate::db::Table;
use crate::edit::batch::Editor;
use crate::edit::rows::check_name;
use crate::edit::sync_points::SyncPoint;
use crate::error::{IndexError, Rejection, Result};
use crate::index::Index;
use crate::operations::replica::{Cutoffs, ReplicaState};
use crate::record::address::Address;
use crate::record::listing::{Listing, NewListing};
use crate::record::metadata::Metadata;
use crate::record::row::ObjectRow;
use crate::record::work_queue::{UNANNOUNCED, work_key};

const PEER_ZONES_KEY: &[u8] = b"audience";

/// A listing that has changed since it was last announced.
#[derive(Clone, Debug)]
pub struct ListingChange {
    /// The `after` that gives the changes that follow it. The first call takes zero.
    pub cursor: u64,
    pub address: Address,
    pub account: String,
    pub container: String,
    pub state: State,
    /// Later than that of any earlier change of this replica.
    pub at: Timestamp,
    fingerprint: u64,
}

impl Listing {
    fn check_in_use(&self, instance: Timestamp) -> Result<()> {
        let is_in_use = self.instance == instance && !self.is_deleted();
        if is_in_use { Ok(()) } else { Err(Rejection::Superseded.into()) }
    }
}

impl Editor<'_, '_> {
    pub(crate) fn state(&self) -> Result<State> {
        let listing = &*self.listing;
        let Listing {
            instance,
            created_at,
            put_at,
            deleted_at,
            status_changed_at,
            policy,
            verdict,
            ..
        } = *listing;
        let metadata = Metadata::load(self.txn.view(), listing.number)?.stamped();
        Ok(State {
            id: format!("{:032x}", listing.id),
            history: History {
                instance,
                created_at,
                put_at,
                deleted_at,
                status_changed_at,
                policy,
                metadata,
                verdict,
            },
            is_deleted: listing.is_marked_deleted || (listing.is_deleted() && listing.is_empty()),
            rows: listing.listed_rows(),
            bytes: listing.standing().bytes,
            last_sequence: listing.last_sequence,
            feeds: self.sync_points()?.into_iter().map(|it| (it.id, it.sequence)).collect(),
        })
    }

    fn listing_change(&mut self) -> Result<ListingChange> {
        let at = self.now.max(self.listing.announced_at.plus(std::time::Duration::from_micros(10)));
        self.listing.announced_at = at;
        let Listing { number: cursor, address, ref account, ref container, .. } = *self.listing;
        let account = account.clone();
        let container = container.clone();
        let state = self.state()?;
        let fingerprint = self.listing.fingerprint();
        Ok(ListingChange { cursor, address, account, container, state, at, fingerprint })
    }
}

impl From<&ObjectRow> for call::Row {
    fn from(row: &ObjectRow) -> Self {
        let ObjectRow { data_at, content_type_at, meta_at, is_deleted, swift_bytes, .. } = *row;
        Self {
            data_at,
            content_type_at,
            meta_at,
            is_deleted,
            swift_bytes,
            deadline: row.expiry.deadline(),
        }
    }
}

impl Index {
    /// It is [`Rejection::Missing`] if there is no such listing.
    pub async fn state(&self, address: Address, now: Timestamp) -> Result<State, IndexError> {
        self.change(address, now, |_| Ok(())).await
    }

    pub(crate) async fn change(
        &self,
        address: Address,
        now: Timestamp,
        change: impl FnOnce(&mut Editor) -> Result<()> + Send + 'static,
    ) -> Result<State, IndexError> {
        self.write(1, move |batch| {
            let mut editor = batch.edit(address, None, now)?;
            change(&mut editor)?;
            editor.state()
        })
        .await
    }

    /// Merges another zone's history of a name as that of a peer, creating the listing from `new`.
    pub async fn merge_history(
        &self,
        address: Address,
        new: NewListing,
        history: History,
        cutoffs: Cutoffs,
    ) -> Result<State, IndexError> {
        let History {
            instance,
            created_at,
            put_at,
            deleted_at,
            status_changed_at,
            policy,
            metadata,
            verdict,
        } = history;
        let peer = ReplicaState {
            instance,
            created_at,
            put_at,
            deleted_at,
            status_changed_at,
            metadata,
            is_marked_deleted: deleted_at > put_at,
            policy: Some(policy),
            ..ReplicaState::default()
        };
        self.write(1, move |batch| {
            let editor = batch.merge_peer_state(address, Some(new), peer, cutoffs)?;
            editor.listing.verdict = verdict.or(editor.listing.verdict);
            editor.state()
        })
        .await
    }

    /// The rows of `names`, deleted and expired ones too.
    pub async fn rows(
        &self,
        (address, instance): (Address, Timestamp),
        policy: PolicyIndex,
        names: Vec<String>,
        now: Timestamp,
    ) -> Result<Vec<Option<call::Row>>, IndexError> {
        self.write(names.len(), move |batch| {
            let editor = batch.edit(address, None, now)?;
            editor.listing.check_in_use(instance)?;
            let find = |name: &String| {
                check_name(name)?;
                Ok(editor.row::<ObjectRow>(policy, name)?.as_ref().map(call::Row::from))
            };
            names.iter().map(find).collect()
        })
        .await
    }

    /// The sync state lies in the instance, so it goes with it and none can be written later.
    pub async fn advance(
        &self,
        (address, instance): (Address, Timestamp),
        point: SyncPoint,
        now: Timestamp,
    ) -> Result<State, IndexError> {
        self.change(address, now, move |editor| {
            editor.listing.check_in_use(instance)?;
            editor.advance_points([point])
        })
        .await
    }

    /// The next few listings that have changed. Empty after the last.
    pub async fn unannounced_changes(
        &self,
        after: u64,
        now: Timestamp,
    ) -> Result<Vec<ListingChange>, IndexError> {
        let span = work_key(UNANNOUNCED, 0, after.saturating_add(1))..vec![UNANNOUNCED + 1];
        self.write(1, move |batch| {
            batch.work_page(&span, now, |it, _| it.listing_change().map(Some))
        })
        .await
    }

    /// A listing that has changed again keeps its place.
    pub async fn mark_announced(
        &self,
        changes: Vec<ListingChange>,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        self.write(changes.len(), move |batch| {
            for ListingChange { cursor, address, state, fingerprint, .. } in changes {
                if let Some(editor) = batch.edit_if_present(address, now)?
                    && editor.listing.number == cursor
                    && editor.state()?.history.metadata == state.history.metadata
                {
                    editor.listing.announced = Some(fingerprint);
                }
            }
            Ok(())
        })
        .await
    }

    /// Has every listing announced again, unless that was last done for the same `peer_zones`.
    pub async fn announce_all_to(
        &self,
        tier: Tier,
        peer_zones: String,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        let known = self.write(1, |batch| {
            Ok(batch.view().get(Table::Meta, PEER_ZONES_KEY)?.map(<[u8]>::to_vec))
        });
        if known.await?.as_deref() == Some(peer_zones.as_bytes()) {
            return Ok(());
        }
        let mut page = self.addresses(tier, None).await?;
        while let Some(&last) = page.last() {
            self.write(page.len(), move |batch| {
                for address in page {
                    if let Some(editor) = batch.edit_if_present(address, now)? {
                        editor.listing.announced = None;
                    }
                }
                Ok(())
            })
            .await?;
            page = self.addresses(tier, Some(last)).await?;
        }
        self.write(1, move |batch| {
            batch.txn.put(Table::Meta, PEER_ZONES_KEY, peer_zones.as_bytes())
        })
        .await
    }
}
