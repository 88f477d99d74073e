//! What a pass has learned about another device, and the errors of requests to it.

use std::cell::Cell;
use std::fmt;
use std::pin::pin;

use spinetail_client::RequestError;
use spinetail_protocol::{NameHash, Status};
use spinetail_ring::RingDevice;
use spinetail_runtime::clock;
use spinetail_runtime::net::NetError;
use spinetail_store::StoreError;

use super::slots::{STALL_TIMEOUT, Slots};

/// Tasks that run at once for one device. A stock receiver gets one, since it would only queue the
/// rest.
pub(super) const TASKS_PER_PEER: usize = 8;
/// Failures in a row after which a peer is left alone until the next pass.
const MAX_FAILURES_IN_A_ROW: u8 = 3;
/// The same for timeouts, in a row or not: a peer may answer one kind of request and hang in
/// another.
const MAX_TIMEOUTS: u8 = 2;

#[derive(Debug, thiserror::Error)]
pub(crate) enum PeerError {
    #[error(transparent)]
    Net(#[from] NetError),
    #[error("it has failed too often in this pass")]
    GivenUp,
    #[error("it answered {0}")]
    Status(Status),
    #[error("it has no room for another session")]
    Busy,
    #[error("it said \"{}\"", .0[..(.0.len().min(300))].escape_ascii())]
    Unexpected(Vec<u8>),
    #[error("it may be this very device; check bind_ip, bind_port and ring_ip against the ring")]
    SameDevice,
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The session was cut, so that the peer would not keep what it had got of this object.
    #[error("object {0} broke off: {1}")]
    Broken(NameHash, String),
}

impl From<RequestError> for PeerError {
    fn from(error: RequestError) -> Self {
        Self::Net(error.source)
    }
}

pub(super) struct Peer {
    pub device: RingDevice,
    session_slots: Slots,
    /// It kept a rebuild waiting, so later ones do without it where they can.
    pub lags: Cell<bool>,
    /// It let a rebuild time out, so later ones ask it only as a last resort.
    pub has_stalled: Cell<bool>,
    takes_parallel_sessions: Cell<bool>,
    failures_in_a_row: Cell<u8>,
    timeouts: Cell<u8>,
    overdue: Cell<usize>,
}

impl Peer {
    pub(super) fn new(device: &RingDevice) -> Self {
        Self {
            device: device.clone(),
            session_slots: Slots::new(1),
            lags: Cell::default(),
            has_stalled: Cell::default(),
            takes_parallel_sessions: Cell::default(),
            failures_in_a_row: Cell::default(),
            timeouts: Cell::default(),
            overdue: Cell::default(),
        }
    }

    /// Notes that the peer takes several sessions at once.
    pub(super) fn allow_parallel_sessions(&self) {
        if !self.takes_parallel_sessions.replace(true) {
            self.session_slots.add(TASKS_PER_PEER - 1);
        }
    }

    pub(super) fn is_given_up(&self) -> bool {
        self.failures_in_a_row.get() >= MAX_FAILURES_IN_A_ROW || self.timeouts.get() >= MAX_TIMEOUTS
    }

    pub(super) fn note_timeout(&self) {
        self.timeouts.update(|timeouts| timeouts.saturating_add(1));
    }

    pub(super) fn is_overdue(&self) -> bool {
        self.overdue.get() > 0
    }

    /// Waits for `answer`. If that stalls, the peer counts as overdue until the answer comes.
    pub(super) async fn track_overdue<F: Future>(&self, answer: F) -> F::Output {
        let mut answer = pin!(answer);
        if let Some(output) = clock::timeout(STALL_TIMEOUT, &mut answer).await {
            return output;
        }
        self.overdue.update(|count| count + 1);
        let output = answer.await;
        self.overdue.update(|count| count - 1);
        output
    }

    /// Waits for a session slot and runs `task`, unless the peer has been given up by then.
    pub(super) async fn run_task<T>(
        &self,
        task: impl AsyncFnOnce() -> Result<T, PeerError>,
    ) -> Result<T, PeerError> {
        let _slot = self.session_slots.take(1).await;
        if self.is_given_up() {
            return Err(PeerError::GivenUp);
        }
        let outcome = Box::pin(task()).await;
        match outcome {
            Err(PeerError::Net(NetError::TimedOut) | PeerError::Busy) => self.note_timeout(),
            Err(PeerError::Net(_)) => {
                self.failures_in_a_row.update(|failures_in_a_row| failures_in_a_row + 1)
            }
            Ok(_) if !self.is_given_up() => self.failures_in_a_row.set(0),
            _ => {}
        }
        outcome
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.device.replication_address, self.device.name.escape_debug())
    }
}

#[cfg(test)]
mod tests {
    use spinetail_runtime::block_on;

    use super::*;

    #[test]
    fn success_makes_up_for_a_hang_up_but_not_for_a_timeout() {
        let is_given_up_after = |errors: [NetError; 3]| {
            let peer = Peer::new(&RingDevice::new(0, "d0", "127.0.0.1:1".parse().unwrap()));
            block_on(async {
                for outcome in errors.into_iter().flat_map(|it| [Err(it.into()), Ok(())]) {
                    let _ = peer.run_task(async || outcome).await;
                }
            });
            peer.is_given_up()
        };
        assert!(!is_given_up_after([NetError::Closed, NetError::Closed, NetError::TimedOut]));
        assert!(is_given_up_after([NetError::TimedOut, NetError::Closed, NetError::TimedOut]));
    }
}
