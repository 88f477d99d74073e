//! Limits the requests of one pass, in all and to each server, so that a server which stalls delays
//! no other.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use spinetail_protocol::Endpoint;
use spinetail_ring::RingDevice;
use tokio::sync::Semaphore;

use super::peer_client::ReplicateError;

/// With this many of its devices silent in a row, it is the server that has stalled.
const MAX_SILENT_IN_A_ROW: usize = 3;

pub(super) struct PeerLimits {
    concurrency: usize,
    slots: Semaphore,
    servers: RefCell<HashMap<Endpoint, Rc<Server>>>,
}

struct Server {
    /// One server may use at most half of all slots.
    slots: Semaphore,
    silent_devices: RefCell<HashSet<u32>>,
    silent_in_a_row: Cell<usize>,
}

impl PeerLimits {
    pub(super) fn new(concurrency: usize) -> Self {
        let concurrency = concurrency.clamp(1, Semaphore::MAX_PERMITS);
        Self { concurrency, slots: Semaphore::new(concurrency), servers: RefCell::default() }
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
        if server.silent_in_a_row.get() >= MAX_SILENT_IN_A_ROW
            || server.silent_devices.borrow().contains(&peer.id)
        {
            return Err(ReplicateError::Skipped);
        }
        let outcome = exchange.await;
        if !matches!(outcome, Err(ReplicateError::NoReply(_))) {
            server.silent_in_a_row.set(0);
        } else if server.silent_devices.borrow_mut().insert(peer.id) {
            server.silent_in_a_row.set(server.silent_in_a_row.get() + 1);
        }
        outcome
    }

    fn server(&self, address: &Endpoint) -> Rc<Server> {
        let new = || Server {
            slots: Semaphore::new(self.concurrency.div_ceil(2)),
            silent_devices: RefCell::default(),
            silent_in_a_row: Cell::new(0),
        };
        self.servers.borrow_mut().entry(address.clone()).or_insert_with(|| new().into()).clone()
    }
}
