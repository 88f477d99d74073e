//! Whether an address that a request names is in a ring.
//!
//! Requests say where their updates are to go. Unchecked, anyone who can send one could have this
//! node connect to any host that it can reach.

use std::cell::RefCell;
use std::collections::HashSet;
use std::sync::{Arc, Weak};

use spinetail_protocol::Endpoint;
use spinetail_ring::{Ring, RingId, Rings};

/// One core's cache of the addresses in one ring.
pub(crate) struct RingMembers {
    id: RingId,
    known: RefCell<(Weak<Ring>, HashSet<Endpoint>)>,
}

impl RingMembers {
    pub(crate) fn new(id: RingId) -> Self {
        Self { id, known: RefCell::default() }
    }

    /// The error says why no update may go there.
    pub(crate) fn check(&self, rings: &Rings, endpoint: &Endpoint) -> Result<(), String> {
        let (source, members) = &mut *self.known.borrow_mut();
        if !rings.is_current(self.id, source) {
            let ring = rings.ring(self.id).map_err(|error| error.to_string())?;
            let addresses = ring.devices().flat_map(|it| [&it.address, &it.replication_address]);
            *source = Arc::downgrade(&ring);
            *members = addresses.cloned().collect();
        }
        if members.contains(endpoint) {
            Ok(())
        } else {
            Err(format!("{endpoint} is not in {}", self.id.file_name()))
        }
    }
}
