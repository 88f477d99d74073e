//! The `audit` job's tasks for each device's index: sweeping old rows, and checking totals.

use std::time::Duration;

use spinetail_index::{Address, Cutoffs, Index, IndexError};
use spinetail_repair::PassReport;
use spinetail_runtime::Tally;
use spinetail_runtime::clock::{self, Throttle};

use super::pass::Pass;
use super::visit::{Scope, Visit};
use crate::config::ServerConfig;

/// A pass that finds nothing due costs three look-ups on each device.
pub(super) const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// Counts rows.
pub(super) async fn sweep(pass: &Pass<'_>) -> PassReport {
    let sweep = async |visit: &Visit<'_>, index: &Index| {
        let server = visit.server;
        let cutoffs = Cutoffs { now: clock::now(), reclaim_age: server.reclaim_age };
        let done = index.sweep(cutoffs.now).await? + index.reclaim(server.tier, cutoffs).await?;
        index.clear_discarded().await?;
        Ok(Tally { done, failed: 0 })
    };
    pass.on_each_index(Scope::Local, sweep).await
}

/// Counts listings. A pass starts where the last one stopped, and goes all the way round.
pub(super) async fn check(pass: &Pass<'_>) -> PassReport {
    let check = async |visit: &Visit<'_>, index: &Index| {
        let server = visit.server;
        let throttle = Throttle::new(server.listings.checks_per_second);
        let start = index.last_checked(server.tier).await?;
        let mut tally = check_span(index, server, &throttle, start, None).await?;
        if start.is_some() {
            tally += check_span(index, server, &throttle, None, start).await?;
        }
        Ok(tally)
    };
    pass.on_each_index(Scope::Local, check).await
}

async fn check_span(
    index: &Index,
    server: &ServerConfig,
    throttle: &Throttle,
    mut after: Option<Address>,
    until: Option<Address>,
) -> Result<Tally, IndexError> {
    let mut tally = Tally::default();
    loop {
        let mut page = index.addresses(server.tier, after).await?;
        page.retain(|&address| until.is_none_or(|until| address <= until));
        let Some(&last) = page.last() else { return Ok(tally) };
        for address in page {
            throttle.admit(1).await;
            if index.check(address, clock::now()).await? {
                let tier = address.tier.name();
                let hash = address.hash;
                tracing::error!(
                    "the totals of the {tier} {hash} in {:?} were wrong, and have been mended",
                    index.path()
                );
            }
            tally += Tally::DONE;
        }
        index.mark_checked(last).await?;
        after = Some(last);
    }
}
