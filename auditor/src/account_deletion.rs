//! Confirms that an account is deleted before it is reaped. That takes a majority of its replicas
//! in every zone.

use futures::future::join_all;
use spinetail_client::internal::{ListingName, Replicas};
use spinetail_client::{Client, Error};
use spinetail_protocol::call::{Call, State};
use spinetail_protocol::{Digest, Timestamp};

/// What one replica knows of an account's deletion.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum DeletionState {
    /// It can no longer be undeleted.
    Final,
    Deleted,
    Absent,
    /// It is out of reach, or has not heard of this deletion.
    Unknown,
    Revived,
}

impl DeletionState {
    fn of(state: Option<&State>, deleted_at: Timestamp) -> Self {
        match state {
            None => Self::Absent,
            Some(State { history, .. }) if history.put_at > deleted_at => Self::Revived,
            Some(state) if !state.is_deleted || state.history.deleted_at != deleted_at => {
                Self::Unknown
            }
            Some(state) if state.history.reaping_has_begun() => Self::Final,
            Some(_) => Self::Deleted,
        }
    }

    /// Whether a zone's replicas allow reaping: a majority has reached `least`, and none has a
    /// later PUT. In another zone `Absent` counts too, since that zone may never have had the
    /// account.
    fn allow_reaping(states: &[Self], least: Self, is_own_zone: bool) -> bool {
        let counts = |it: &&Self| {
            [Self::Final, least].contains(it) || (**it == Self::Absent && !is_own_zone)
        };
        !states.contains(&Self::Revived) && 2 * states.iter().filter(counts).count() > states.len()
    }
}

/// The primary that reaps `container`: the one that Swift's reaper picks, or else the next that
/// works.
pub(crate) fn reaper_of(container: &str, states: &[DeletionState]) -> Option<usize> {
    let first = (u128::from_be_bytes(Digest::of(container).0) % states.len() as u128) as usize;
    (first..states.len()).chain(0..first).find(|&primary| states[primary] == DeletionState::Final)
}

pub(crate) struct Zones<'a> {
    pub own: &'a Client,
    pub peers: &'a [Client],
}

impl Zones<'_> {
    /// Makes sure that no zone can undelete the account any more. Returns what this zone's
    /// primaries said.
    pub(crate) async fn confirm_deletion(
        &self,
        account: &ListingName,
        deleted_at: Timestamp,
    ) -> Result<Vec<DeletionState>, Error> {
        // Nothing is marked until all agree, or a zone that is down would block an undelete.
        let seen = self.ask(account, deleted_at, &Call::State {}, DeletionState::Deleted).await?;
        if seen.iter().flatten().any(|state| *state == DeletionState::Deleted) {
            let call = &Call::BeginReaping { deleted_at };
            let begun = self.ask(account, deleted_at, call, DeletionState::Final);
            return Ok(begun.await?.swap_remove(0));
        }
        Ok(seen.into_iter().next().unwrap_or_default())
    }

    /// This zone's answers come first.
    async fn ask(
        &self,
        account: &ListingName,
        deleted_at: Timestamp,
        call: &Call,
        least: DeletionState,
    ) -> Result<Vec<Vec<DeletionState>>, Error> {
        let mut zones = Vec::new();
        for client in [self.own].into_iter().chain(self.peers) {
            let replicas = Replicas::of(client, account)?;
            let is_own_zone = zones.is_empty();
            let state_on =
                async |primary| match replicas.call_one::<Option<State>>(primary, call).await {
                    Ok(state) => DeletionState::of(state.as_ref(), deleted_at),
                    // Stock Swift has no undelete.
                    Err(failure)
                        if failure.is_from_stock_server()
                            && replicas.tells_of_deleted_account(primary).await =>
                    {
                        DeletionState::Final
                    }
                    Err(_) => DeletionState::Unknown,
                };
            let states = join_all((0..replicas.primaries().len()).map(state_on)).await;
            if !DeletionState::allow_reaping(&states, least, is_own_zone) {
                let whose =
                    if is_own_zone { "its replicas" } else { "its replicas in another zone" };
                return Err(Error::Unconfirmed(format!("{whose} say {states:?}")));
            }
            zones.push(states);
        }
        Ok(zones)
    }
}

#[cfg(test)]
mod tests {
    use super::DeletionState::*;
    use super::*;

    #[test]
    fn most_replicas_must_agree_and_none_know_of_a_later_put() {
        assert!(DeletionState::allow_reaping(&[Final, Deleted, Unknown], Deleted, true));
        assert!(!DeletionState::allow_reaping(&[Final, Deleted, Unknown], Final, true));
        assert!(!DeletionState::allow_reaping(&[Final, Final, Revived], Deleted, true));
        assert!(!DeletionState::allow_reaping(&[Final, Absent, Absent], Deleted, true));
        assert!(DeletionState::allow_reaping(&[Absent, Absent, Unknown], Final, false));
        assert!(!DeletionState::allow_reaping(&[Absent, Unknown, Unknown], Deleted, false));
    }

    #[test]
    fn each_container_has_one_reaper_and_it_is_swifts_if_that_works() {
        // The MD5 of "a" leaves 1 when divided by 3.
        assert_eq!(reaper_of("a", &[Final, Final, Final]), Some(1));
        assert_eq!(reaper_of("a", &[Final, Unknown, Final]), Some(2));
        assert_eq!(reaper_of("a", &[Final, Unknown, Absent]), Some(0));
    }
}
