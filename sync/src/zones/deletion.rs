//! What a client's DELETE of a container comes to, in a cluster with zones.
//!
//! A lagging replica may find a full container empty, so only all primaries together can say.

use spinetail_client::internal::{ListingName, Replicas, RetiredInstance, retire};
use spinetail_client::{Client, Error};
use spinetail_protocol::call::{Call, History, State, Verdict};

use super::view::View;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    /// The container has been made again, or retired.
    Overtaken,
    /// Every primary has it deleted and empty.
    Confirmed,
    /// The client saw it fail, or an upload has revived the container.
    Void,
    /// It dates from before the cluster had zones.
    Unwitnessed,
    /// Replication has yet to show.
    Undecided,
}

pub(super) fn is_open(history: &History) -> bool {
    history.deleted_at > history.put_at && history.deleted_at > history.instance
}

fn judge(view: &View, primaries: usize) -> Outcome {
    let deleted_at = view.history.deleted_at;
    let count =
        |verdict| view.states.iter().filter(|it| it.history.verdict == Some(verdict)).count();
    let taken = count(Verdict::Taken(deleted_at));
    let refused = count(Verdict::Refused(deleted_at));
    let confirms = |state: &State| state.is_deleted && state.history.deleted_at == deleted_at;
    if !is_open(&view.history) {
        Outcome::Overtaken
    } else if (refused > 0 && 2 * taken <= primaries) || view.states.iter().all(|it| it.rows > 0) {
        Outcome::Void
    } else if !view.states.iter().all(confirms) {
        Outcome::Undecided
    } else if taken == 0 {
        Outcome::Unwitnessed
    } else if 2 * taken < primaries {
        Outcome::Void
    } else {
        Outcome::Confirmed
    }
}

/// Retires the container if its DELETE is confirmed, and undoes one that is void.
/// `is_live_elsewhere` undoes an unwitnessed one too: another zone's data is not for it to take.
pub(super) async fn settle(
    client: &Client,
    name: &ListingName,
    is_live_elsewhere: bool,
) -> Result<Outcome, Error> {
    let replicas = Replicas::of(client, name)?;
    let view = View::new(replicas.states().await.all()?.into_iter().flatten());
    let outcome = judge(&view, replicas.primaries().len());
    let History { deleted_at, policy, .. } = &view.history;
    if outcome == Outcome::Confirmed {
        retire(client, &RetiredInstance::after_delete(name.clone(), *deleted_at), *policy).await?;
    } else if outcome == Outcome::Void || (outcome == Outcome::Unwitnessed && is_live_elsewhere) {
        // Otherwise the container would vanish whenever it next becomes empty.
        View::after(
            &replicas,
            &Call::Merge(History { put_at: *deleted_at, ..view.history }.into()),
        )
        .await?;
    }
    Ok(outcome)
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::Timestamp;

    use super::*;
    use crate::zones::view::tests::state;

    /// A replica took the DELETE, refused it, heard of it or missed it. A capital has rows.
    fn outcome(replicas: &str) -> Outcome {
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
        judge(&View::new(replicas.chars().map(replica)), 3)
    }

    #[test]
    fn only_a_delete_that_all_confirm_and_the_client_did_not_see_refused_takes_data() {
        for (replicas, expected) in [
            ("ttt", Outcome::Confirmed),
            ("tth", Outcome::Confirmed),
            ("ttr", Outcome::Confirmed),
            ("ttm", Outcome::Undecided),
            ("ttR", Outcome::Undecided),
            ("tRR", Outcome::Void),
            ("trr", Outcome::Void),
            ("trh", Outcome::Void),
            ("thh", Outcome::Void),
            ("t", Outcome::Void),
            ("TTT", Outcome::Void),
            ("hhh", Outcome::Unwitnessed),
            ("mmm", Outcome::Overtaken),
        ] {
            assert_eq!(outcome(replicas), expected, "{replicas}");
        }
    }
}
