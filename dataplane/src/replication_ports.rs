//! Listens on the replication addresses that the rings give this node's devices.
//!
//! Swift needs a second server for a separate replication network. Here the one process takes
//! that address too, and serves the replication verbs on it whatever `replication_server` says.

use std::collections::BTreeSet;
use std::net::{SocketAddr, TcpListener};

use futures::channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use spinetail_runtime::net;

use crate::config::ServerConfig;
use crate::node::Node;

/// The further sockets for one core to accept on.
pub(crate) type Arrivals = UnboundedReceiver<(ServerConfig, TcpListener)>;

pub(crate) struct ReplicationPorts {
    cores: Vec<UnboundedSender<(ServerConfig, TcpListener)>>,
    bound: BTreeSet<SocketAddr>,
    /// Each is tried again and again, but logged once.
    refused: BTreeSet<SocketAddr>,
}

impl ReplicationPorts {
    pub(crate) fn new(cores: usize) -> (Self, Vec<Arrivals>) {
        let (cores, arrivals) = (0..cores).map(|_| unbounded()).unzip();
        (Self { cores, bound: BTreeSet::new(), refused: BTreeSet::new() }, arrivals)
    }

    /// Binds whatever the rings call for now. An address stays bound until the node stops.
    pub(crate) fn follow_rings(&mut self, node: &Node) {
        for server in &node.config.servers {
            for address in unserved_addresses(node, server) {
                if !self.bound.contains(&address) {
                    self.bind(server, address);
                }
            }
        }
    }

    fn bind(&mut self, server: &ServerConfig, bind: SocketAddr) {
        let tier = server.tier.name();
        // Binding waits a moment for a port that is in use, which is too long to repeat often.
        let is_still_taken = self.refused.contains(&bind) && TcpListener::bind(bind).is_err();
        match (!is_still_taken).then(|| net::bind(bind, server.backlog, self.cores.len())) {
            Some(Ok(sockets)) => {
                tracing::info!("serving {tier} replication on {bind}");
                self.bound.insert(bind);
                let server = ServerConfig { bind, replication_server: true, ..server.clone() };
                for (core, socket) in self.cores.iter().zip(sockets) {
                    // A core that has ended is about to stop the node.
                    let _ = core.unbounded_send((server.clone(), socket));
                }
            }
            Some(Err(error)) if self.refused.insert(bind) => tracing::warn!(
                "can't listen on {bind}, this node's {tier} replication address in the ring: \
                 {error}; stop the server that has it, or mend the ring"
            ),
            _ => {}
        }
    }
}

/// The replication addresses of `server`'s devices that its own socket does not cover.
fn unserved_addresses(node: &Node, server: &ServerConfig) -> BTreeSet<SocketAddr> {
    let rings = node.rings_of(server.tier);
    let devices = rings.iter().flat_map(|ring| ring.devices());
    let unserved = devices.filter(|device| {
        node.leads_to(server.bind, &device.address)
            && !node.leads_to(server.bind, &device.replication_address)
    });
    let address = |device: &spinetail_ring::RingDevice| {
        let endpoint = &device.replication_address;
        let host = node.host_names.addresses(endpoint).into_iter().min_by_key(|it| it.is_ipv6());
        Some(SocketAddr::new(host?, endpoint.port))
    };
    unserved.filter_map(address).collect()
}
