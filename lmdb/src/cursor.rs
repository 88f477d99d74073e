//! A range of a table that the transaction has changed. Only LMDB knows the changes, so its cursor
//! is used, and each committed leaf is verified before the cursor reaches it.

use heed::types::Bytes;
use heed::{RoRange, RoRevRange};

use crate::bounds::{Bounds, Pair, key_of, start_key};
use crate::checksum::Checksums;
use crate::env::Env;
use crate::error::Result;
use crate::schema::Table;
use crate::tree::{Subtree, Tree};
use crate::view::View;

enum Cursor<'t> {
    Forward(RoRange<'t, Bytes, Bytes>),
    Reverse(RoRevRange<'t, Bytes, Bytes>),
}

pub(crate) struct CursorRange<'t> {
    env: &'t Env,
    cursor: Cursor<'t>,
    tree: Tree<'t>,
    checksums: Checksums<'t>,
    is_reverse: bool,
    /// The verified leaf that has the next committed key, if there is one.
    leaf: Option<Subtree<'t>>,
    /// The key at which the cursor leaves that leaf.
    exit_key: &'t [u8],
    end_key: Option<Vec<u8>>,
}

impl<'t> CursorRange<'t> {
    pub(crate) fn new(
        view: View<'t>,
        table: Table,
        bounds: Bounds,
        is_reverse: bool,
    ) -> Result<Self> {
        let start_key = start_key(bounds, is_reverse);
        let end_key = key_of(if is_reverse { bounds.0 } else { bounds.1 });
        let tree = view.tree(table)?;
        let leaf = tree.verify_around(start_key)?;
        let table_handle = view.env.writable_table(table);
        let cursor = view.env.call(|| match is_reverse {
            true => table_handle.rev_range(view.raw, &bounds).map(Cursor::Reverse),
            false => table_handle.range(view.raw, &bounds).map(Cursor::Forward),
        })?;
        let mut range = Self {
            env: view.env,
            cursor,
            tree,
            checksums: view.checksums(table),
            is_reverse,
            leaf: None,
            exit_key: &[],
            end_key: end_key.map(<[u8]>::to_vec),
        };
        range.enter(leaf);
        range.verify_beyond(start_key)?;
        Ok(range)
    }

    fn enter(&mut self, leaf: Option<Subtree<'t>>) {
        self.leaf = leaf;
        if let Some(Subtree { page, .. }) = leaf {
            self.exit_key = page.key(if self.is_reverse { 0 } else { page.last() });
        }
    }

    /// Verifies the leaf that the cursor reaches after `key`. A write transaction may have added
    /// that key, or deleted whole leaves before it.
    fn verify_beyond(&mut self, key: &[u8]) -> Result<()> {
        while let Some(leaf) = self.leaf
            && if self.is_reverse { key <= self.exit_key } else { key >= self.exit_key }
        {
            let next = match (leaf.covers(key), self.is_reverse) {
                (false, _) => self.tree.leaf_with(key)?,
                (true, false) => self.tree.next_leaf(leaf)?,
                (true, true) => self.tree.previous_leaf(leaf)?,
            };
            // A leaf that turns to zeros under us must not make this loop for ever.
            self.env.registration.require_readable()?;
            self.enter(next);
        }
        Ok(())
    }

    #[inline]
    pub(crate) fn advance(&mut self) -> Result<Option<Pair<'t>>> {
        let pair = self.env.call(|| match &mut self.cursor {
            Cursor::Forward(cursor) => cursor.next().transpose(),
            Cursor::Reverse(cursor) => cursor.next().transpose(),
        })?;
        let Some((key, stored)) = pair else { return self.finish().map(|()| None) };
        let is_in_leaf = |leaf: &Subtree| leaf.page.bytes.as_ptr_range().contains(&stored.as_ptr());
        if self.leaf.as_ref().is_some_and(is_in_leaf) && key.as_ptr() != self.exit_key.as_ptr() {
            return Ok(Some((key, self.checksums.strip(key, stored))));
        }
        let value = self.checksums.verify(key, stored)?;
        self.verify_beyond(key)?;
        Ok(Some((key, value)))
    }

    /// The key that ended the range must be sound too, or it might belong inside.
    fn finish(&mut self) -> Result<()> {
        if let (Some(leaf), Some(end_key)) = (self.leaf, self.end_key.take()) {
            self.tree.verify_overflow_around(leaf, &end_key)?;
        }
        Ok(())
    }
}
