//! Reading rows by name for other containers, and removing them once those have them.
//!
//! Removal leaves no tombstone and no entry in the feed, so nothing takes it for a deletion.

use std::ops::Range;

use spinetail_protocol::codec::Decoder;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::shard::{Bounds, ShardState, ShardingState};
use spinetail_protocol::{PolicyIndex, Timestamp};

use crate::db::{Table, View};
use crate::edit::batch::{Batch, Editor};
use crate::edit::sync_bookmark::remove_bookmark;
use crate::error::{Fault, IndexError, Rejection, Result};
use crate::index::Index;
use crate::record::address::{Address, after_all_under};
use crate::record::feed::{FeedEntry, FeedRow, find_record};
use crate::record::listing::{Listing, NewListing};
use crate::record::row::ObjectRow;
use crate::record::shard_range::{encode_range, range_key};
use crate::record::sharding::ShardProgress;
use crate::record::totals::Totals;

/// A page ends once its rows take this much room as they are stored. Its receiver's writer takes
/// a few milliseconds for it.
const PAGE_BYTES: usize = 192 << 10;
/// The most rows that one read passes over.
const ROWS_PER_READ: usize = 16_384;
/// The most rows that one write removes.
const ROWS_PER_ERASE: usize = 256;

/// Which rows a walk selects, and how far it has come.
#[derive(Clone, Debug)]
pub struct RowCursor {
    bounds: Bounds,
    after_sequence: u64,
    next_key: Vec<u8>,
}

impl RowCursor {
    /// The start of the rows within `bounds` that have changed after `after_sequence`.
    pub fn new(bounds: Bounds, after_sequence: u64) -> Self {
        Self { bounds, after_sequence, next_key: Vec::new() }
    }
}

/// Listed and hidden rows in one order, so that none is missed when a sweep moves it.
fn all_rows<'t>(
    view: View<'t>,
    span: &Range<Vec<u8>>,
) -> Result<impl Iterator<Item = Result<(&'t [u8], &'t [u8])>> + use<'t>> {
    let mut listed = view.within(Table::Rows, span)?.peekable();
    let mut hidden = view.within(Table::HiddenRows, span)?.peekable();
    Ok(std::iter::from_fn(move || {
        let is_listed_next = match (listed.peek(), hidden.peek()) {
            (Some(Ok((listed, _))), Some(Ok((hidden, _)))) => listed < hidden,
            (None, _) | (_, Some(Err(_))) => false,
            (Some(_), _) => true,
        };
        let pair = if is_listed_next { listed.next() } else { hidden.next() };
        pair.map(|pair| Ok(pair?))
    }))
}

impl Listing {
    /// The keys of the names within `bounds`, under one policy.
    fn keys_within(&self, policy: PolicyIndex, bounds: &Bounds) -> Range<Vec<u8>> {
        let prefix = self.key_prefix(policy, 0);
        let after = |name: &str| [&prefix, name.as_bytes(), &[0]].concat();
        let end = match bounds.upper.as_str() {
            "" => after_all_under(prefix.clone()),
            upper => after(upper),
        };
        after(&bounds.lower)..end
    }

    fn rows_between(
        &self,
        view: View,
        mut cursor: RowCursor,
        max_rows: usize,
    ) -> Result<(Vec<FeedEntry>, Option<RowCursor>)> {
        let Range { start, end } = self.key_span();
        let mut rest = start.max(cursor.next_key)..end;
        let mut page = Vec::new();
        let mut bytes = 0;
        let mut passed = 0;
        // One turn for each policy that has rows.
        while let Some((first, _)) = all_rows(view, &rest)?.next().transpose()? {
            let mut first = Decoder(first);
            let _listing = first.number()?;
            let policy = PolicyIndex(first.small_number()?);
            let within = self.keys_within(policy, &cursor.bounds);
            let span = rest.start.max(within.start)..within.end;
            for pair in all_rows(view, &span)? {
                let (key, record) = pair?;
                if page.len() >= max_rows || bytes >= PAGE_BYTES || passed >= ROWS_PER_READ {
                    cursor.next_key = key.to_vec();
                    return Ok((page, Some(cursor)));
                }
                passed += 1;
                if Decoder(record).number()? > cursor.after_sequence {
                    page.push(FeedEntry::decode(Tier::Container, key, record)?);
                    bytes += key.len() + record.len();
                }
            }
            rest.start = after_all_under(self.key_prefix(policy, 0));
        }
        Ok((page, None))
    }

    /// The same replica under another number, without its rows.
    fn emptied(self, number: u64) -> Self {
        let mut emptied = Self {
            number,
            rows_hash: 0,
            details_hash: 0,
            totals: self.totals.iter().map(|&(policy, _)| (policy, Totals::default())).collect(),
            expiring_rows: 0,
            due_secs: None,
            is_unannounced: false,
            size_class: None,
            ..self
        };
        emptied.sharding_mut().is_queued = false;
        emptied
    }
}

impl Editor<'_, '_> {
    /// Does nothing if that row has changed since, which has given it another sequence.
    fn erase_row_at(&mut self, sequence: u64) -> Result<()> {
        let view = self.txn.view();
        let Some(key) = view.get(Table::Feed, &self.listing.feed_key(sequence))? else {
            return Ok(());
        };
        let (_, record) = find_record(view, key)?.ok_or(Fault::Damaged)?;
        let FeedEntry { name, row, .. } = FeedEntry::decode(Tier::Container, key, record)?;
        let FeedRow::Object(policy, _) = row else { return Err(Fault::Damaged) };
        self.remove_row::<ObjectRow>(policy, &name)
    }
}

impl<'d> Batch<'_, 'd> {
    fn edit_replica(
        &mut self,
        (address, id): (Address, u128),
        now: Timestamp,
    ) -> Result<Editor<'_, 'd>> {
        let editor = self.edit(address, None, now)?;
        if editor.listing.id == id { Ok(editor) } else { Err(Rejection::Missing.into()) }
    }

    /// Gives the listing a new number, with all that it owns but its rows. Those stay under the old
    /// number, as a discarded listing's do.
    fn renumber(&mut self, old: &Listing, now: Timestamp) -> Result<Editor<'_, 'd>> {
        self.discard(old.address)?;
        let new = NewListing {
            account: old.account.clone(),
            container: old.container.clone(),
            put_at: old.put_at,
            policy: old.policy,
        };
        let editor = self.edit(old.address, Some(new), now)?;
        let number = editor.listing.number;
        *editor.listing = old.clone().emptied(number);
        for table in [Table::Metadata, Table::SyncPoints] {
            if let Some(record) = editor.txn.view().get(table, &old.number.to_be_bytes())? {
                let record = record.to_vec();
                editor.txn.put(table, &number.to_be_bytes(), &record)?;
            }
        }
        for range in old.shard_ranges(editor.txn.view())? {
            let key = range_key(number, &range.name);
            editor.txn.put(Table::ShardRanges, &key, &encode_range(&range))?;
        }
        Ok(editor)
    }

    fn drop_cleaved_rows(
        &mut self,
        replica: (Address, u128),
        sequence: u64,
        now: Timestamp,
    ) -> Result<()> {
        let editor = self.edit_replica(replica, now)?;
        let old = editor.listing.clone();
        if old.shard_summary().own_state.is_none_or(|state| state < ShardState::Sharded) {
            return Ok(());
        }
        let bookmark = editor.bookmark()?;
        remove_bookmark(editor.txn, old.number)?;
        let mut editor = self.renumber(&old, now)?;
        if let Some(bookmark) = bookmark {
            editor.txn.put(Table::WorkQueue, &editor.bookmark_key(), &bookmark.encode())?;
        }
        let epoch = editor.listing.sharding_mut().sums.own.and_then(|own| own.epoch);
        let state = ShardingState::Sharded;
        editor.set_shard_progress(ShardProgress { state, epoch, ..ShardProgress::default() });
        let mut after = sequence;
        loop {
            let later = old.feed_page(editor.txn.view(), after, usize::MAX)?;
            let Some(last) = later.last() else { return Ok(()) };
            after = last.sequence;
            later.into_iter().try_for_each(|entry| editor.merge_entry(entry))?;
        }
    }
}

impl Index {
    /// The next rows of the replica `id`, of every policy and with the deleted and expired ones,
    /// and where to go on unless they are the last. A page may be empty before the end.
    pub async fn rows_between(
        &self,
        (address, id): (Address, u128),
        cursor: RowCursor,
        max_rows: usize,
        now: Timestamp,
    ) -> Result<(Vec<FeedEntry>, Option<RowCursor>), IndexError> {
        self.check_before_sending(address.into()).await?;
        let page = self.read(address, now, move |view, listing| {
            (listing.id == id).then(|| listing.rows_between(view, cursor, max_rows)).transpose()
        });
        page.await?.flatten().ok_or_else(|| self.error(Rejection::Missing.into()))
    }

    /// Removes the rows that are still at these places in the feed.
    pub async fn erase_rows(
        &self,
        replica: (Address, u128),
        sequences: Vec<u64>,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        for step in sequences.chunks(ROWS_PER_ERASE).map(<[u64]>::to_vec) {
            let erase = self.write(step.len(), move |batch| {
                let mut editor = batch.edit_replica(replica, now)?;
                step.into_iter().try_for_each(|sequence| editor.erase_row_at(sequence))
            });
            erase.await?;
        }
        Ok(())
    }

    /// Makes a replica whose own range is sharded or shrunk `sharded`, and removes its rows up to
    /// `sequence` in its feed. It takes time only for later rows: [`Self::clear_discarded`] frees
    /// the others' space.
    pub async fn drop_cleaved_rows(
        &self,
        replica: (Address, u128),
        sequence: u64,
        now: Timestamp,
    ) -> Result<(), IndexError> {
        self.write(1, move |batch| batch.drop_cleaved_rows(replica, sequence, now)).await
    }

    /// Counts a container's tombstones and swept rows, up to `limit`.
    pub async fn count_hidden_rows(
        &self,
        address: Address,
        limit: u64,
        now: Timestamp,
    ) -> Result<u64, IndexError> {
        let mut total = 0;
        let mut next_key = Some(Vec::new());
        while let Some(from) = next_key.take().filter(|_| total < limit) {
            let step = self.read(address, now, move |view, listing| {
                let Range { start, end } = listing.key_span();
                let mut rows = view.within(Table::HiddenRows, &(start.max(from)..end))?;
                let count =
                    rows.by_ref().take(ROWS_PER_READ).try_fold(0, |n, it| it.map(|_| n + 1))?;
                Ok((count, rows.next().transpose()?.map(|(key, _)| key.to_vec())))
            });
            let (count, next) = step.await?.unwrap_or((0, None));
            total += count;
            next_key = next;
        }
        Ok(total.min(limit))
    }
}
