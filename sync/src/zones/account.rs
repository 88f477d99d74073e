//! Merging a peer's history of an account.

use spinetail_client::internal::{ListingName, Replicas};
use spinetail_protocol::Timestamp;
use spinetail_protocol::call::{Call, History, Verdict};

use super::view::View;
use super::{PeerZone, Setback};

/// What to merge, given the peer's last logged Delete. A deletion that was not logged takes nothing
/// that this zone has.
fn history_to_merge(remote: &View, local: &View, logged: Timestamp) -> Option<History> {
    let mut history = remote.history.clone();
    if !remote.exists() {
        history = History { metadata: Default::default(), ..local.history.clone() };
    } else if local.exists()
        && history.deleted_at > history.put_at.max(logged).max(local.history.deleted_at)
    {
        history = History { deleted_at: Timestamp::ZERO, metadata: Default::default(), ..history };
    }
    history.deleted_at = history.deleted_at.max(logged);
    history.verdict = Some(Verdict::Taken(logged)).filter(|_| logged > local.history.deleted_at);
    (remote.exists() || local.exists()).then_some(history)
}

impl PeerZone<'_> {
    /// Returns this zone's account as it then is.
    pub(super) async fn sync_account(
        &self,
        name: &ListingName,
        remote: &View,
        logged: Timestamp,
    ) -> Result<View, Setback> {
        let replicas = Replicas::of(self.local, name)?;
        let local = View::of(&replicas).await?;
        match history_to_merge(remote, &local, logged) {
            Some(history) => Ok(View::after(&replicas, &Call::Merge(history.into())).await?),
            None => Ok(local),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::zones::view::tests::state;

    #[test]
    fn only_a_logged_delete_deletes_an_account_that_is_here() {
        let deleted_at = |remote: &View, local: &View, logged| {
            history_to_merge(remote, local, Timestamp::from_secs(logged))
                .map(|it| it.deleted_at.secs())
        };
        let deleted = View::new([state([0, 1, 2], 0)]);
        let live = View::new([state([0, 1, 0], 0)]);
        let none = View::default();
        assert_eq!(deleted_at(&deleted, &live, 0), Some(0));
        assert_eq!(deleted_at(&deleted, &live, 2), Some(2));
        assert_eq!(deleted_at(&deleted, &none, 0), Some(2));
        assert_eq!(deleted_at(&none, &live, 2), Some(2));
        assert_eq!(deleted_at(&none, &none, 2), None);
    }
}
