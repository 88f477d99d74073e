//! A container's listing, merged from all of its primaries, so that it includes rows which only one
//! of them has.

use std::collections::BTreeMap;

use bytes::Bytes;
use spinetail_protocol::http::Method;
use spinetail_protocol::path::quote;

use super::{Answers, Replicas};
use crate::{Client, Entry, Error, ObjectEntry};

const PAGE_ROWS: usize = 1000;

type Page = Vec<(String, ObjectEntry)>;

pub struct MergedListing {
    replicas: Replicas,
    prefix: String,
    page_rows: usize,
    /// `None` after the last page.
    marker: Option<String>,
    /// The first failure of a primary. If it is set, rows may be missing.
    pub first_failure: Option<Error>,
}

impl MergedListing {
    pub fn new(client: &Client, replicas: Replicas, prefix: &str) -> Self {
        let page_rows =
            PAGE_ROWS.min(client.rings.conf().constraints.container_listing_limit).max(1);
        Self {
            replicas,
            prefix: prefix.into(),
            page_rows,
            marker: Some(String::new()),
            first_failure: None,
        }
    }

    /// The newest entry of each of the next names. It fails only if no primary answers.
    pub async fn next_page(&mut self) -> Result<Option<Page>, Error> {
        let Some(marker) = self.marker.take() else { return Ok(None) };
        let limit = self.page_rows;
        let prefix = quote(&self.prefix);
        let query = format!("?format=json&limit={limit}&prefix={prefix}&marker={}", quote(&marker));
        let replies = self.replicas.send(Method::Get, &query, Bytes::new()).await.0;
        let pages = replies.into_iter().enumerate().map(|(at, reply)| match reply? {
            Some(reply) if !reply.body.is_empty() => self.replicas.parse(at, &reply),
            _ => Ok(Vec::new()),
        });
        let pages = Answers(pages.collect());
        self.first_failure =
            self.first_failure.take().or(pages.failures().next().cloned().map(Error::from));
        let (page, next_marker) = merge_pages(pages.at_least(1)?, self.page_rows);
        self.marker = next_marker;
        if self.marker.as_ref().is_some_and(|next| *next <= marker) {
            return Err(Error::Corrupt("a server's listing does not advance".into()));
        }
        Ok(Some(page).filter(|page| !page.is_empty()))
    }
}

/// Merges `pages` up to the last name that all of them cover. Also returns the marker of the next
/// page, if there is one.
fn merge_pages(pages: Vec<Vec<Entry<ObjectEntry>>>, page_rows: usize) -> (Page, Option<String>) {
    let full = pages.iter().filter(|page| page.len() >= page_rows);
    let mut marker = full.filter_map(|page| page.last()).map(Entry::name).min().map(str::to_owned);
    let mut newest = BTreeMap::<String, ObjectEntry>::new();
    for entry in pages.into_iter().flatten() {
        if let Entry::Item { name, details } = entry
            && marker.as_ref().is_none_or(|marker| name <= *marker)
            && newest.get(&name).is_none_or(|known| known.last_modified < details.last_modified)
        {
            newest.insert(name, details);
        }
    }
    if newest.len() > page_rows {
        marker = newest.keys().nth(page_rows - 1).cloned();
    }
    (newest.into_iter().take(page_rows).collect(), marker)
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::Timestamp;

    use super::*;

    fn page(names: &str, secs: u64) -> Vec<Entry<ObjectEntry>> {
        let hash = String::new();
        let content_type = String::new();
        let last_modified = Timestamp::from_secs(secs);
        let details = ObjectEntry { hash, bytes: 0, content_type, last_modified };
        names
            .chars()
            .map(|name| Entry::Item { name: name.into(), details: details.clone() })
            .collect()
    }

    #[test]
    fn a_page_has_the_newest_rows_and_skips_none() {
        let (rows, marker) = merge_pages(vec![page("acf", 1), page("bcd", 2), page("z", 3)], 3);
        let rows: Vec<_> =
            rows.iter().map(|(name, row)| (&**name, row.last_modified.secs())).collect();
        assert_eq!((rows, marker.as_deref()), (vec![("a", 1), ("b", 2), ("c", 2)], Some("c")));
        assert_eq!(merge_pages(vec![page("ab", 1), page("ab", 1), page("z", 1)], 2).0.len(), 2);
        assert_eq!(merge_pages(vec![page("a", 1), page("", 1)], 3).1, None);
    }
}
