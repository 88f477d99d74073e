//! Finding where to split a container, by listing one of its replicas.

use std::cmp::Reverse;

use bytes::Bytes;
use serde::Deserialize;
use spinetail_client::Error;
use spinetail_protocol::http::Method;
use spinetail_protocol::path::quote;
use spinetail_protocol::shard::{Bounds, MAX_RANGES};

use super::{ContainerRanges, ManageError};
use crate::plan::{FoundRange, Sizes};

const MAX_PAGE_ROWS: usize = 10_000;

#[derive(Deserialize)]
struct Row {
    name: String,
}

impl ContainerRanges {
    /// At least two ranges that cover `bounds`. `progress` is told how many more names it has passed.
    pub(super) async fn scan(
        &self,
        bounds: &Bounds,
        sizes: &Sizes,
        progress: &dyn Fn(u64),
    ) -> Result<Vec<FoundRange>, ManageError> {
        let mut holders: Vec<_> = self.holders().collect();
        holders.sort_by_key(|(_, state)| Reverse(state.objects));
        let mut positions = holders.into_iter().map(|(position, _)| position);
        let mut position = positions.next().ok_or(ManageError::Missing)?;
        let mut found = Vec::new();
        let mut tail = 0;
        let mut marker = bounds.lower.clone();
        loop {
            let mut page = match self.page_after(position, &marker).await {
                Ok(page) => page,
                Err(error) => {
                    position = positions.next().ok_or(error)?;
                    continue;
                }
            };
            page.retain(|row| row.name > marker && bounds.contains(&row.name));
            let Some(last) = page.last() else { break };
            marker.clone_from(&last.name);
            progress(page.len() as u64);
            for Row { name } in page {
                tail += 1;
                if tail == sizes.rows_per_shard {
                    found.push(FoundRange { upper: name, objects: std::mem::take(&mut tail) });
                }
            }
            // The own range and the last shard take two more places.
            if self.others.len() + found.len() + 2 > MAX_RANGES {
                return Err(ManageError::TooManyRanges);
            }
        }
        let minimum = sizes.minimum_shard_size.max(1);
        let joined = found.pop_if(|_| tail < minimum);
        let objects = tail + joined.map_or(0, |range| range.objects);
        if found.is_empty() {
            let needed = sizes.rows_per_shard.saturating_add(minimum);
            return Err(ManageError::TooSmall { objects, needed });
        }
        found.push(FoundRange { upper: bounds.upper.clone(), objects });
        Ok(found)
    }

    async fn page_after(&self, position: usize, marker: &str) -> Result<Vec<Row>, Error> {
        let limit = self.client.rings().conf().constraints.container_listing_limit;
        let query =
            format!("?format=json&limit={}&marker={}", limit.min(MAX_PAGE_ROWS), quote(marker));
        let reply = self.replicas.request(position, Method::Get, &query, Bytes::new()).await?;
        Ok(self.replicas.parse(position, &reply)?)
    }
}
