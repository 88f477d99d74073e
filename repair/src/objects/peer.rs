//! What a pass has learned about another device, and the ways in which dealing with one can fail.

use std::cell::Cell;
use std::fmt;

use spinetail_client::RequestError;
use spinetail_protocol::{NameHash, Status};
use spinetail_ring::RingDevice;
use spinetail_runtime::net::NetError;
use spinetail_store::StoreError;

use super::Slots;

/// Errands at once to one device. A stock receiver gets one, as it would only queue the rest.
pub(super) const LANE_WIDTH: usize = 8;
/// Failures in a row after which a peer is left alone until the next pass.
const MAX_STRIKES: u8 = 3;

#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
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
    pub turns: Slots,
    /// It kept a rebuild waiting, so later ones do without it where they can.
    pub lags: Cell<bool>,
    is_wide: Cell<bool>,
    strikes: Cell<u8>,
}

impl Peer {
    pub(super) fn new(device: &RingDevice) -> Self {
        Self {
            device: device.clone(),
            turns: Slots::new(1),
            lags: Cell::default(),
            is_wide: Cell::default(),
            strikes: Cell::default(),
        }
    }

    /// Notes that the peer takes several sessions at once.
    pub(super) fn widen(&self) {
        if !self.is_wide.replace(true) {
            self.turns.widen(LANE_WIDTH - 1);
        }
    }

    pub(super) fn is_given_up(&self) -> bool {
        self.strikes.get() >= MAX_STRIKES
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
            Err(Fault::Net(_) | Fault::Busy) => self.strikes.update(|strikes| strikes + 1),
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
