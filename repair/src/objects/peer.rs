//! What a pass has learned about another device, and the ways in which dealing with one can fail.

use std::cell::Cell;
use std::fmt;
use std::pin::pin;

use spinetail_client::RequestError;
use spinetail_protocol::{NameHash, Status};
use spinetail_ring::RingDevice;
use spinetail_runtime::clock;
use spinetail_runtime::net::NetError;
use spinetail_store::StoreError;

use super::slots::{LAPSE, Slots};

/// Errands at once to one device. A stock receiver gets one, as it would only queue the rest.
pub(super) const LANE_WIDTH: usize = 8;
/// Failures in a row after which a peer is left alone until the next pass.
const MAX_STRIKES: u8 = 3;
/// The same for timeouts, in a row or not: a peer may answer one kind of request and hang in another.
const MAX_TIMEOUTS: u8 = 2;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error(transparent)]
    Net(#[from] NetError),
    #[error("it has failed too often in this pass")]
    GivenUp,
    #[error("it answered {0}")]
    Status(Status),
    #[error("it has no room for another session")]
    Busy,
    #[error("it said \"{}\"", .0[..(.0.len().min(300))].escape_ascii())]
    Said(Vec<u8>),
    #[error("it may be this very device; check bind_ip, bind_port and ring_ip against the ring")]
    Oneself,
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The session was cut, so that the peer would not keep what it had got of this object.
    #[error("object {0} broke off: {1}")]
    Broken(NameHash, String),
}

impl From<RequestError> for Fault {
    fn from(error: RequestError) -> Self {
        Self::Net(error.source)
    }
}

pub(super) struct Peer {
    pub device: RingDevice,
    turns: Slots,
    /// It kept a rebuild waiting, so later ones do without it where they can.
    pub lags: Cell<bool>,
    /// It let a rebuild time out, so later ones ask it only as a last resort.
    pub has_stalled: Cell<bool>,
    is_wide: Cell<bool>,
    strikes: Cell<u8>,
    timeouts: Cell<u8>,
    overdue: Cell<usize>,
}

impl Peer {
    pub(super) fn new(device: &RingDevice) -> Self {
        Self {
            device: device.clone(),
            turns: Slots::new(1),
            lags: Cell::default(),
            has_stalled: Cell::default(),
            is_wide: Cell::default(),
            strikes: Cell::default(),
            timeouts: Cell::default(),
            overdue: Cell::default(),
        }
    }

    /// Notes that the peer takes several sessions at once.
    pub(super) fn widen(&self) {
        if !self.is_wide.replace(true) {
            self.turns.widen(LANE_WIDTH - 1);
        }
    }

    pub(super) fn is_given_up(&self) -> bool {
        self.strikes.get() >= MAX_STRIKES || self.timeouts.get() >= MAX_TIMEOUTS
    }

    pub(super) fn note_timeout(&self) {
        self.timeouts.update(|timeouts| timeouts.saturating_add(1));
    }

    pub(super) fn is_overdue(&self) -> bool {
        self.overdue.get() > 0
    }

    /// Waits for `answer`. If that takes long, the peer is overdue until it comes.
    pub(super) async fn owing<F: Future>(&self, answer: F) -> F::Output {
        let mut answer = pin!(answer);
        if let Some(output) = clock::timeout(LAPSE, &mut answer).await {
            return output;
        }
        self.overdue.update(|count| count + 1);
        let output = answer.await;
        self.overdue.update(|count| count - 1);
        output
    }

    /// Runs `errand` in its turn, unless the peer has been given up by then.
    pub(super) async fn visit<T>(
        &self,
        errand: impl AsyncFnOnce() -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        let _turn = self.turns.take(1).await;
        if self.is_given_up() {
            return Err(Fault::GivenUp);
        }
        let outcome = Box::pin(errand()).await;
        match outcome {
            Err(Fault::Net(NetError::TimedOut) | Fault::Busy) => self.note_timeout(),
            Err(Fault::Net(_)) => self.strikes.update(|strikes| strikes + 1),
            Ok(_) if !self.is_given_up() => self.strikes.set(0),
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
                    let _ = peer.visit(async || outcome).await;
                }
            });
            peer.is_given_up()
        };
        assert!(!is_given_up_after([NetError::Closed, NetError::Closed, NetError::TimedOut]));
        assert!(is_given_up_after([NetError::TimedOut, NetError::Closed, NetError::TimedOut]));
    }
}
