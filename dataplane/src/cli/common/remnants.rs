//! Asking every device of a ring for its deleted accounts, or its retired instances.

use std::collections::BTreeMap;

use futures::{StreamExt, stream};
use spinetail_client::Client;
use spinetail_client::internal::{Failure, ListingName, Replicas};
use spinetail_protocol::Timestamp;
use spinetail_protocol::call::Remnant;
use spinetail_ring::{RingDevice, RingId};

const CONCURRENT_DEVICES: usize = 32;

pub(crate) struct Remnants {
    /// By name and time, with the greatest figures that any replica has.
    pub found: BTreeMap<(ListingName, Timestamp), Remnant>,
    failures: Vec<Failure>,
}

async fn of_device(client: &Client, device: &RingDevice) -> Result<Vec<Remnant>, Failure> {
    let mut all: Vec<Remnant> = Vec::new();
    loop {
        let after = all.last().map(|last| last.cursor.clone()).unwrap_or_default();
        let page = Replicas::remnants(client, device, &after).await?;
        if page.last().is_none_or(|last| last.cursor <= after) {
            return Ok(all);
        }
        all.extend(page);
    }
}

impl Remnants {
    pub(crate) async fn find(client: &Client, ring: RingId) -> anyhow::Result<Self> {
        let ring = client.rings().ring(ring)?;
        let mut all = Self { found: BTreeMap::new(), failures: Vec::new() };
        let mut answers = stream::iter(ring.devices())
            .map(|it| of_device(client, it))
            .buffer_unordered(CONCURRENT_DEVICES);
        while let Some(answer) = answers.next().await {
            for remnant in answer.map_err(|failure| all.failures.push(failure)).unwrap_or_default()
            {
                let key = (ListingName::new(&remnant.account, &remnant.container), remnant.at);
                let known = all.found.entry(key).or_insert(remnant.clone());
                (known.rows, known.bytes) =
                    (known.rows, known.bytes).max((remnant.rows, remnant.bytes));
                known.reaping_has_begun |= remnant.reaping_has_begun;
            }
        }
        Ok(all)
    }

    pub(crate) fn check_complete(&self) -> anyhow::Result<()> {
        let Some(first) = self.failures.first() else { return Ok(()) };
        anyhow::bail!(
            "there may be more: {} devices did not say, such as {first}; check that their servers run",
            self.failures.len()
        )
    }
}
