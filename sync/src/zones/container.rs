//! Merging a peer's history of a container: its retirements, its policy and its metadata.

use spinetail_client::Error;
use spinetail_client::internal::{ListingName, Replicas, RetiredInstance, retire};
use spinetail_protocol::call::{Call, History};
use spinetail_protocol::{PolicyIndex, Timestamp, header, shard};
use spinetail_runtime::clock;

use super::deletion::{self, DeleteOutcome};
use super::error::ZoneError;
use super::log::{Event, log_for};
use super::merged_state::MergedState;
use super::peer_zone::PeerZone;

impl PeerZone<'_> {
    /// Zones know a policy by its name.
    pub(super) fn local_policy(&self, remote: PolicyIndex) -> Result<PolicyIndex, ZoneError> {
        let remote = self.remote.rings().conf().policies.get(remote);
        let name = &remote
            .ok_or(ZoneError::Waiting("the copy of the peer's swift.conf lacks its policy"))?
            .name;
        let local = self.local.rings().conf().policies.by_name(name);
        local.map(|policy| policy.index).ok_or_else(|| ZoneError::NoPolicy(name.clone()))
    }

    /// Returns this zone's container if both zones then have the same instance in use, so that
    /// there may be objects to copy.
    pub(super) async fn sync_container(
        &self,
        name: &ListingName,
        remote: &MergedState,
        logged: Timestamp,
    ) -> Result<Option<MergedState>, ZoneError> {
        let replicas = Replicas::of(self.local, name)?;
        let mut local = MergedState::of(&replicas).await?;
        let instance = remote.history.instance.max(logged);
        let known_instance = local.history.instance;
        // If the peer has missed a retirement, skip its state. It will announce the container again
        // once it has caught up.
        let is_current = remote.history.has_successor()
            && remote.history.instance >= instance.max(known_instance);
        if is_current
            && remote.is_live_container()
            && (local.exists() || self.ensure_account(name).await?)
        {
            local = self.merge(name, &replicas, remote, local).await?;
        }
        // This comes after the merge, so that a successor exists to take the uploads that are later
        // than the retirement.
        if instance > known_instance || !logged.is_zero() {
            let retired = RetiredInstance { name: name.clone(), at: instance };
            retire(self.local, &retired, self.local.rings().conf().policies.default_policy().index)
                .await?;
            local = MergedState::of(&replicas).await?;
        }
        if is_current && remote.is_live_container() && deletion::is_unresolved(&local.history) {
            if deletion::resolve(self.local, name, true).await? == DeleteOutcome::Undecided {
                return Err(ZoneError::Waiting("its replicas here do not agree yet on its DELETE"));
            }
            local = MergedState::of(&replicas).await?;
        }
        Ok(Some(local).filter(|local| {
            is_current && local.is_live_container() && local.history.instance == instance
        }))
    }

    /// Syncs the container's account first. Returns false if that is being reaped, in which case
    /// nothing need be copied.
    async fn ensure_account(&self, name: &ListingName) -> Result<bool, ZoneError> {
        let name = name.of_account();
        let remote = MergedState::of(&Replicas::of(self.remote, &name)?).await?;
        Ok(!self.sync_account(&name, &remote, Timestamp::ZERO).await?.history.reaping_has_begun())
    }

    async fn merge(
        &self,
        name: &ListingName,
        replicas: &Replicas,
        remote: &MergedState,
        local: MergedState,
    ) -> Result<MergedState, ZoneError> {
        let mut history =
            History { policy: self.local_policy(remote.history.policy)?, ..remote.history.clone() };
        // Each zone shards by itself.
        history.metadata.retain(|key, _| !header::is_under(key.as_bytes(), shard::SYSMETA_PREFIX));
        if deletion::is_unresolved(&history) {
            history.deleted_at = history.instance;
        }
        let merged = MergedState::after(replicas, &Call::Merge(history.into())).await?;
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
fn is_superseded(before: &MergedState, after: &MergedState) -> bool {
    let old = &before.history;
    let new = &after.history;
    let is_first_sync = !before.states.iter().any(super::feed::has_followed_any);
    before.is_live_container()
        && old.instance == new.instance
        && (old.policy != new.policy || (is_first_sync && new.created_at < old.created_at))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::zones::merged_state::tests::state;

    #[test]
    fn the_younger_of_two_containers_is_superseded_and_a_retired_one_is_not() {
        let merged = |times| MergedState::new([state(times, 1)]);
        assert!(is_superseded(&merged([0, 5, 0]), &merged([0, 3, 0])));
        assert!(!is_superseded(&merged([0, 3, 0]), &merged([0, 3, 0])));
        assert!(!is_superseded(&merged([0, 5, 0]), &merged([2, 3, 2])));
        assert!(!is_superseded(&MergedState::default(), &merged([0, 3, 0])));
    }
}
