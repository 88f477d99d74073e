//! Reading a range of keys, forwards or backwards.

use std::ops::Bound::Unbounded;

use crate::bounds::{Bounds, Pair};
use crate::committed::CommittedRange;
use crate::cursor::CursorRange;
use crate::env::Env;
use crate::error::Result;
use crate::schema::Table;
use crate::view::View;

/// It ends after an error.
pub struct Range<'t> {
    env: &'t Env,
    source: Source<'t>,
}

enum Source<'t> {
    Committed(CommittedRange<'t>),
    Changed(CursorRange<'t>),
    Ended,
}

impl<'t> View<'t> {
    pub fn range(self, table: Table, bounds: Bounds) -> Result<Range<'t>> {
        self.begin_range(table, bounds, false)
    }

    pub fn reverse_range(self, table: Table, bounds: Bounds) -> Result<Range<'t>> {
        self.begin_range(table, bounds, true)
    }

    pub fn is_empty(self, table: Table) -> Result<bool> {
        let first = self.range(table, (Unbounded, Unbounded))?.next();
        Ok(first.transpose()?.is_none())
    }

    fn begin_range(self, table: Table, bounds: Bounds, is_reverse: bool) -> Result<Range<'t>> {
        let source = if self.has_changed(table) {
            CursorRange::new(self, table, bounds, is_reverse).map(Source::Changed)
        } else {
            let range =
                self.tree(table).and_then(|tree| CommittedRange::new(tree, bounds, is_reverse));
            range.map(Source::Committed)
        };
        Ok(Range { env: self.env, source: source.map_err(|error| self.env.explain(error))? })
    }
}

impl<'t> Iterator for Range<'t> {
    type Item = Result<Pair<'t>>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let next = match &mut self.source {
            Source::Committed(range) => range.advance(),
            Source::Changed(range) => range.advance(),
            Source::Ended => Ok(None),
        };
        if let Ok(Some(pair)) = next {
            return Some(Ok(pair));
        }
        self.source = Source::Ended;
        next.map_err(|error| self.env.explain(error)).transpose()
    }
}
