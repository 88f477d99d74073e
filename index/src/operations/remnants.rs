//! Finding what waits to be collected: retired instances of containers, and deleted accounts.

use std::ops::Range;

use spinetail_protocol::Timestamp;
use spinetail_protocol::call::Remnant;
use spinetail_protocol::codec::Decoder;

use crate::db::Table;
use crate::edit::batch::Editor;
use crate::error::{Fault, IndexError, Result};
use crate::index::Index;
use crate::record::address::RETIRED;
use crate::record::listing::Listing;
use crate::record::work_queue::DELETED_ACCOUNT;

const INSTANCES_PER_PAGE: usize = 256;

impl Index {
    /// The next few retired instances. Empty after the last.
    pub async fn retired_instances(
        &self,
        after: &str,
        now: Timestamp,
    ) -> Result<Vec<Remnant>, IndexError> {
        let span = span_after(RETIRED, after);
        self.write(1, move |batch| {
            let view = batch.view();
            let remnant = |key: Vec<u8>| {
                let number = Decoder(view.require(Table::Addresses, &key)?).ordered()?;
                // One that this batch has made is stored only at the batch's end.
                let Some(mut listing) = Listing::load_if_stored(view, number)? else {
                    return Ok(None);
                };
                listing.settle(view, now)?;
                let remnant = listing.remnant(cursor(&key), listing.retired_at);
                Ok::<_, Fault>(Some(remnant).filter(|remnant| !remnant.at.is_zero()))
            };
            let keys = view.keys(Table::Addresses, &span, INSTANCES_PER_PAGE)?;
            keys.into_iter().filter_map(|key| remnant(key).transpose()).collect()
        })
        .await
    }

    /// The next few deleted accounts, oldest first. Empty after the last.
    pub async fn deleted_accounts(
        &self,
        after: &str,
        now: Timestamp,
    ) -> Result<Vec<Remnant>, IndexError> {
        let span = span_after(DELETED_ACCOUNT, after);
        let remnant = |editor: &mut Editor, key: &[u8]| {
            let remnant = editor.listing.remnant(cursor(key), editor.listing.deleted_at);
            let reaping_has_begun = editor.state()?.history.reaping_has_begun();
            Ok(editor.listing.is_deleted().then_some(Remnant { reaping_has_begun, ..remnant }))
        };
        self.write(1, move |batch| batch.work_page(&span, now, remnant)).await
    }
}

impl Listing {
    fn remnant(&self, cursor: String, at: Timestamp) -> Remnant {
        Remnant {
            cursor,
            partition: self.address.partition,
            account: self.account.clone(),
            container: self.container.clone(),
            at,
            rows: self.listed_rows(),
            bytes: self.standing().bytes,
            reaping_has_begun: false,
        }
    }
}

/// A key as text that sorts alike, without the byte that tells its kind.
fn cursor(key: &[u8]) -> String {
    key[1..].iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The keys of `kind` that follow a [`cursor`]. What is no cursor stands for the start.
fn span_after(kind: u8, cursor: &str) -> Range<Vec<u8>> {
    let byte = |pair: &[u8]| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok();
    let bytes: Option<Vec<u8>> = cursor.as_bytes().chunks(2).take(64).map(byte).collect();
    [&[kind][..], &bytes.unwrap_or_default(), &[0]].concat()..vec![kind + 1]
}
