//! The turns that one pass gives its peers, so that one which stalls holds up no other.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, HashSet};
use std::rc::Rc;

use spinetail_protocol::Endpoint;
use spinetail_ring::RingDevice;
use tokio::sync::Semaphore;

use super::line::Failure;

/// With this many of its devices silent in a row, it is the server that has stalled.
const MAX_SILENT_IN_A_ROW: usize = 3;

pub(super) struct Peers {
    concurrency: usize,
    turns: Semaphore,
    servers: RefCell<HashMap<Endpoint, Rc<Server>>>,
}

struct Server {
    /// Half of all turns.
    turns: Semaphore,
    silent_devices: RefCell<HashSet<u32>>,
    silent_in_a_row: Cell<usize>,
}

impl Peers {
    pub(super) fn new(concurrency: usize) -> Self {
        let concurrency = concurrency.clamp(1, Semaphore::MAX_PERMITS);
        Self { concurrency, turns: Semaphore::new(concurrency), servers: RefCell::default() }
    }

    /// Runs `exchange` when it is `peer`'s turn. One that was silent once is spared the rest of the pass.
    pub(super) async fn in_turn<T>(
        &self,
        peer: &RingDevice,
        exchange: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let server = self.server(&peer.replication_address);
        let _turns = (server.turns.acquire().await, self.turns.acquire().await);
        if server.silent_in_a_row.get() >= MAX_SILENT_IN_A_ROW
            || server.silent_devices.borrow().contains(&peer.id)
        {
            return Err(Failure::Spared);
        }
        let outcome = exchange.await;
        if !matches!(outcome, Err(Failure::Silent(_))) {
            server.silent_in_a_row.set(0);
        } else if server.silent_devices.borrow_mut().insert(peer.id) {
            server.silent_in_a_row.set(server.silent_in_a_row.get() + 1);
        }
        outcome
    }

    fn server(&self, address: &Endpoint) -> Rc<Server> {
        let new = || Server {
            turns: Semaphore::new(self.concurrency.div_ceil(2)),
            silent_devices: RefCell::default(),
            silent_in_a_row: Cell::new(0),
        };
        self.servers.borrow_mut().entry(address.clone()).or_insert_with(|| new().into()).clone()
    }
}
