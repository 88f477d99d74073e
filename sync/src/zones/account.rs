//! Merging a peer's history of an account.

use spinetail_client::internal::{ListingName, Replicas};
use spinetail_protocol::Timestamp;
use spinetail_protocol::call::{Call, History, Verdict};

use super::error::ZoneError;
use super::merged_state::MergedState;
use super::peer_zone::PeerZone;

/// The history to merge into this zone. `logged` is the time of the peer's last logged Delete. A
/// deletion that was not logged never deletes an account that this zone has.
fn history_to_merge(
    remote: &MergedState,
    local: &MergedState,
    logged: Timestamp,
) -> Option<History> {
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
        remote: &MergedState,
        logged: Timestamp,
    ) -> Result<MergedState, ZoneError> {
        let replicas = Replicas::of(self.local, name)?;
        let local = MergedState::of(&replicas).await?;
        match history_to_merge(remote, &local, logged) {
            Some(history) => Ok(MergedState::after(&replicas, &Call::Merge(history.into())).await?),
            None => Ok(local),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::zones::merged_state::tests::state;

    #[test]
    fn only_a_logged_delete_deletes_an_account_that_is_here() {
        let deleted_at = |remote: &MergedState, local: &MergedState, logged| {
            history_to_merge(remote, local, Timestamp::from_secs(logged))
                .map(|it| it.deleted_at.secs())
        };
        let deleted = MergedState::new([state([0, 1, 2], 0)]);
        let live = MergedState::new([state([0, 1, 0], 0)]);
        let none = MergedState::default();
        assert_eq!(deleted_at(&deleted, &live, 0), Some(0));
        assert_eq!(deleted_at(&deleted, &live, 2), Some(2));
        assert_eq!(deleted_at(&deleted, &none, 0), Some(2));
        assert_eq!(deleted_at(&none, &live, 2), Some(2));
        assert_eq!(deleted_at(&none, &none, 2), None);
    }
}
