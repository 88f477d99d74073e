//! Devices that have lately stalled or given bad data, so that each costs one wait and not many.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use spinetail_protocol::Endpoint;
use spinetail_ring::RingDevice;
use spinetail_runtime::clock;

const SUSPICION: Duration = Duration::from_secs(30);
/// Nobody waits for these, so nothing else bounds them.
const MAX_WRITES_TO_SUSPECT: usize = 32;

/// A place among the writes that are under way to one device, held until it is dropped.
pub(crate) type Ticket = Rc<()>;

#[derive(Default)]
pub(crate) struct Suspects(RefCell<HashMap<(Endpoint, String), (Instant, Ticket)>>);

fn key(device: &RingDevice) -> (Endpoint, String) {
    (device.address.clone(), device.name.clone())
}

impl Suspects {
    pub(crate) fn add(&self, device: &RingDevice) {
        let mut suspects = self.0.borrow_mut();
        let now = clock::instant();
        suspects.retain(|_, (until, _)| *until > now);
        suspects.entry(key(device)).or_insert((now, Ticket::default())).0 = now + SUSPICION;
    }

    pub(crate) fn clear(&self, device: &RingDevice) {
        if self.contains(device) {
            self.0.borrow_mut().remove(&key(device));
        }
    }

    pub(crate) fn contains(&self, device: &RingDevice) -> bool {
        self.ticket(device).is_some()
    }

    /// `None` if the device is a suspect with enough writes under way.
    pub(crate) fn admit(&self, device: &RingDevice) -> Option<Ticket> {
        let ticket = self.ticket(device).unwrap_or_default();
        (Rc::strong_count(&ticket) <= MAX_WRITES_TO_SUSPECT + 1).then_some(ticket)
    }

    fn ticket(&self, device: &RingDevice) -> Option<Ticket> {
        let suspects = Some(self.0.borrow()).filter(|suspects| !suspects.is_empty())?;
        let (until, ticket) = suspects.get(&key(device))?;
        (*until > clock::instant()).then(|| ticket.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_suspect_has_its_writes_bounded() {
        let device = RingDevice::new(0, "d0", "127.0.0.1:1".parse().unwrap());
        let suspects = Suspects::default();
        let admitted = || (0..100).filter_map(|_| suspects.admit(&device)).collect::<Vec<_>>();
        assert_eq!(admitted().len(), 100);
        suspects.add(&device);
        assert_eq!(admitted().len(), MAX_WRITES_TO_SUSPECT);
        suspects.clear(&device);
        assert_eq!(admitted().len(), 100);
    }
}
