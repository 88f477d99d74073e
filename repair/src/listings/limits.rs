//! Limits the requests of one pass, in all and to each server, so that a server which stalls delays
//! no other.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use spinetail_protocol::Endpoint;
use spinetail_ring::RingDevice;
use spinetail_runtime::clock::Throttle;
use tokio::sync::Semaphore;

use super::options::ListingOptions;
use super::peer_client::ReplicateError;

/// With this many of its devices silent in a row, it is the server that has stalled.
const MAX_SILENT_IN_A_ROW: usize = 3;

/// All of a node's devices share these, whichever cores they are on.
pub struct ListingLimits {
    /// Charged for each listing.
    pub(super) throttle: Throttle,
    concurrency: usize,
    slots: Semaphore,
    servers: Mutex<HashMap<Endpoint, Arc<Server>>>,
}

struct Server {
    /// One server may use at most half of all slots.
    slots: Semaphore,
    silence: Mutex<Silence>,
}

/// Which of a server's devices have failed to answer.
#[derive(Default)]
struct Silence {
    devices: HashSet<u32>,
    in_a_row: usize,
}

impl Silence {
    fn covers(&self, peer: &RingDevice) -> bool {
        self.in_a_row >= MAX_SILENT_IN_A_ROW || self.devices.contains(&peer.id)
    }
}

impl ListingLimits {
    pub fn new(options: &ListingOptions) -> Self {
        let concurrency = options.concurrency.clamp(1, Semaphore::MAX_PERMITS);
        let throttle = Throttle::new(options.databases_per_second);
        Self {
            throttle,
            concurrency,
            slots: Semaphore::new(concurrency),
            servers: Mutex::default(),
        }
    }

    /// Has the peers that were skipped tried again.
    pub fn forget_silent_peers(&self) {
        self.servers.lock().values().for_each(|server| *server.silence.lock() = Silence::default());
    }

    /// Waits for a slot and runs `exchange`. A device that failed to answer once is skipped for the
    /// rest of the pass.
    pub(super) async fn run<T>(
        &self,
        peer: &RingDevice,
        exchange: impl Future<Output = Result<T, ReplicateError>>,
    ) -> Result<T, ReplicateError> {
        let server = self.server(&peer.replication_address);
        let _server_slot = server.slots.acquire().await;
        let _slot = self.slots.acquire().await;
        if server.silence.lock().covers(peer) {
            return Err(ReplicateError::Skipped);
        }
        let outcome = exchange.await;
        let mut silence = server.silence.lock();
        if !matches!(outcome, Err(ReplicateError::NoReply(_))) {
            silence.in_a_row = 0;
        } else if silence.devices.insert(peer.id) {
            silence.in_a_row += 1;
        }
        outcome
    }

    fn server(&self, address: &Endpoint) -> Arc<Server> {
        let new = || Server {
            slots: Semaphore::new(self.concurrency.div_ceil(2)),
            silence: Mutex::default(),
        };
        self.servers.lock().entry(address.clone()).or_insert_with(|| new().into()).clone()
    }
}
