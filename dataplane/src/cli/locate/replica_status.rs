//! What a reply to a HEAD says of one replica, and how the replicas compare. No I/O.

use serde::Serialize;
use spinetail::telemetry::text::pluralize;
use spinetail_client::Reply;
use spinetail_protocol::listing::Total;
use spinetail_protocol::shard::{SHARDING_STATE, ShardingState};
use spinetail_protocol::{Deadline, Status, Timestamp, header};

/// The flaw of a primary that did not say what it has.
pub(super) const UNKNOWN: &str = "unknown";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum State {
    Present,
    /// Its deadline has passed, and it is not reclaimed yet.
    Expired,
    /// A fragment that is not durable.
    Uncommitted,
    Deleted,
    #[default]
    Missing,
    /// The server answered 507.
    Unmounted,
    Unreachable,
    Error,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub(super) struct ReplicaStatus {
    pub state: State,
    /// Of the data, the listing's PUT, or the deletion.
    pub timestamp: Option<String>,
    /// Of the newest POST to an object.
    meta_timestamp: Option<String>,
    containers: Option<u64>,
    objects: Option<u64>,
    bytes: Option<u64>,
    etag: Option<String>,
    fragment: Option<u8>,
    delete_at: Option<u64>,
    /// A container's.
    policy_index: Option<u32>,
    /// A container's.
    sharding_state: Option<&'static str>,
    error: Option<String>,
    /// Replication keeps the replica with the greatest rank. A deletion wins a tie with data.
    #[serde(skip)]
    rank: Option<(Timestamp, bool, Timestamp)>,
}

impl ReplicaStatus {
    pub(super) fn unknown(state: State, why: impl ToString) -> Self {
        Self { state, error: Some(why.to_string()), ..Self::default() }
    }

    fn at(state: State, time: Timestamp) -> Self {
        let rank = Some((time, state == State::Deleted, time));
        Self { state, timestamp: Some(time.to_string()), rank, ..Self::default() }
    }

    fn without_content(status: Status, deleted_at: Option<Timestamp>) -> Self {
        match (status, deleted_at.filter(|time| !time.is_zero())) {
            (Status::NOT_FOUND, Some(time)) => Self::at(State::Deleted, time),
            (Status::NOT_FOUND, None) => Self::default(),
            (Status::INSUFFICIENT_STORAGE, _) => Self::unknown(State::Unmounted, status),
            _ => Self::unknown(State::Error, status),
        }
    }

    pub(super) fn of_object(Reply { status, headers, .. }: &Reply, now: Timestamp) -> Self {
        let updated = headers.parsed::<Timestamp>(header::BACKEND_TIMESTAMP);
        let Some(updated) = updated.filter(|_| status.is_success()) else {
            return Self::without_content(*status, updated);
        };
        let written = headers.parsed(header::DATA_TIMESTAMP).unwrap_or(updated);
        let fragment = headers.parsed(header::EC_FRAG_INDEX);
        let deadline = headers.parsed::<Deadline>(header::DELETE_AT);
        let state = match deadline {
            _ if fragment.is_some()
                && headers.parsed(header::DURABLE_TIMESTAMP) != Some(written) =>
            {
                State::Uncommitted
            }
            Some(deadline) if deadline.has_passed(now) => State::Expired,
            _ => State::Present,
        };
        let etag = headers.text(header::EC_ETAG).or(headers.text(header::ETAG));
        Self {
            meta_timestamp: (updated != written).then(|| updated.to_string()),
            bytes: headers
                .parsed(header::EC_CONTENT_LENGTH)
                .or(headers.parsed(header::CONTENT_LENGTH)),
            etag: etag.map(|etag| etag.trim_matches('"').into()),
            fragment,
            delete_at: deadline.map(Deadline::secs),
            rank: (state != State::Uncommitted).then_some((written, false, updated)),
            ..Self::at(state, written)
        }
    }

    pub(super) fn of_listing(Reply { status, headers, .. }: &Reply) -> Self {
        if headers.text("X-Account-Status") == Some("Deleted") {
            // An account doesn't say when it was deleted, and its deletion wins in replication.
            let rank = Some((Timestamp::from_secs(u64::MAX), true, Timestamp::ZERO));
            return Self { state: State::Deleted, rank, ..Self::default() };
        } else if !status.is_success() {
            return Self::without_content(*status, headers.parsed("X-Backend-Delete-Timestamp"));
        }
        let count = |name| {
            ["Account", "Container"]
                .iter()
                .find_map(|tier| headers.parsed(format!("X-{tier}-{name}")))
                .map(|Total(total)| total)
        };
        Self {
            containers: count("Container-Count"),
            objects: count("Object-Count"),
            bytes: count("Bytes-Used"),
            policy_index: headers.parsed(header::POLICY_INDEX),
            sharding_state: headers.parsed(SHARDING_STATE).map(ShardingState::name),
            ..Self::at(State::Present, headers.parsed("X-Put-Timestamp").unwrap_or_default())
        }
    }

    pub(super) fn details(&self) -> String {
        let details = [
            self.fragment.map(|index| format!("fragment {index}")),
            self.policy_index.map(|index| format!("policy {index}")),
            self.sharding_state.filter(|state| *state != "unsharded").map(str::to_owned),
            self.containers.map(|count| pluralize(count, "container")),
            self.objects.map(|count| pluralize(count, "object")),
            self.bytes.map(|count| pluralize(count, "byte")),
            self.meta_timestamp.as_ref().map(|time| format!("posted {time}")),
            self.delete_at.map(|secs| format!("expires {secs}")),
            self.error.clone(),
        ];
        details.into_iter().flatten().collect::<Vec<_>>().join(", ")
    }

    pub(super) fn has_shards(&self) -> bool {
        let state = self.sharding_state.and_then(|name| name.parse().ok());
        state.is_some_and(ShardingState::lists_ranges)
    }

    fn content(&self) -> impl PartialEq {
        (self.containers, self.objects, self.bytes, &self.etag, self.policy_index)
    }
}

/// What is wrong with each replica, if anything. The primaries come first. `fragments` is how many
/// different ones a coded policy has.
pub(super) fn flaws(
    statuses: &[&ReplicaStatus],
    primaries: usize,
    fragments: Option<u8>,
) -> Vec<Option<&'static str>> {
    let newest = statuses.iter().filter_map(|replica| replica.rank).max();
    let current = || statuses.iter().filter(|replica| replica.rank == newest);
    let agreeing =
        |replica: &ReplicaStatus| current().filter(|it| it.content() == replica.content()).count();
    let flaw = |(position, replica): (usize, &&ReplicaStatus)| {
        let expected_fragment = fragments.map(|count| (position % usize::from(count)) as u8);
        if position >= primaries {
            replica.rank.or(replica.fragment.map(|_| Default::default())).map(|_| "to move")
        } else if replica.error.is_some() {
            Some(UNKNOWN)
        } else if replica.rank != newest {
            Some("behind")
        } else if replica.fragment.is_some() && replica.fragment != expected_fragment {
            Some("misplaced")
        } else {
            (newest.is_some() && 2 * agreeing(replica) <= current().count()).then_some("differs")
        }
    };
    statuses.iter().enumerate().map(flaw).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(state: State, secs: u64) -> ReplicaStatus {
        ReplicaStatus::at(state, Timestamp::from_secs(secs))
    }

    fn flaws_of<const N: usize>(statuses: [ReplicaStatus; N], fragments: Option<u8>) -> String {
        let flaws = flaws(&statuses.each_ref(), 3, fragments).into_iter();
        flaws.map(|flaw| flaw.unwrap_or("ok")).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn the_newest_wins_wherever_it_is_and_a_deletion_wins_a_tie() {
        use State::*;
        let nothing = ReplicaStatus::default;
        let down = || ReplicaStatus::unknown(Unreachable, "refused");
        assert_eq!(
            flaws_of([at(Present, 2), at(Present, 1), nothing(), down()], None),
            "ok behind behind ok"
        );
        assert_eq!(flaws_of([at(Present, 2), at(Deleted, 2), down()], None), "behind ok unknown");
        assert_eq!(
            flaws_of([nothing(), nothing(), nothing(), at(Present, 1)], None),
            "behind behind behind to move"
        );
        assert_eq!(flaws_of([nothing(), nothing(), nothing()], None), "ok ok ok");
    }

    #[test]
    fn counts_must_agree_and_fragments_be_in_their_place() {
        let counting = |objects| ReplicaStatus { objects: Some(objects), ..at(State::Present, 1) };
        assert_eq!(flaws_of([5, 4, 5].map(counting), None), "ok differs ok");
        assert_eq!(flaws_of([3, 4, 5].map(counting), None), "differs differs differs");
        let fragment = |index| ReplicaStatus { fragment: Some(index), ..at(State::Present, 1) };
        assert_eq!(flaws_of([0, 2, 2].map(fragment), Some(3)), "ok misplaced ok");
    }
}
