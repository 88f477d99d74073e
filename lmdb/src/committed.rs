//! A range of a table that the transaction has not changed. Its leaves have to be verified anyway,
//! so the pairs are taken straight from them.

use std::ops::{Bound, Range};

use crate::bounds::{Bounds, Pair, key_of, start_key};
use crate::error::Result;
use crate::tree::{Subtree, Tree};

pub(crate) struct CommittedRange<'t> {
    tree: Tree<'t>,
    is_reverse: bool,
    end: Bound<Vec<u8>>,
    leaf: Option<Subtree<'t>>,
    /// The nodes of that leaf that are still to come.
    nodes: Range<usize>,
    ends_in_leaf: bool,
}

impl<'t> CommittedRange<'t> {
    pub(crate) fn new(tree: Tree<'t>, bounds: Bounds, is_reverse: bool) -> Result<Self> {
        let (start, end) = if is_reverse { (bounds.1, bounds.0) } else { bounds };
        let leaf = tree.verify_around(start_key(bounds, is_reverse))?;
        let end = end.map(<[u8]>::to_vec);
        let mut range = Self { tree, is_reverse, end, leaf, nodes: 0..0, ends_in_leaf: false };
        range.select_nodes(start);
        Ok(range)
    }

    fn select_nodes(&mut self, start: Bound<&[u8]>) {
        let Some(Subtree { page, .. }) = self.leaf else { return };
        let end = self.end.as_ref().map(Vec::as_slice);
        let (low, high) = if self.is_reverse { (end, start) } else { (start, end) };
        let first = match low {
            Bound::Included(low) => page.partition_point(|key| key < low),
            Bound::Excluded(low) => page.partition_point(|key| key <= low),
            Bound::Unbounded => 0,
        };
        let after_last = match high {
            Bound::Included(high) => page.partition_point(|key| key <= high),
            Bound::Excluded(high) => page.partition_point(|key| key < high),
            Bound::Unbounded => page.len(),
        };
        self.nodes = first..after_last;
        self.ends_in_leaf = if self.is_reverse { first > 0 } else { after_last < page.len() };
    }

    #[inline]
    pub(crate) fn advance(&mut self) -> Result<Option<Pair<'t>>> {
        while let Some(leaf) = &self.leaf {
            match if self.is_reverse { self.nodes.next_back() } else { self.nodes.next() } {
                Some(at) => return self.tree.pair(leaf.page, at).map(Some),
                None => self.leave(*leaf)?,
            }
        }
        Ok(None)
    }

    fn leave(&mut self, leaf: Subtree<'t>) -> Result<()> {
        self.leaf = match key_of(self.end.as_ref().map(Vec::as_slice)) {
            // The key that ends the range must be sound too, or it might belong inside.
            Some(end) if self.ends_in_leaf => {
                self.tree.verify_overflow_around(leaf, end).map(|_| None)?
            }
            _ if self.is_reverse => self.tree.previous_leaf(leaf)?,
            _ => self.tree.next_leaf(leaf)?,
        };
        self.select_nodes(Bound::Unbounded);
        Ok(())
    }
}
