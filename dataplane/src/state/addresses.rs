//! The addresses that a node should listen on: those of its files, and those that the rings call
//! for.
//!
//! Swift needs a second server for a separate replication network. Here the one process takes
//! that address too, from that server's file or else from the rings, and serves the replication
//! verbs on it whatever the main file's `replication_server` says.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use spinetail_protocol::constraints::Tier;

use super::node::Node;
use crate::config::covers;

/// Why an address is listened on.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reason {
    /// It is `bind_ip` and `bind_port`.
    Configured,
    /// A second file, which is for a replication server, names it.
    SecondFile,
    /// A device has that port, under `servers_per_port`.
    RingPort,
    Replication,
}

/// Which server listens on an address, and why.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Role {
    pub tier: Tier,
    pub reason: Reason,
}

/// Where `tier`'s server would listen now.
pub fn wanted_addresses(node: &Node, tier: Tier) -> Vec<SocketAddr> {
    wanted(node).into_iter().filter(|(_, role)| role.tier == tier).map(|(at, _)| at).collect()
}

pub(crate) fn wanted(node: &Node) -> BTreeMap<SocketAddr, Role> {
    let servers = &node.config().servers;
    let configured = servers.iter().filter(|server| server.ring_ports_of.is_none());
    let mut wanted: BTreeMap<_, _> = configured
        .map(|server| (server.bind, Role { tier: server.tier, reason: Reason::Configured }))
        .collect();
    for server in servers {
        let rings = node.rings_of(server.tier);
        let devices = rings.iter().flat_map(|ring| ring.devices());
        let own: Vec<_> = devices.filter(|it| node.is_own(server.tier, &it.address)).collect();
        let mut binds = BTreeSet::new();
        if server.ring_ports_of.is_some() {
            binds.extend(own.iter().map(|it| SocketAddr::new(server.bind.ip(), it.address.port)));
        } else {
            binds.insert(server.bind);
        }
        for &bind in &binds {
            wanted.entry(bind).or_insert(Role { tier: server.tier, reason: Reason::RingPort });
        }
        for second in &server.second_addresses {
            let overlaps = |&bind: &_| covers(bind, second.bind) || covers(second.bind, bind);
            if !binds.iter().any(overlaps) {
                let reason =
                    if second.replication_server { Reason::SecondFile } else { Reason::Configured };
                binds.insert(second.bind);
                wanted.insert(second.bind, Role { tier: server.tier, reason });
            }
        }
        for endpoint in own.iter().map(|device| &device.replication_address) {
            let is_served = binds.iter().any(|&bind| node.leads_to(bind, endpoint));
            let host =
                node.host_names.addresses(endpoint).into_iter().min_by_key(|it| it.is_ipv6());
            if let Some(host) = host.filter(|_| !is_served) {
                // Behind a translated `ring_ip`, the ring's host is none of ours.
                let host = if Some(host) == server.ring_ports_of { server.bind.ip() } else { host };
                let role = Role { tier: server.tier, reason: Reason::Replication };
                wanted.entry(SocketAddr::new(host, endpoint.port)).or_insert(role);
            }
        }
    }
    wanted
}
