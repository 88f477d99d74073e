//! Rows that are in the log and not yet in LMDB.
//!
//! Put at once, each row of a large listing would dirty a page of its own. Many more rows than
//! pages fit in memory, and when they go to LMDB in order, neighbours share a page's write.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::iter;
use std::ops::Bound::{Excluded, Included};

use spinetail_lmdb::{Bounds, Error, Pair};

pub(super) type Pairs<'t> = Box<dyn Iterator<Item = Result<Pair<'t>, Error>> + 't>;

/// A pair's share of the map's nodes, and what the allocator rounds up.
const OVERHEAD_BYTES: usize = 64;

pub(super) struct Deferred {
    pairs: BTreeMap<Box<[u8]>, Box<[u8]>>,
    bytes: usize,
}

impl Deferred {
    pub(super) const fn new() -> Self {
        Self { pairs: BTreeMap::new(), bytes: 0 }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.pairs.is_empty()
    }

    pub(super) fn len(&self) -> usize {
        self.pairs.len()
    }

    /// An estimate of the memory that it takes.
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(super) fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.pairs.get(key).map(AsRef::as_ref)
    }

    pub(super) fn insert(&mut self, key: &[u8], value: &[u8]) {
        self.bytes += weight(key, value);
        self.bytes -=
            self.pairs.insert(key.into(), value.into()).map_or(0, |old| weight(key, &old));
    }

    pub(super) fn remove(&mut self, key: &[u8]) {
        self.bytes -= self.pairs.remove(key).map_or(0, |old| weight(key, &old));
    }

    /// Removes the first pairs, until about `bytes` are freed.
    pub(super) fn drain(&mut self, bytes: usize) -> impl Iterator<Item = (Box<[u8]>, Box<[u8]>)> {
        let kept_bytes = self.bytes.saturating_sub(bytes);
        iter::from_fn(move || {
            let (key, value) = (self.bytes > kept_bytes).then(|| self.pairs.pop_first())??;
            self.bytes -= weight(&key, &value);
            Some((key, value))
        })
    }

    /// Merges the pairs within `bounds` into LMDB's, and replaces those with the same key.
    pub(super) fn merge_with_stored<'t>(
        &'t self,
        stored: Pairs<'t>,
        bounds: Bounds,
        reverse: bool,
    ) -> Pairs<'t> {
        // A map panics at bounds that cross.
        let is_void = match bounds {
            (Included(start), Included(end)) => start > end,
            (Included(start) | Excluded(start), Included(end) | Excluded(end)) => start >= end,
            _ => false,
        };
        if is_void || self.is_empty() {
            return stored;
        }
        let own = self.pairs.range::<[u8], _>(bounds).map(|(key, value)| (&**key, &**value));
        if reverse {
            Box::new(merge(own.rev(), stored, Ordering::reverse))
        } else {
            Box::new(merge(own, stored, |order| order))
        }
    }
}

fn weight(key: &[u8], value: &[u8]) -> usize {
    key.len() + value.len() + OVERHEAD_BYTES
}

fn merge<'t>(
    newer: impl Iterator<Item = Pair<'t>>,
    older: Pairs<'t>,
    direct: impl Fn(Ordering) -> Ordering,
) -> impl Iterator<Item = Result<Pair<'t>, Error>> {
    let mut newer = newer.peekable();
    let mut older = older.peekable();
    iter::from_fn(move || {
        let order = match (newer.peek(), older.peek()) {
            (Some((new, _)), Some(Ok((old, _)))) => direct(new.cmp(old)),
            (Some(_), None) => Ordering::Less,
            (None, _) | (_, Some(Err(_))) => Ordering::Greater,
        };
        match order {
            Ordering::Less => newer.next().map(Ok),
            Ordering::Equal => older.next().and(newer.next().map(Ok)),
            Ordering::Greater => older.next(),
        }
    })
}

#[cfg(test)]
mod tests {
    use std::ops::{Bound, RangeBounds};

    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn key() -> impl Strategy<Value = Vec<u8>> {
        vec(0..3u8, 1..3)
    }

    proptest! {
        #[test]
        fn a_range_shows_the_newest_of_each_key(
            stored in vec(key(), 0..8),
            changes in vec((key(), any::<bool>()), 0..8),
            (start, end, reverse) in (key(), key(), any::<bool>()),
            kinds in (0..3usize, 0..3usize),
        ) {
            let stored: BTreeMap<_, &[u8]> = stored.iter().map(|key| (&key[..], &b"old"[..])).collect();
            let mut deferred = Deferred::new();
            let mut newer = BTreeMap::new();
            for (key, is_put) in &changes {
                if *is_put {
                    deferred.insert(key, b"new");
                    newer.insert(&key[..], &b"new"[..]);
                } else {
                    deferred.remove(key);
                    newer.remove(&key[..]);
                }
            }
            let bound = |key, kind: usize| [Included(key), Excluded(key), Bound::Unbounded][kind];
            let bounds: Bounds = (bound(&start[..], kinds.0), bound(&end[..], kinds.1));
            let mut both = stored.clone();
            both.extend(newer);
            let [stored, expected] = [stored, both].map(|pairs| {
                let mut pairs = Vec::from_iter(pairs);
                pairs.retain(|(key, _)| RangeBounds::<[u8]>::contains(&bounds, *key));
                if reverse {
                    pairs.reverse();
                }
                pairs
            });
            let merged = deferred.merge_with_stored(Box::new(stored.into_iter().map(Ok)), bounds, reverse);
            prop_assert_eq!(Vec::from_iter(merged.map(Result::unwrap)), expected);
            prop_assert!(deferred.drain(usize::MAX).is_sorted());
            prop_assert_eq!((deferred.is_empty(), deferred.bytes()), (true, 0));
        }
    }
}
