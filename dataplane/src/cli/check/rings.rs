//! The rings, against this node's addresses, its mounts, `allow_from` and `sync_method`.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use spinetail::config::ServerConfig;
use spinetail::state::Node;
use spinetail::state::addresses::wanted_addresses;
use spinetail_protocol::constraints::Tier;
use spinetail_ring::{EngineKind, RingId};
use spinetail_runtime::net;

use super::report::Report;

pub(super) fn examine(node: &Node, report: &mut Report) {
    // Every server needs its own rings, and those of the tiers that it reports to.
    let highest = node.config().servers.iter().map(|server| server.tier).max();
    for id in
        Tier::ALL.into_iter().filter(|&it| Some(it) <= highest).flat_map(|it| node.ring_ids(it))
    {
        report.ok_or_problem(node.rings.ring(id).map(|ring| {
            let devices = ring.devices().count();
            let replicas = ring.replica_count();
            format!("{} has {replicas} replicas on {devices} devices", id.file_name())
        }));
    }
    for server in &node.config().servers {
        addresses(node, server, report);
        own_devices(node, server, report);
    }
    allow_from(node, report);
    node.config().server(Tier::Object).inspect(|server| sync_method(node, server, report));
}

fn addresses(node: &Node, server: &ServerConfig, report: &mut Report) {
    let tier = server.tier.name();
    for address in wanted_addresses(node, server.tier) {
        // It is not listened on, so no connection goes astray.
        match net::reserve(address, 0) {
            Err(error) if error.kind() == ErrorKind::AddrInUse => report.warn(format_args!(
                "{address} is in use; unless by this node, stop that server first"
            )),
            // A low port is refused to the node's user, but the node binds it before it is that user.
            Err(error) if error.kind() != ErrorKind::PermissionDenied => report.problem(format_args!(
                "the {tier} server can't listen on {address}: {error}; check bind_ip, and the ring"
            )),
            _ => report.ok(format_args!("the {tier} server's address {address} is on this host")),
        }
    }
}

fn own_devices(node: &Node, server: &ServerConfig, report: &mut Report) {
    let tier = server.tier.name();
    let rings = node.rings_of(server.tier);
    let devices = || rings.iter().flat_map(|ring| ring.devices());
    let (mounted, missing) = node.ring_devices(server);
    if rings.is_empty() {
        return;
    } else if mounted.is_empty() && missing.is_empty() {
        let example = devices().next().map(|it| format!(" (its first is at {})", it.address));
        return report.problem(format_args!(
            "no {tier} ring has a device at {}{}; check bind_ip and bind_port, or add this node \
             with swift-ring-builder",
            server.bind,
            example.unwrap_or_default()
        ));
    }
    if !mounted.is_empty() {
        report.ok(format_args!("this node's {tier} devices are mounted: {}", mounted.join(", ")));
    }
    for name in missing {
        report.problem(format_args!(
            "{:?} is in a ring for {tier}s, but is not mounted; mount it, or take it out of the ring",
            server.devices.join(name)
        ));
    }
}

fn allow_from(node: &Node, report: &mut Report) {
    let Some(networks) = &node.config().allow_from else {
        if node.config().servers.iter().any(|server| !server.bind.ip().is_loopback()) {
            report.warn(
                "anyone who can reach these ports can read and delete everything; set allow_from \
                 in [spinetail]",
            );
        }
        return;
    };
    let rings: Vec<_> = Tier::ALL.into_iter().flat_map(|tier| node.rings_of(tier)).collect();
    let devices = rings.iter().flat_map(|ring| ring.devices());
    let endpoints = devices.flat_map(|device| [&device.address, &device.replication_address]);
    let is_shut_out = |endpoint: &&_| {
        let addresses = node.host_names.addresses(endpoint);
        !addresses.is_empty() && !addresses.into_iter().any(|address| networks.contains(address))
    };
    let hosts: BTreeSet<_> = endpoints.filter(is_shut_out).map(|it| it.host.as_str()).collect();
    report.ok_or_problem(match hosts.first() {
        None => Ok("allow_from has every host in the rings; it needs the proxies too"),
        Some(host) => Err(format!(
            "allow_from shuts out {} of the rings' hosts, such as {host}; add their networks",
            hosts.len()
        )),
    });
}

/// spinetail itself always sends by ssync. But stock peers are likely to have a file like this one.
fn sync_method(node: &Node, server: &ServerConfig, report: &mut Report) {
    const ADVICE: &str = "set `sync_method = ssync` in [object-replicator] on every node";
    if server.replication.is_ssync_chosen {
        return report.ok("sync_method is ssync");
    }
    let has_peers = |index| {
        let ring = node.rings.ring(RingId::Object(index));
        ring.is_ok_and(|ring| ring.devices().any(|it| !node.has_device(Tier::Object, it)))
    };
    let policies = node.swift().policies.iter();
    let shared: Vec<_> = policies.filter(|it| it.coding.is_none() && has_peers(it.index)).collect();
    match shared.iter().find(|policy| policy.engine == EngineKind::Packed) {
        Some(policy) => report.problem(format_args!(
            "sync_method is rsync, whose files the packed policy {} would never see; {ADVICE}",
            policy.name
        )),
        None if shared.is_empty() => {
            report.ok("sync_method is rsync, but no other node replicates here")
        }
        None => report.warn(format_args!(
            "sync_method is rsync, so stock peers would write to these disks unseen; {ADVICE}"
        )),
    }
}
