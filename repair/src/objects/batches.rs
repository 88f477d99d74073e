//! A cargo's items under some suffixes, a session's worth at a time.

use std::slice::Chunks;

use spinetail_protocol::{Partition, Suffix};
use spinetail_store::{Engine, StoreError};

use super::cargo::{Cargo, Item};

pub(super) const SUFFIXES_PER_LISTING: usize = 256;
/// A session takes no further suffixes once it has this many offers.
const OFFERS_PER_SESSION: usize = 8192;

pub(super) struct Batches<'a> {
    engine: &'a dyn Engine,
    partition: Partition,
    cargo: Cargo,
    suffixes: Chunks<'a, Suffix>,
}

impl<'a> Batches<'a> {
    pub(super) fn new(
        engine: &'a dyn Engine,
        partition: Partition,
        cargo: Cargo,
        suffixes: &'a [Suffix],
    ) -> Self {
        Self { engine, partition, cargo, suffixes: suffixes.chunks(SUFFIXES_PER_LISTING) }
    }

    pub(super) async fn next(&mut self) -> Result<Option<Vec<Item>>, StoreError> {
        let mut items = Vec::new();
        while items.len() < OFFERS_PER_SESSION
            && let Some(suffixes) = self.suffixes.next()
        {
            let holdings = self.engine.list_versions(self.partition, suffixes.into()).await?;
            items.extend(holdings.into_iter().filter_map(|holding| self.cargo.item(holding)));
        }
        Ok((!items.is_empty()).then_some(items))
    }
}
