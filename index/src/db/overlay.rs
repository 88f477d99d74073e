//! The changes that are in the log and in no checkpoint yet.
//!
//! Readers lay them over the last checkpoint, and so see the latest writes without the writer's
//! transaction. The maps are persistent: a clone is made at once, and never changes afterwards.

use std::cmp::Ordering;
use std::iter;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use imbl::{OrdMap, OrdSet};
use spinetail_lmdb::{Bounds, Error, Pair};

use super::schema::{TABLES, Table};

pub(super) type Pairs<'t> = Box<dyn Iterator<Item = Result<Pair<'t>, Error>> + 't>;
type SharedBytes = Arc<[u8]>;

/// A pair's share of the map's nodes, its reference counts, and what the allocator rounds up.
const OVERHEAD_BYTES: usize = 96;

#[derive(Clone)]
pub(crate) struct Overlay {
    /// That of the checkpoint which these changes follow.
    pub(super) epoch: u64,
    tables: [Changes; TABLES.len()],
}

/// One table's changes. Where a key is in both sets, the put came later.
#[derive(Clone, Default)]
pub(super) struct Changes {
    puts: OrdMap<SharedBytes, SharedBytes>,
    deletions: OrdSet<SharedBytes>,
    bytes: usize,
}

impl Overlay {
    pub(super) fn new(epoch: u64) -> Self {
        Self { epoch, tables: std::array::from_fn(|_| Changes::default()) }
    }

    pub(super) fn table(&self, table: Table) -> &Changes {
        &self.tables[table as usize]
    }

    /// `None` is a deletion.
    pub(super) fn record(&mut self, table: Table, key: &[u8], value: Option<&[u8]>) {
        let Changes { puts, deletions, bytes } = &mut self.tables[table as usize];
        let replaced = match value {
            Some(value) => {
                *bytes += weight(key, value);
                puts.insert(key.into(), value.into())
            }
            None => {
                if deletions.insert(key.into()).is_none() {
                    *bytes += weight(key, &[]);
                }
                puts.remove(key)
            }
        };
        *bytes -= replaced.map_or(0, |old| weight(key, &old));
    }

    /// An estimate of the memory that it takes.
    pub(crate) fn bytes(&self) -> usize {
        self.tables.iter().map(Changes::bytes).sum()
    }
}

impl Changes {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn put_count(&self) -> usize {
        self.puts.len()
    }

    pub(super) fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.puts.get(key).map(AsRef::as_ref)
    }

    pub(super) fn has_deleted(&self, key: &[u8]) -> bool {
        self.deletions.contains(key)
    }

    /// The puts in order, from the first after `key`.
    pub(super) fn puts_after(&self, key: &[u8]) -> impl Iterator<Item = Pair<'_>> + use<'_> {
        self.puts_within((Excluded(key), Unbounded))
    }

    fn puts_within(&self, bounds: Bounds) -> impl DoubleEndedIterator<Item = Pair<'_>> + use<'_> {
        self.puts.range::<_, [u8]>(bounds).map(|(key, value)| (&**key, &**value))
    }

    /// Merges the puts within `bounds` into `stored`, and replaces the pairs with the same key.
    pub(super) fn with_puts<'t>(
        &'t self,
        stored: Pairs<'t>,
        bounds: Bounds,
        reverse: bool,
    ) -> Pairs<'t> {
        if self.puts.is_empty() || is_void(bounds) {
            return stored;
        }
        merge(self.puts_within(bounds).map(|(key, value)| (key, Some(value))), stored, reverse)
    }

    /// Leaves the deleted keys out of `stored`.
    pub(super) fn with_deletions<'t>(
        &'t self,
        stored: Pairs<'t>,
        bounds: Bounds,
        reverse: bool,
    ) -> Pairs<'t> {
        if self.deletions.is_empty() || is_void(bounds) {
            return stored;
        }
        merge(self.deletions.range::<_, [u8]>(bounds).map(|key| (&**key, None)), stored, reverse)
    }
}

pub(super) fn weight(key: &[u8], value: &[u8]) -> usize {
    key.len() + value.len() + OVERHEAD_BYTES
}

/// A map must not be asked for bounds that cross.
fn is_void(bounds: Bounds) -> bool {
    match bounds {
        (Included(start), Included(end)) => start > end,
        (Included(start) | Excluded(start), Included(end) | Excluded(end)) => start >= end,
        _ => false,
    }
}

/// A key, with its value unless it is deleted.
type Change<'t> = (&'t [u8], Option<&'t [u8]>);

/// `newer` ascends, and `older` has the direction that is asked for.
fn merge<'t>(
    newer: impl DoubleEndedIterator<Item = Change<'t>> + 't,
    older: Pairs<'t>,
    reverse: bool,
) -> Pairs<'t> {
    if reverse {
        Box::new(merge_in_order(newer.rev(), older, Ordering::reverse))
    } else {
        Box::new(merge_in_order(newer, older, |order| order))
    }
}

fn merge_in_order<'t>(
    newer: impl Iterator<Item = Change<'t>>,
    older: Pairs<'t>,
    direct: impl Fn(Ordering) -> Ordering,
) -> impl Iterator<Item = Result<Pair<'t>, Error>> {
    let mut newer = newer.peekable();
    let mut older = older.peekable();
    iter::from_fn(move || {
        loop {
            let order = match (newer.peek(), older.peek()) {
                (Some((new, _)), Some(Ok((old, _)))) => direct(new.cmp(old)),
                (Some(_), None) => Ordering::Less,
                (None, _) | (_, Some(Err(_))) => Ordering::Greater,
            };
            match order {
                Ordering::Greater => return older.next(),
                Ordering::Equal => drop(older.next()),
                Ordering::Less => {}
            }
            if let (key, Some(value)) = newer.next()? {
                return Some(Ok((key, value)));
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::ops::RangeBounds;

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn key() -> impl Strategy<Value = Vec<u8>> {
        vec(0..4u8, 1..5)
    }

    proptest! {
        #[test]
        fn a_range_shows_the_newest_of_each_key_and_nothing_after_the_clone(
            stored in vec(key(), 0..40),
            changes in vec((key(), any::<bool>()), 0..120),
            (start, end, reverse) in (key(), key(), any::<bool>()),
            kinds in (0..3usize, 0..3usize),
        ) {
            let stored: BTreeMap<_, &[u8]> = stored.iter().map(|key| (&key[..], &b"old"[..])).collect();
            let mut expected = stored.clone();
            let mut overlay = Overlay::new(0);
            for (key, is_put) in &changes {
                overlay.record(Table::Rows, key, is_put.then_some(b"new"));
                if *is_put {
                    expected.insert(key, b"new");
                } else {
                    expected.remove(&key[..]);
                }
            }
            let clone = overlay.clone();
            changes.iter().for_each(|(key, _)| overlay.record(Table::Rows, key, None));

            let bound = |key, kind: usize| [Included(key), Excluded(key), Unbounded][kind];
            let bounds: Bounds = (bound(&start[..], kinds.0), bound(&end[..], kinds.1));
            let [stored, expected] = [stored, expected].map(|pairs| {
                let mut pairs = Vec::from_iter(pairs);
                pairs.retain(|(key, _)| RangeBounds::<[u8]>::contains(&bounds, *key));
                if reverse {
                    pairs.reverse();
                }
                pairs
            });
            let rows = clone.table(Table::Rows);
            let kept = rows.with_deletions(Box::new(stored.into_iter().map(Ok)), bounds, reverse);
            let merged = rows.with_puts(kept, bounds, reverse);
            prop_assert_eq!(Vec::from_iter(merged.map(Result::unwrap)), expected);
            let deleted = overlay.table(Table::Rows).deletions.iter();
            prop_assert_eq!(overlay.bytes(), deleted.map(|key| weight(key, &[])).sum::<usize>());
        }
    }
}
