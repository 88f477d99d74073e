//! Verifying the pages of a B+ tree on the way to a key, before LMDB follows the same way.
//!
//! A page is sound if its nodes and checksums are, if its keys are within the bounds that its
//! parents set, and if it is not free: a free page may be an intact, older copy of the right one.

use crate::checksum::Checksums;
use crate::error::{Result, require};
use crate::map::{PageCopy, Pages};
use crate::meta::TreeRecord;
use crate::page::{Contents, HEADER_BYTES, Kind, Page, Value};
use crate::verified::{self, RecentPages};

#[derive(Clone, Copy)]
pub(crate) struct Tree<'t> {
    pub pages: Pages<'t>,
    pub recent: &'t RecentPages,
    pub record: TreeRecord,
    pub contents: Contents,
    /// `None` for LMDB's own trees.
    pub checksums: Option<Checksums<'t>>,
}

/// A verified page, which has the keys from `low` up to but not including `high`.
#[derive(Clone, Copy)]
pub(crate) struct Subtree<'t> {
    pub page: Page<'t>,
    /// 1 for a leaf.
    depth: u16,
    low: Option<&'t [u8]>,
    pub high: Option<&'t [u8]>,
}

impl Subtree<'_> {
    pub(crate) fn covers(&self, key: &[u8]) -> bool {
        self.low.is_none_or(|low| low <= key) && self.high.is_none_or(|high| key < high)
    }
}

fn child_with(branch: Page, key: &[u8]) -> usize {
    branch.partition_point(|separator| separator <= key) - 1
}

impl<'t> Tree<'t> {
    /// Verifies all that LMDB touches to find or to store `key`. Returns its leaf, unless the tree
    /// is empty.
    pub(crate) fn verify_around(&self, key: &[u8]) -> Result<Option<Subtree<'t>>> {
        Ok(self.locate(key)?.map(|(leaf, _)| leaf))
    }

    /// As [`Self::verify_around`], with the place that `key` has or would have in the leaf.
    fn locate(&self, key: &[u8]) -> Result<Option<(Subtree<'t>, usize)>> {
        let Some(leaf) = self.leaf_with(key)? else { return Ok(None) };
        let at = self.verify_overflow_around(leaf, key)?;
        // A wrong key in a branch would have led to the leaf beside the right one.
        if at == 0 {
            self.previous_leaf(leaf)?;
        }
        if at >= leaf.page.last() {
            self.next_leaf(leaf)?;
        }
        Ok(Some((leaf, at)))
    }

    /// A deletion may make LMDB merge each page on the way to `key` with one beside it.
    pub(crate) fn verify_siblings(&self, key: &[u8]) -> Result<()> {
        let Some(mut parent) = self.root()? else { return Ok(()) };
        while parent.depth > 1 {
            let at = child_with(parent.page, key);
            self.verify_until_well_filled(parent, (0..at).rev())?;
            self.verify_until_well_filled(parent, at + 1..parent.page.len())?;
            parent = self.child(parent, at)?;
        }
        Ok(())
    }

    /// LMDB goes on merging for as long as the result is less than a quarter full.
    fn verify_until_well_filled(
        &self,
        parent: Subtree<'t>,
        children: impl Iterator<Item = usize>,
    ) -> Result<()> {
        for at in children {
            let sibling = self.child(parent, at)?;
            // LMDB looks up a branch's lowest key in its first leaf.
            self.descend(sibling, |_| 0)?;
            if sibling.page.used_bytes() > sibling.page.bytes.len() / 3 {
                break;
            }
        }
        Ok(())
    }

    /// A leaf is verified without its overflow values, and so without their keys. A wrong key keeps
    /// its place in the leaf, so only the nodes beside `key` could have been meant to have it.
    /// Returns the place of `key`.
    pub(crate) fn verify_overflow_around(&self, leaf: Subtree<'t>, key: &[u8]) -> Result<usize> {
        let place = leaf.page.partition_point(|other| other < key);
        for at in place.saturating_sub(1)..leaf.page.len().min(place + 1) {
            if let Value::Overflow { .. } = leaf.page.value(at) {
                self.verify_value(leaf.page, at)?;
            }
        }
        Ok(place)
    }

    /// What is stored under `key`, with its checksum.
    pub(crate) fn find(&self, key: &[u8]) -> Result<Option<&'t [u8]>> {
        let Some((leaf, at)) = self.locate(key)? else { return Ok(None) };
        let is_found = at < leaf.page.len() && leaf.page.key(at) == key;
        is_found.then(|| self.stored(leaf.page, at)).transpose()
    }

    /// A key and its value in a leaf that has just been verified.
    #[inline]
    pub(crate) fn pair(&self, leaf: Page<'t>, at: usize) -> Result<(&'t [u8], &'t [u8])> {
        let key = leaf.key(at);
        let value = match (self.checksums, leaf.value(at)) {
            (Some(checksums), Value::Inline(stored)) => checksums.strip(key, stored),
            (Some(checksums), _) => checksums.verify(key, self.stored(leaf, at)?)?,
            (None, _) => self.stored(leaf, at)?,
        };
        Ok((key, value))
    }

    /// Shows `visit` every key and what is stored under it, in order.
    pub(crate) fn for_each(
        &self,
        mut visit: impl FnMut(&'t [u8], &'t [u8]) -> Result<()>,
    ) -> Result<()> {
        let mut entries = 0;
        let mut next = self.root()?.map(|root| self.descend(root, |_| 0)).transpose()?;
        while let Some(leaf) = next {
            for at in 0..leaf.page.len() {
                visit(leaf.page.key(at), self.stored(leaf.page, at)?)?;
                entries += 1;
            }
            next = self.next_leaf(leaf)?;
        }
        require(entries == self.record.entries, "a table has lost entries")
    }

    pub(crate) fn leaf_with(&self, key: &[u8]) -> Result<Option<Subtree<'t>>> {
        self.leaf_after_separators(|separator| self.contents.compare(separator, key).is_le())
    }

    pub(crate) fn next_leaf(&self, leaf: Subtree) -> Result<Option<Subtree<'t>>> {
        leaf.high.map_or(Ok(None), |high| self.leaf_with(high))
    }

    pub(crate) fn previous_leaf(&self, leaf: Subtree) -> Result<Option<Subtree<'t>>> {
        leaf.low.map_or(Ok(None), |low| self.leaf_after_separators(|separator| separator < low))
    }

    fn leaf_after_separators(
        &self,
        is_passed: impl Fn(&[u8]) -> bool,
    ) -> Result<Option<Subtree<'t>>> {
        let choose = |branch: Page| branch.partition_point(&is_passed) - 1;
        self.root()?.map(|root| self.descend(root, choose)).transpose()
    }

    fn descend(&self, mut at: Subtree<'t>, choose: impl Fn(Page) -> usize) -> Result<Subtree<'t>> {
        while at.depth > 1 {
            at = self.child(at, choose(at.page))?;
        }
        Ok(at)
    }

    fn root(&self) -> Result<Option<Subtree<'t>>> {
        let Some(number) = self.record.root else { return Ok(None) };
        let depth = self.record.depth;
        let page = self.page(number, depth)?;
        let has_all = depth > 1 || page.len() as u64 == self.record.entries;
        require(has_all, "a table has lost entries")?;
        Ok(Some(Subtree { page, depth, low: None, high: None }))
    }

    fn child(&self, parent: Subtree<'t>, at: usize) -> Result<Subtree<'t>> {
        let depth = parent.depth - 1;
        let page = self.page(parent.page.child(at), depth)?;
        let low = if at == 0 { parent.low } else { Some(parent.page.key(at)) };
        let high =
            if at == parent.page.last() { parent.high } else { Some(parent.page.key(at + 1)) };
        let is_below = |key, bound| self.contents.compare(key, bound).is_lt();
        let is_within = page.first_keyed() == page.len()
            || (low.is_none_or(|low| !is_below(page.key(page.first_keyed()), low))
                && high.is_none_or(|high| is_below(page.key(page.last()), high)));
        require(is_within, "a page has keys that belong elsewhere")?;
        Ok(Subtree { page, depth, low, high })
    }

    fn page(&self, number: u64, depth: u16) -> Result<Page<'t>> {
        let kind = if depth == 1 { Kind::Leaf } else { Kind::Branch };
        let PageCopy { bytes, is_verified } = self.pages.page(number)?;
        let page = Page::new(bytes, number, kind)?;
        // The root tells trees apart, in case two of them lead to one page.
        let identity = number ^ self.record.root.unwrap_or_default().rotate_left(32);
        let recent = self.recent.slot(number, kind);
        if !is_verified && recent.get() != identity {
            self.pages.require_in_use(number)?;
            self.verify_unless_known(page, number, kind)?;
            recent.set(identity);
        }
        Ok(page)
    }

    fn verify_unless_known(&self, page: Page<'t>, number: u64, kind: Kind) -> Result<()> {
        let rules = match (self.contents, self.checksums.and_then(Checksums::seed_of_all)) {
            (Contents::Directory, _) => u64::MAX,
            (Contents::Values, Some(seed)) => seed,
            _ => return self.verify(page, kind),
        };
        verified::unless_unchanged(page, self.pages.slot(number), rules, || self.verify(page, kind))
    }

    fn verify(&self, page: Page<'t>, kind: Kind) -> Result<()> {
        page.verify_nodes(self.contents)?;
        if kind == Kind::Branch {
            // LMDB asserts this of all trees but its free list.
            return require(
                page.len() > 1 || self.contents == Contents::FreeList,
                "a branch is bare",
            );
        }
        (0..page.len()).try_for_each(|at| match page.value(at) {
            Value::Inline(_) => self.verify_value(page, at),
            Value::Overflow { first_page, bytes } => {
                self.pages.run(first_page, self.pages.needed_for(HEADER_BYTES + bytes)).map(drop)
            }
        })
    }

    fn verify_value(&self, leaf: Page<'t>, at: usize) -> Result<()> {
        let stored = self.stored(leaf, at)?;
        self.checksums.map_or(Ok(()), |checksums| checksums.verify(leaf.key(at), stored).map(drop))
    }

    fn stored(&self, leaf: Page<'t>, at: usize) -> Result<&'t [u8]> {
        let (first_page, bytes) = match leaf.value(at) {
            Value::Inline(stored) => return Ok(stored),
            Value::Overflow { first_page, bytes } => (first_page, bytes),
        };
        let first = Page::new(self.pages.run(first_page, 1)?, first_page, Kind::Overflow)?;
        self.pages.require_in_use(first_page)?;
        let run = self.pages.run(first_page, first.overflow_pages())?;
        require(HEADER_BYTES + bytes <= run.len(), "a value is longer than its pages")?;
        Ok(&run[HEADER_BYTES..][..bytes])
    }
}
