//! Whether an account may be reaped, which takes the word of most replicas in every zone.

use futures::future::join_all;
use spinetail_client::internal::{ListingName, Replicas};
use spinetail_client::{Client, Error};
use spinetail_protocol::call::{Call, State};
use spinetail_protocol::{Digest, Timestamp};

/// What one replica says to the reaping of an account.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Consent {
    /// It can no longer be undeleted.
    Final,
    Deleted,
    Absent,
    /// It is out of reach, or has not heard of this deletion.
    Unknown,
    Revived,
}

impl Consent {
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

    /// Whether a zone's replicas allow it. Another zone may never have had the account.
    fn is_given(consents: &[Self], least: Self, is_own_zone: bool) -> bool {
        let counts = |it: &&Self| {
            [Self::Final, least].contains(it) || (**it == Self::Absent && !is_own_zone)
        };
        !consents.contains(&Self::Revived)
            && 2 * consents.iter().filter(counts).count() > consents.len()
    }
}

/// The primary that reaps `container`: the one that Swift's reaper picks, or else the next that works.
pub(crate) fn reaper_of(container: &str, consents: &[Consent]) -> Option<usize> {
    let first = (u128::from_be_bytes(Digest::of(container).0) % consents.len() as u128) as usize;
    (first..consents.len()).chain(0..first).find(|&primary| consents[primary] == Consent::Final)
}

pub(crate) struct Zones<'a> {
    pub own: &'a Client,
    pub peers: &'a [Client],
}

impl Zones<'_> {
    /// Makes sure that no zone can undelete the account any more. Returns what this zone's primaries said.
    pub(crate) async fn obtain_consent(
        &self,
        account: &ListingName,
        deleted_at: Timestamp,
    ) -> Result<Vec<Consent>, Error> {
        // Nothing is marked until all agree, or a zone that is down would block an undelete.
        let seen = self.ask(account, deleted_at, &Call::State {}, Consent::Deleted).await?;
        if seen.iter().flatten().any(|consent| *consent == Consent::Deleted) {
            let call = &Call::BeginReaping { deleted_at };
            let begun = self.ask(account, deleted_at, call, Consent::Final);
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
        least: Consent,
    ) -> Result<Vec<Vec<Consent>>, Error> {
        let mut zones = Vec::new();
        for client in [self.own].into_iter().chain(self.peers) {
            let replicas = Replicas::of(client, account)?;
            let is_own_zone = zones.is_empty();
            let consent =
                async |primary| match replicas.call_one::<Option<State>>(primary, call).await {
                    Ok(state) => Consent::of(state.as_ref(), deleted_at),
                    // Stock Swift has no undelete.
                    Err(failure)
                        if failure.is_from_stock_server()
                            && replicas.tells_of_deleted_account(primary).await =>
                    {
                        Consent::Final
                    }
                    Err(_) => Consent::Unknown,
                };
            let consents = join_all((0..replicas.primaries().len()).map(consent)).await;
            if !Consent::is_given(&consents, least, is_own_zone) {
                let whose =
                    if is_own_zone { "its replicas" } else { "its replicas in another zone" };
                return Err(Error::Unconfirmed(format!("{whose} say {consents:?}")));
            }
            zones.push(consents);
        }
        Ok(zones)
    }
}

#[cfg(test)]
mod tests {
    use super::Consent::*;
    use super::*;

    #[test]
    fn most_replicas_must_agree_and_none_know_of_a_later_put() {
        assert!(Consent::is_given(&[Final, Deleted, Unknown], Deleted, true));
        assert!(!Consent::is_given(&[Final, Deleted, Unknown], Final, true));
        assert!(!Consent::is_given(&[Final, Final, Revived], Deleted, true));
        assert!(!Consent::is_given(&[Final, Absent, Absent], Deleted, true));
        assert!(Consent::is_given(&[Absent, Absent, Unknown], Final, false));
        assert!(!Consent::is_given(&[Absent, Unknown, Unknown], Deleted, false));
    }

    #[test]
    fn each_container_has_one_reaper_and_it_is_swifts_if_that_works() {
        // The MD5 of "a" leaves 1 when divided by 3.
        assert_eq!(reaper_of("a", &[Final, Final, Final]), Some(1));
        assert_eq!(reaper_of("a", &[Final, Unknown, Final]), Some(2));
        assert_eq!(reaper_of("a", &[Final, Unknown, Absent]), Some(0));
    }
}
