//! The faults that can take a write from a server that acknowledged it, and which writes each affects.

use std::collections::BTreeMap;

use spinetail_protocol::Timestamp;

/// The writes that a fault may have touched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum AffectedWrites {
    Until(Timestamp),
    All,
}

impl AffectedWrites {
    fn covers(self, written: Timestamp) -> bool {
        self >= Self::Until(written)
    }
}

#[derive(Debug, Default)]
pub(crate) struct DataLossFaults {
    /// The one host that has lost data.
    damaged: Option<(usize, AffectedWrites)>,
    /// The hosts that have changed their position in the rings.
    moved: BTreeMap<usize, AffectedWrites>,
}

impl DataLossFaults {
    pub(crate) fn wipe(&mut self, host: usize, now: Timestamp) {
        self.damaged = self.damaged.max(Some((host, AffectedWrites::Until(now))));
    }

    /// A flipped bit can lie unnoticed, and then take later writes into quarantine with it.
    pub(crate) fn flip_bits(&mut self, host: usize) {
        self.damaged = Some((host, AffectedWrites::All));
    }

    pub(crate) fn swap_in_rings(&mut self, hosts: [usize; 2]) {
        self.moved.extend(hosts.map(|host| (host, AffectedWrites::All)));
    }

    /// Every host has the latest rings, and holds what they say.
    pub(crate) fn settle_moves(&mut self, now: Timestamp) {
        self.moved
            .values_mut()
            .for_each(|affected| *affected = AffectedWrites::Until(now).min(*affected));
    }

    pub(crate) fn is_damaged(&self) -> bool {
        self.damaged.is_some()
    }

    pub(crate) fn is_rebalanced(&self) -> bool {
        !self.moved.is_empty()
    }

    /// The host that may have lost what was written at `written`.
    pub(crate) fn damaged_host(&self, written: Timestamp) -> Option<usize> {
        self.damaged.filter(|(_, affected)| affected.covers(written)).map(|(host, _)| host)
    }

    /// Whether `host` has kept both its data and its ring position since `written`.
    pub(crate) fn is_intact(&self, host: usize, written: Timestamp) -> bool {
        self.damaged_host(written) != Some(host)
            && !self.moved.get(&host).is_some_and(|affected| affected.covers(written))
    }
}

mod tests {
    use super::*;

    #[test]
    fn a_fault_affects_only_its_hosts_and_its_time() {
        let mut data_loss = DataLossFaults::default();
        let at = Timestamp::from_secs;
        let intact =
            |it: &DataLossFaults, secs| [1, 2, 3, 4].map(|host| it.is_intact(host, at(secs)));
        data_loss.wipe(1, at(10));
        data_loss.swap_in_rings([2, 3]);
        assert_eq!(intact(&data_loss, 10), [false, false, false, true]);
        assert_eq!(intact(&data_loss, 30), [true, false, false, true]);
        data_loss.settle_moves(at(20));
        data_loss.flip_bits(1);
        data_loss.wipe(1, at(25));
        assert_eq!(intact(&data_loss, 30), [false, true, true, true]);
    }
}
