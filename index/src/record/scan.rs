//! Walking a listing's rows as a query asks: bounds, direction, and names rolled up into subdirs.

use std::ops::Bound::{self, Excluded, Included};

use spinetail_protocol::PolicyIndex;
use spinetail_protocol::codec::Decoder;
use spinetail_protocol::listing::Query;

use crate::db::{Table, View};
use crate::error::{Fault, Result};
use crate::record::address::after_all_under;
use crate::record::listing::Listing;

/// One line of a listing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Entry<'a, R> {
    Row(&'a str, R),
    Subdir(&'a str),
}

/// The keys that are still to be visited.
struct Span {
    key_prefix: Vec<u8>,
    lower: Bound<Vec<u8>>,
    /// Always exclusive.
    upper: Vec<u8>,
}

impl Span {
    fn new(key_prefix: Vec<u8>, query: &Query) -> Self {
        let key = |name: &str| [&key_prefix, name.as_bytes()].concat();
        let first = query.prefix.as_str().max(if query.allow_reserved { "" } else { "\u{1}" });
        let lower = match query.above.as_str() {
            above if !above.is_empty() && above >= first => Excluded(key(above)),
            _ => Included(key(first)),
        };
        let mut upper = after_all_under(key(&query.prefix));
        if !query.below.is_empty() {
            upper = upper.min(key(&query.below));
        }
        Self { key_prefix, lower, upper }
    }

    /// Leaves out every name that starts with `subdir`.
    fn skip(&mut self, subdir: &str, query: &Query) {
        let key = [&self.key_prefix, subdir.as_bytes()].concat();
        match (query.reverse, query.children_only) {
            (true, _) => self.upper = key,
            (false, false) => self.lower = Included(after_all_under(key)),
            // As in Swift, whose `path` listings lose `a0` after `a/b`.
            (false, true) => self.lower = Excluded(after_all_under(key)),
        }
    }
}

/// The subdir that hides `name`, if one does.
#[inline]
fn subdir_of<'a>(name: &'a str, query: &Query) -> Option<&'a str> {
    if query.delimiter.is_empty() {
        return None;
    }
    let at = name.get(query.prefix.len()..)?.find(&query.delimiter)?;
    let subdir = &name[..query.prefix.len() + at + query.delimiter.len()];
    (!query.children_only || subdir != name).then_some(subdir)
}

/// Visits what `query` selects. `decode` gives `None` for a row that is not to be listed.
pub(crate) fn scan<'t, R>(
    view: View<'t>,
    listing: &Listing,
    policy: PolicyIndex,
    query: &Query,
    decode: impl Fn(&mut Decoder<'t>) -> Result<Option<R>>,
    mut visit: impl FnMut(Entry<'t, R>),
) -> Result<()> {
    let mut span = Span::new(listing.key_prefix(policy, 0), query);
    let mut room = query.limit;
    'seek: while room > 0 {
        let bounds = (span.lower.as_ref().map(Vec::as_slice), Excluded(&span.upper[..]));
        for pair in view.range(Table::Rows, bounds, query.reverse)? {
            let (key, record) = pair?;
            let name = key.get(span.key_prefix.len()..).and_then(|name| str::from_utf8(name).ok());
            let Some(name) = name else { return Err(Fault::Damaged) };
            let record = &mut Decoder(record);
            let _sequence = record.number()?;
            let Some(row) = decode(record)? else { continue };
            if let Some(subdir) = subdir_of(name, query) {
                if !query.children_only && subdir != query.above {
                    visit(Entry::Subdir(subdir));
                    room -= 1;
                }
                span.skip(subdir, query);
                continue 'seek;
            } else if !query.children_only || name != query.prefix {
                visit(Entry::Row(name, row));
                room -= 1;
            }
            if room == 0 {
                break;
            }
        }
        break;
    }
    Ok(())
}
