//! Devices that have lately timed out or returned bad data. Requests avoid them, so that each costs
//! one wait and not many. Swift calls this error limiting.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use spinetail_protocol::Endpoint;
use spinetail_ring::RingDevice;
use spinetail_runtime::clock;

const SUSPECT_TIME: Duration = Duration::from_secs(30);
/// No caller waits for a write to a suspect, so without this limit such writes would pile up.
const MAX_WRITES_TO_SUSPECT: usize = 32;

/// Counts as one write under way to a device, until it is dropped.
pub(crate) type WritePermit = Rc<()>;

#[derive(Default)]
pub(crate) struct Suspects(RefCell<HashMap<(Endpoint, String), (Instant, WritePermit)>>);

fn key(device: &RingDevice) -> (Endpoint, String) {
    (device.address.clone(), device.name.clone())
}

impl Suspects {
    pub(crate) fn add(&self, device: &RingDevice) {
        let mut suspects = self.0.borrow_mut();
        let now = clock::instant();
        suspects.retain(|_, (until, _)| *until > now);
        suspects.entry(key(device)).or_insert((now, WritePermit::default())).0 = now + SUSPECT_TIME;
    }

    pub(crate) fn clear(&self, device: &RingDevice) {
        if self.contains(device) {
            self.0.borrow_mut().remove(&key(device));
        }
    }

    pub(crate) fn contains(&self, device: &RingDevice) -> bool {
        self.permit(device).is_some()
    }

    /// `None` if the device is a suspect with enough writes under way.
    pub(crate) fn admit(&self, device: &RingDevice) -> Option<WritePermit> {
        let permit = self.permit(device).unwrap_or_default();
        (Rc::strong_count(&permit) <= MAX_WRITES_TO_SUSPECT + 1).then_some(permit)
    }

    fn permit(&self, device: &RingDevice) -> Option<WritePermit> {
        let suspects = Some(self.0.borrow()).filter(|suspects| !suspects.is_empty())?;
        let (until, permit) = suspects.get(&key(device))?;
        (*until > clock::instant()).then(|| permit.clone())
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
