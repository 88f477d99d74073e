//! Merging a peer's history of a container: its retirements, its policy and its metadata.

use spinetail_client::Error;
use spinetail_client::internal::{ListingName, Replicas, RetiredInstance, retire};
use spinetail_protocol::call::{Call, History};
use spinetail_protocol::{PolicyIndex, Timestamp};
use spinetail_runtime::clock;

use super::deletion::{self, Outcome};
use super::log::{Event, log_for};
use super::view::View;
use super::{PeerZone, Setback};

impl PeerZone<'_> {
    /// Zones know a policy by its name.
    pub(super) fn local_policy(&self, remote: PolicyIndex) -> Result<PolicyIndex, Setback> {
        let remote = self.remote.rings().conf().policies.get(remote);
        let name = &remote
            .ok_or(Setback::Waiting("the copy of the peer's swift.conf lacks its policy"))?
            .name;
        let local = self.local.rings().conf().policies.by_name(name);
        local.map(|policy| policy.index).ok_or_else(|| Setback::NoPolicy(name.clone()))
    }

    /// Returns this zone's container if both zones then have the same instance in use, so that
    /// there may be objects to copy.
    pub(super) async fn sync_container(
        &self,
        name: &ListingName,
        remote: &View,
        logged: Timestamp,
    ) -> Result<Option<View>, Setback> {
        let replicas = Replicas::of(self.local, name)?;
        let mut local = View::of(&replicas).await?;
        let instance = remote.history.instance.max(logged);
        let known_instance = local.history.instance;
        // A peer that has missed a retirement announces whatever survives it later.
        let is_current = remote.history.has_successor()
            && remote.history.instance >= instance.max(known_instance);
        if is_current
            && remote.is_live_container()
            && (local.exists() || self.admit_to_account(name).await?)
        {
            local = self.merge(name, &replicas, remote, local).await?;
        }
        // After the merge, so that a successor's uploads are never without one.
        if instance > known_instance || !logged.is_zero() {
            let retired = RetiredInstance { name: name.clone(), at: instance };
            retire(self.local, &retired, self.local.rings().conf().policies.default_policy().index)
                .await?;
            local = View::of(&replicas).await?;
        }
        if is_current && remote.is_live_container() && deletion::is_open(&local.history) {
            if deletion::settle(self.local, name, true).await? == Outcome::Undecided {
                return Err(Setback::Waiting("its replicas here do not agree yet on its DELETE"));
            }
            local = View::of(&replicas).await?;
        }
        Ok(Some(local).filter(|local| {
            is_current && local.is_live_container() && local.history.instance == instance
        }))
    }

    /// Makes sure of the account. False if that is being reaped, so that nothing need be copied.
    async fn admit_to_account(&self, name: &ListingName) -> Result<bool, Setback> {
        let name = name.of_account();
        let remote = View::of(&Replicas::of(self.remote, &name)?).await?;
        Ok(!self.sync_account(&name, &remote, Timestamp::ZERO).await?.history.reaping_has_begun())
    }

    async fn merge(
        &self,
        name: &ListingName,
        replicas: &Replicas,
        remote: &View,
        local: View,
    ) -> Result<View, Setback> {
        let mut history =
            History { policy: self.local_policy(remote.history.policy)?, ..remote.history.clone() };
        if deletion::is_open(&history) {
            history.deleted_at = history.instance;
        }
        let merged = View::after(replicas, &Call::Merge(history.into())).await?;
        if is_superseded(&local, &merged) {
            tracing::info!(
                "{name} was also made in zone {}; that instance stands, and takes over the objects",
                self.peer
            );
            let note = Event::Remove(local.history.created_at).note(name, clock::now());
            if let Some((_, why)) = log_for(self.local, self.peer).add(&[note]).await.pop_first() {
                return Err(Error::Unconfirmed(why).into());
            }
        }
        Ok(merged)
    }
}

/// Whether a container that was made here has given way to one that was made elsewhere.
fn is_superseded(before: &View, after: &View) -> bool {
    let old = &before.history;
    let new = &after.history;
    let is_first_meeting = !before.states.iter().any(super::feed::has_followed_any);
    before.is_live_container()
        && old.instance == new.instance
        && (old.policy != new.policy || (is_first_meeting && new.created_at < old.created_at))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::zones::view::tests::state;

    #[test]
    fn the_younger_of_two_containers_is_superseded_and_a_retired_one_is_not() {
        let view = |times| View::new([state(times, 1)]);
        assert!(is_superseded(&view([0, 5, 0]), &view([0, 3, 0])));
        assert!(!is_superseded(&view([0, 3, 0]), &view([0, 3, 0])));
        assert!(!is_superseded(&view([0, 5, 0]), &view([2, 3, 2])));
        assert!(!is_superseded(&View::default(), &view([0, 3, 0])));
    }
}
