//! Going through an index's listings without reclaiming any.

use std::time::Duration;

use futures::{Stream, StreamExt, TryStreamExt, stream};
use spinetail_protocol::constraints::Tier;
use spinetail_runtime::clock;

use crate::{Address, Cutoffs, Index, IndexError, Replica, Review};

pub fn reclaiming_nothing() -> Cutoffs {
    Cutoffs { now: clock::now(), reclaim_age: Duration::MAX }
}

/// A listing as it stands, however long ago it was deleted.
pub async fn replica_at(index: &Index, address: Address) -> Result<Option<Replica>, IndexError> {
    let review = index.review(address, reclaiming_nothing()).await?;
    Ok(if let Review::Replicate(replica) = review { Some(*replica) } else { None })
}

pub fn addresses(index: &Index, tier: Tier) -> impl Stream<Item = Result<Address, IndexError>> {
    let pages = stream::try_unfold(None, move |after| async move {
        let page = index.addresses(tier, after).await?;
        Ok::<_, IndexError>(
            page.last().copied().map(|last| (stream::iter(page).map(Ok), Some(last))),
        )
    });
    pages.try_flatten()
}
