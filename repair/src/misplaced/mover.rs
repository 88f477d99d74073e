//! Moving one object, or one deletion, to its container's policy. Every step is safe to repeat.

use spinetail_client::{Change, Client, Error, Extent, Freshness, Object, ObjectInfo};
use spinetail_protocol::{PolicyIndex, Timestamp};
use spinetail_ring::RingId;

use super::error::ReconcileError;
use super::plan::{ObjectState, Plan, Write, plan};
use super::queue::Misplaced;

const CHANGED: ReconcileError = ReconcileError::Waiting("it has just changed");

/// An entry from before `give_up_before` whose object can't be found is dropped.
pub(super) async fn move_to(
    client: &Client,
    entry: &Misplaced,
    policy: PolicyIndex,
    give_up_before: Timestamp,
) -> Result<(), ReconcileError> {
    for policy in [entry.policy, policy] {
        if client.rings().ring(RingId::Object(policy))?.next_part_power().is_some() {
            return Err(ReconcileError::Waiting("a ring's partition power is being increased"));
        }
    }
    // An expired object moves too: a POST may yet bring it back.
    let client = client
        .clone()
        .with_freshness(Freshness::Newest)
        .with_header("X-Backend-Open-Expired", "true");
    let [source, target] =
        [entry.policy, policy].map(|policy| client.object(entry.name.clone(), policy));
    let at_source = state_of(&source).await?;
    let at_target = state_of(&target).await?;
    let Some(Plan { write, clear_source_at }) =
        plan(entry.data_at, entry.is_deletion, at_source, at_target)
    else {
        if entry.data_at >= give_up_before {
            return Err(ReconcileError::Waiting("no server in reach has that version"));
        }
        tracing::error!(
            "giving up on {:?}: policy {} has not had it for reclaim_age",
            entry.name.as_str(),
            entry.policy
        );
        return Ok(());
    };
    match write {
        Write::Nothing => {}
        Write::Copy(at) => copy(&source, at_source, &target, at).await?,
        Write::Delete(at) => delete(&target, at).await?,
    }
    if let Some(at) = clear_source_at {
        // The tombstone would also take a POST that came during the copy.
        let latest = state_of(&source).await?;
        if latest != at_source && matches!(latest, ObjectState::Object { .. }) {
            return Err(CHANGED);
        }
        delete(&source, at).await?;
    }
    Ok(())
}

fn version(info: &ObjectInfo) -> ObjectState {
    ObjectState::Object {
        data_at: info.data_timestamp,
        meta_at: info.meta_timestamp,
        etag: info.etag,
    }
}

async fn state_of(object: &Object) -> Result<ObjectState, Error> {
    match object.head().await {
        Ok((info, _)) => Ok(version(&info)),
        Err(Error::NotFound { deleted, .. }) => {
            Ok(deleted.map_or(ObjectState::Nothing, ObjectState::Tombstone))
        }
        Err(error) => Err(error),
    }
}

async fn copy(
    source: &Object,
    planned: ObjectState,
    target: &Object,
    at: Timestamp,
) -> Result<(), ReconcileError> {
    let download = source.get(Extent::Whole).await?;
    if version(download.info()) != planned {
        return Err(CHANGED);
    }
    match target.copy_from(download, Change::at(at)).await {
        Ok(_) | Err(Error::Conflict(_)) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

async fn delete(object: &Object, at: Timestamp) -> Result<(), Error> {
    match object.delete(Change::at(at)).await {
        Ok(_) | Err(Error::NotFound { .. } | Error::Conflict(_)) => Ok(()),
        Err(error) => Err(error),
    }
}
