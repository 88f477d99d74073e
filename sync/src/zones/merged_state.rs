//! One account or container in one zone: the merged state of the replicas that answer.

use spinetail_client::Error;
use spinetail_client::internal::{Answers, Replicas};
use spinetail_protocol::call::{Call, History, State};

#[derive(Default)]
pub(super) struct MergedState {
    /// Only the replicas that know the latest retirement. The others still have a retired instance.
    pub states: Vec<State>,
    /// Zero times if no replica has the name.
    pub history: History,
}

impl MergedState {
    pub(super) fn new(states: impl IntoIterator<Item = State>) -> Self {
        let mut states: Vec<_> = states.into_iter().collect();
        let instance = states.iter().map(|it| it.history.instance).max().unwrap_or_default();
        states.retain(|it| it.history.instance == instance);
        let latest =
            states.iter().map(|it| &it.history).max_by_key(|it| (it.put_at, it.deleted_at));
        let mut history = History { verdict: None, ..latest.cloned().unwrap_or_default() };
        for other in states.iter().map(|it| &it.history) {
            history.deleted_at = history.deleted_at.max(other.deleted_at);
            if other.has_successor() {
                history.created_at = history.created_at.min(other.created_at);
            }
            for (name, item) in &other.metadata {
                if history.metadata.get(name).is_none_or(|known| known.1 < item.1) {
                    history.metadata.insert(name.clone(), item.clone());
                }
            }
        }
        Self { states, history }
    }

    /// Sends `call` and merges the states in the replies. It needs a majority, which includes every
    /// write that a client saw succeed.
    pub(super) async fn after(replicas: &Replicas, call: &Call) -> Result<Self, Error> {
        let answers: Answers<Option<State>> = replicas.call(call).await;
        Ok(Self::new(answers.of_majority()?.into_iter().flatten()))
    }

    pub(super) async fn of(replicas: &Replicas) -> Result<Self, Error> {
        Self::after(replicas, &Call::State {}).await
    }

    pub(super) fn exists(&self) -> bool {
        !self.states.is_empty()
    }

    /// As in Swift, a DELETE does not hold against a container that has rows.
    pub(super) fn is_live_container(&self) -> bool {
        let History { put_at, deleted_at, .. } = self.history;
        self.history.has_successor()
            && (put_at >= deleted_at || self.states.iter().any(|it| it.rows > 0))
    }

    /// How far the feed with that name has been copied.
    pub(super) fn cursor(&self, feed: &str) -> u64 {
        self.states.iter().filter_map(|it| it.feeds.get(feed)).copied().max().unwrap_or(0)
    }
}

#[cfg(test)]
pub(super) mod tests {
    use spinetail_protocol::Timestamp;

    use super::*;

    pub(crate) fn state(times: [u64; 3], rows: u64) -> State {
        let [instance, put_at, deleted_at] = times.map(Timestamp::from_secs);
        let history =
            History { instance, created_at: put_at, put_at, deleted_at, ..History::default() };
        State { history, rows, is_deleted: deleted_at > put_at && rows == 0, ..State::default() }
    }

    #[test]
    fn a_replica_that_missed_the_retirement_counts_for_nothing() {
        let merged = MergedState::new([state([0, 1, 0], 9), state([5, 1, 5], 0)]);
        assert_eq!((merged.states.len(), merged.is_live_container()), (1, false));
        let merged =
            MergedState::new([state([0, 1, 0], 9), state([5, 1, 5], 0), state([5, 7, 5], 0)]);
        assert_eq!((merged.history.created_at.secs(), merged.is_live_container()), (7, true));
    }

    #[test]
    fn a_delete_holds_only_against_empty_replicas() {
        assert!(MergedState::new([state([0, 1, 2], 0), state([0, 1, 0], 1)]).is_live_container());
        assert!(!MergedState::new([state([0, 1, 2], 0), state([0, 1, 0], 0)]).is_live_container());
    }
}
