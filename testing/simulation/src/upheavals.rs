//! The faults that can take a write from a server that acknowledged it, and how far each reaches.

use std::collections::BTreeMap;

use spinetail_protocol::Timestamp;

/// The writes that a fault may have touched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    Until(Timestamp),
    All,
}

impl Reach {
    fn covers(self, written: Timestamp) -> bool {
        self >= Self::Until(written)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Upheavals {
    /// The one host that has lost data.
    damaged: Option<(usize, Reach)>,
    /// The hosts that have changed their place in the rings.
    moved: BTreeMap<usize, Reach>,
}

impl Upheavals {
    pub(crate) fn wipe(&mut self, host: usize, now: Timestamp) {
        self.damaged = self.damaged.max(Some((host, Reach::Until(now))));
    }

    /// A flipped bit can lie unnoticed, and then take later writes into quarantine with it.
    pub(crate) fn flip_bits(&mut self, host: usize) {
        self.damaged = Some((host, Reach::All));
    }

    pub(crate) fn trade_places(&mut self, hosts: [usize; 2]) {
        self.moved.extend(hosts.map(|host| (host, Reach::All)));
    }

    /// Every host has the latest rings, and holds what they say.
    pub(crate) fn settle_moves(&mut self, now: Timestamp) {
        self.moved.values_mut().for_each(|reach| *reach = Reach::Until(now).min(*reach));
    }

    pub(crate) fn is_damaged(&self) -> bool {
        self.damaged.is_some()
    }

    pub(crate) fn is_rebalanced(&self) -> bool {
        !self.moved.is_empty()
    }

    /// The host that may have lost what was written at `written`.
    pub(crate) fn loser(&self, written: Timestamp) -> Option<usize> {
        self.damaged.filter(|(_, reach)| reach.covers(written)).map(|(host, _)| host)
    }

    /// Whether `host` has kept both its data and its place since `written`.
    pub(crate) fn spare(&self, host: usize, written: Timestamp) -> bool {
        self.loser(written) != Some(host)
            && !self.moved.get(&host).is_some_and(|reach| reach.covers(written))
    }
}

mod tests {
    use super::*;

    #[test]
    fn a_fault_reaches_only_its_hosts_and_its_time() {
        let mut upheavals = Upheavals::default();
        let at = Timestamp::from_secs;
        let spared = |it: &Upheavals, secs| [1, 2, 3, 4].map(|host| it.spare(host, at(secs)));
        upheavals.wipe(1, at(10));
        upheavals.trade_places([2, 3]);
        assert_eq!(spared(&upheavals, 10), [false, false, false, true]);
        assert_eq!(spared(&upheavals, 30), [true, false, false, true]);
        upheavals.settle_moves(at(20));
        upheavals.flip_bits(1);
        upheavals.wipe(1, at(25));
        assert_eq!(spared(&upheavals, 30), [false, true, true, true]);
    }
}
