//! The addresses of the host names in rings, cached so that a core never looks one up.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use spinetail_protocol::Endpoint;
use spinetail_runtime::clock;

const LIFE: Duration = Duration::from_secs(300);

#[derive(Clone)]
struct Entry {
    addresses: Vec<IpAddr>,
    looked_up: Instant,
}

#[derive(Default)]
pub struct HostNames(ArcSwap<HashMap<String, Entry>>);

impl HostNames {
    /// Empty for a name that is in no ring, or has never resolved.
    pub fn addresses(&self, endpoint: &Endpoint) -> Vec<IpAddr> {
        let known = || Some(self.0.load().get(&endpoint.host)?.addresses.clone());
        endpoint.socket_address().map(|it| vec![it.ip()]).or_else(known).unwrap_or_default()
    }

    /// Looks up the names that are new or due, and forgets all but these. This blocks.
    pub(crate) fn refresh<'a>(&self, endpoints: impl Iterator<Item = &'a Endpoint>) {
        let named = endpoints.filter(|endpoint| endpoint.socket_address().is_none());
        let names: HashSet<_> = named.map(|endpoint| endpoint.host.as_str()).collect();
        if self.0.load().keys().any(|name| !names.contains(name.as_str())) {
            self.change(|known| known.retain(|name, _| names.contains(name.as_str())));
        }
        for name in names {
            let is_fresh = |entry: &Entry| clock::instant() - entry.looked_up < LIFE;
            if !self.0.load().get(name).is_some_and(is_fresh) {
                self.look_up(name);
            }
        }
    }

    /// A name that fails keeps the addresses that it had.
    fn look_up(&self, name: &str) {
        let found = (name, 0).to_socket_addrs();
        let found = found.inspect_err(|error| {
            tracing::warn!("can't look up {name}, which is in a ring: {error}")
        });
        let found = found.ok().map(|found| Vec::from_iter(found.map(|address| address.ip())));
        let looked_up = clock::instant();
        self.change(|known| {
            let old = known.remove(name).map(|entry| entry.addresses);
            let addresses = found.clone().or(old).unwrap_or_default();
            known.insert(name.into(), Entry { addresses, looked_up });
        });
    }

    fn change(&self, change: impl Fn(&mut HashMap<String, Entry>)) {
        self.0.rcu(|known| {
            let mut known = HashMap::clone(known);
            change(&mut known);
            Arc::new(known)
        });
    }
}
