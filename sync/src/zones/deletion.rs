//! Decides whether a client's DELETE of a container stands, in a cluster with zones.
//!
//! A lagging replica may find a full container empty, so it takes all primaries to decide. A
//! sharded container knows only what its shards last reported, so they are asked too.

use bytes::Bytes;
use spinetail_client::internal::{ListingName, Replicas, RetiredInstance, ShardTree, retire};
use spinetail_client::{Client, Error, Reply};
use spinetail_protocol::call::{Call, History, State, Verdict};
use spinetail_protocol::http::Method;
use spinetail_protocol::{PolicyIndex, header};

use super::merged_state::MergedState;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum DeleteOutcome {
    /// The container has been made again, or retired.
    Superseded,
    /// Every primary has it deleted and empty.
    Confirmed,
    /// The client saw it fail, or an upload has revived the container.
    Failed,
    /// It dates from before the cluster had zones.
    BeforeZones,
    /// The replicas differ, so replication must run first.
    Undecided,
}

/// Whether there is a DELETE that neither a PUT nor a retirement has followed.
pub(super) fn is_unresolved(history: &History) -> bool {
    history.deleted_at > history.put_at && history.deleted_at > history.instance
}

fn judge(merged: &MergedState, primaries: usize) -> DeleteOutcome {
    let deleted_at = merged.history.deleted_at;
    let count =
        |verdict| merged.states.iter().filter(|it| it.history.verdict == Some(verdict)).count();
    let taken = count(Verdict::Taken(deleted_at));
    let refused = count(Verdict::Refused(deleted_at));
    let confirms = |state: &State| state.is_deleted && state.history.deleted_at == deleted_at;
    if !is_unresolved(&merged.history) {
        DeleteOutcome::Superseded
    } else if (refused > 0 && 2 * taken <= primaries) || merged.states.iter().all(|it| it.rows > 0)
    {
        DeleteOutcome::Failed
    } else if !merged.states.iter().all(confirms) {
        DeleteOutcome::Undecided
    } else if taken == 0 {
        DeleteOutcome::BeforeZones
    } else if 2 * taken < primaries {
        DeleteOutcome::Failed
    } else {
        DeleteOutcome::Confirmed
    }
}

/// Whether the shards of `root` confirm its DELETE, which takes every primary of each.
async fn ask_shards(
    client: &Client,
    root: &ListingName,
    policy: PolicyIndex,
) -> Result<DeleteOutcome, Error> {
    let tree = ShardTree::of(client, root, &[]).await?;
    tree.first_failure.map_or(Ok(()), Err)?;
    let mut outcome = DeleteOutcome::Confirmed;
    // A row may move from a shard that is yet to be asked to one that was, so each is asked twice.
    for (shard, _) in tree.shards.iter().chain(&tree.shards) {
        // A shard's own totals miss the rows of a root that was made again under another policy.
        let replicas = Replicas::of(client, shard)?.with_header(header::POLICY_INDEX, policy);
        let replies =
            replicas.send(Method::Get, "?format=json&limit=1", Bytes::new()).await.all()?;
        let lists_a_row = |reply: &Reply| !matches!(reply.body.trim_ascii(), b"" | b"[]");
        match replies.iter().flatten().filter(|reply| lists_a_row(reply)).count() {
            0 => {}
            listing if listing == replies.len() => return Ok(DeleteOutcome::Failed),
            _ => outcome = DeleteOutcome::Undecided,
        }
    }
    // The last shard may have given its rows to the root meanwhile.
    if !tree.shards.is_empty() {
        let states = Replicas::of(client, root)?.states().await.all()?;
        if !states.iter().flatten().all(|state| state.is_deleted) {
            outcome = DeleteOutcome::Undecided;
        }
    }
    Ok(outcome)
}

/// Retires the container if its DELETE is confirmed, and undoes a DELETE that has failed. With
/// `is_live_elsewhere` it also undoes one from before the cluster had zones, which must not delete
/// another zone's data.
pub(super) async fn resolve(
    client: &Client,
    name: &ListingName,
    is_live_elsewhere: bool,
) -> Result<DeleteOutcome, Error> {
    let replicas = Replicas::of(client, name)?;
    let merged = MergedState::new(replicas.states().await.all()?.into_iter().flatten());
    let mut outcome = judge(&merged, replicas.primaries().len());
    let History { deleted_at, policy, .. } = &merged.history;
    if outcome == DeleteOutcome::Confirmed {
        outcome = ask_shards(client, name, *policy).await?;
    }
    if outcome == DeleteOutcome::Confirmed {
        retire(client, &RetiredInstance::after_delete(name.clone(), *deleted_at), *policy).await?;
    } else if outcome == DeleteOutcome::Failed
        || (outcome == DeleteOutcome::BeforeZones && is_live_elsewhere)
    {
        // Otherwise the container would vanish whenever it next becomes empty.
        MergedState::after(
            &replicas,
            &Call::Merge(History { put_at: *deleted_at, ..merged.history }.into()),
        )
        .await?;
    }
    Ok(outcome)
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::Timestamp;

    use super::*;
    use crate::zones::merged_state::tests::state;

    /// A replica took the DELETE, refused it, heard of it or missed it. A capital has rows.
    fn outcome(replicas: &str) -> DeleteOutcome {
        let replica = |letter: char| {
            let kind = letter.to_ascii_lowercase();
            let at = Timestamp::from_secs(2);
            let mut state =
                state([0, 1, if kind == 'm' { 0 } else { 2 }], letter.is_uppercase().into());
            state.history.verdict = [('t', Verdict::Taken(at)), ('r', Verdict::Refused(at))]
                .into_iter()
                .find(|it| it.0 == kind)
                .map(|it| it.1);
            state
        };
        judge(&MergedState::new(replicas.chars().map(replica)), 3)
    }

    #[test]
    fn only_a_delete_that_all_confirm_and_the_client_did_not_see_refused_takes_data() {
        for (replicas, expected) in [
            ("ttt", DeleteOutcome::Confirmed),
            ("tth", DeleteOutcome::Confirmed),
            ("ttr", DeleteOutcome::Confirmed),
            ("ttm", DeleteOutcome::Undecided),
            ("ttR", DeleteOutcome::Undecided),
            ("tRR", DeleteOutcome::Failed),
            ("trr", DeleteOutcome::Failed),
            ("trh", DeleteOutcome::Failed),
            ("thh", DeleteOutcome::Failed),
            ("t", DeleteOutcome::Failed),
            ("TTT", DeleteOutcome::Failed),
            ("hhh", DeleteOutcome::BeforeZones),
            ("mmm", DeleteOutcome::Superseded),
        ] {
            assert_eq!(outcome(replicas), expected, "{replicas}");
        }
    }
}
