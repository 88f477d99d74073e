//! The node's listening sockets.
//!
//! The main thread owns the sockets and gives the cores copies. So the cores can stop accepting
//! while the kernel goes on queueing connections, for later or for the next process.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::mpsc::{SyncSender, sync_channel};

use anyhow::anyhow;
use futures::FutureExt;
use futures::channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use socket2::SockRef;
use spinetail_protocol::constraints::Tier;
use spinetail_runtime::{Sender, net, oneshot};

use crate::config::ServerConfig;
use crate::server::Stop;
use crate::state::Node;
use crate::state::addresses::{Reason, Role, wanted};
use crate::telemetry::text::pluralize;

pub(crate) enum CoreCommand {
    /// Accept connections until the stop.
    Accept(Box<ServerConfig>, TcpListener, Stop),
    /// Close connections as their requests end, and say whether all did so within a moment.
    Drain(SyncSender<bool>),
}

/// One core's commands. The stream ends when the node is to stop.
pub(crate) type CoreCommands = UnboundedReceiver<CoreCommand>;

struct Port {
    role: Role,
    sockets: Vec<TcpListener>,
    /// The cores accept for as long as this is held.
    accepting: Option<Sender<()>>,
}

pub(crate) struct Ports {
    cores: Vec<UnboundedSender<CoreCommand>>,
    open: BTreeMap<SocketAddr, Port>,
    /// Addresses that could not be bound. Each is retried, but logged only once.
    refused: BTreeSet<SocketAddr>,
}

impl Ports {
    /// Takes the node's addresses, through `inherited` sockets where there are any. New ones
    /// refuse connections until [`Self::accept`].
    pub(crate) fn reserve(
        node: &Node,
        cores: usize,
        inherited: Vec<TcpListener>,
    ) -> anyhow::Result<(Self, Vec<CoreCommands>)> {
        let (senders, commands) = (0..cores).map(|_| unbounded()).unzip();
        let mut ports = Self { cores: senders, open: BTreeMap::new(), refused: BTreeSet::new() };
        let wanted = wanted(node);
        for socket in inherited {
            if let Some((&address, &role)) = wanted.get_key_value(&socket.local_addr()?) {
                let port = Port { role, sockets: Vec::new(), accepting: None };
                ports.open.entry(address).or_insert(port).sockets.push(socket);
            }
        }
        for (address, role @ Role { tier, reason }) in wanted {
            match ports.take(address, role) {
                Err(error) if matches!(reason, Reason::Configured | Reason::SecondFile) => {
                    return Err(unusable(address, tier, &error));
                }
                Err(error) => ports.log_refusal(address, tier, &error),
                Ok(()) => {}
            }
        }
        Ok((ports, commands))
    }

    fn take(&mut self, address: SocketAddr, role: Role) -> io::Result<()> {
        match self.open.get_mut(&address) {
            Some(port) if port.role == role => {}
            Some(port) => {
                port.role = role;
                port.accepting = None;
            }
            None => {
                let sockets = net::reserve(address, self.cores.len())?;
                self.open.insert(address, Port { role, sockets, accepting: None });
                self.refused.remove(&address);
            }
        }
        Ok(())
    }

    fn log_refusal(&mut self, address: SocketAddr, tier: Tier, error: &io::Error) {
        if self.refused.insert(address) {
            tracing::error!(
                "can't listen on {address}, which the {} ring gives this node: {error}; stop the \
                 server that has it, or mend the ring",
                tier.name()
            );
        }
    }

    /// Opens and closes ports as the rings now call for. [`Self::accept`] must follow.
    pub(crate) fn follow_rings(&mut self, node: &Node) {
        let wanted = wanted(node);
        self.refused.retain(|address| wanted.contains_key(address));
        for (address, _) in self.open.iter().filter(|(it, _)| !wanted.contains_key(it)) {
            tracing::info!("closing {address}, which has left the rings");
        }
        self.open.retain(|address, _| wanted.contains_key(address));
        for (address, role) in wanted {
            let is_new = !self.open.contains_key(&address);
            match self.take(address, role) {
                Ok(()) if is_new => announce(address, role, self.cores.len()),
                Ok(()) => {}
                Err(error) => self.log_refusal(address, role.tier, &error),
            }
        }
    }

    pub(crate) fn announce(&self) {
        for (&address, port) in &self.open {
            announce(address, port.role, self.cores.len());
        }
    }

    /// Has the cores accept, under the present settings, wherever they don't yet.
    pub(crate) fn accept(&mut self, node: &Node) -> anyhow::Result<()> {
        let idle = self.open.iter_mut().filter(|(_, port)| port.accepting.is_none());
        let outcomes = idle.filter_map(|(&bind, port)| {
            let Role { tier, reason } = port.role;
            let mut server = ServerConfig { bind, ..node.config().server(tier)?.clone() };
            server.replication_server |= matches!(reason, Reason::SecondFile | Reason::Replication);
            Some(
                port.share_with_cores(&server, &self.cores)
                    .map_err(|error| unusable(bind, tier, &error)),
            )
        });
        // One port's failure must not keep the others shut.
        outcomes.collect::<Vec<_>>().into_iter().collect()
    }

    /// From now until [`Self::accept`], connections queue.
    pub(crate) fn pause(&mut self) {
        self.open.values_mut().for_each(|port| port.accepting = None);
    }

    /// Pauses, and tells whether every core then finished its requests.
    pub(crate) fn drain(&mut self) -> bool {
        self.pause();
        let (answer, replies) = sync_channel(self.cores.len());
        for core in &self.cores {
            // A core that has ended is about to stop the node.
            let _ = core.unbounded_send(CoreCommand::Drain(answer.clone()));
        }
        drop(answer);
        replies.iter().filter(|&is_idle| !is_idle).count() == 0
    }

    pub(crate) fn sockets(&self) -> impl Iterator<Item = &TcpListener> {
        self.open.values().flat_map(|port| &port.sockets)
    }

    /// Ends the cores' streams of commands, and keeps the ports open.
    pub(crate) fn into_sockets(self) -> Vec<TcpListener> {
        self.open.into_values().flat_map(|port| port.sockets).collect()
    }
}

impl Port {
    /// There may be more or fewer inherited sockets than cores. Every socket gets a core, and
    /// every core a socket.
    fn share_with_cores(
        &mut self,
        server: &ServerConfig,
        cores: &[UnboundedSender<CoreCommand>],
    ) -> io::Result<()> {
        let (accepting, stop) = oneshot();
        let stop = stop.shared();
        let pairs = self.sockets.len().max(cores.len());
        for (socket, core) in self.sockets.iter().cycle().zip(cores.iter().cycle()).take(pairs) {
            SockRef::from(socket).listen(server.backlog)?;
            let command =
                CoreCommand::Accept(Box::new(server.clone()), socket.try_clone()?, stop.clone());
            // A core that has ended is about to stop the node.
            let _ = core.unbounded_send(command);
        }
        self.accepting = Some(accepting);
        Ok(())
    }
}

fn unusable(address: SocketAddr, tier: Tier, error: &io::Error) -> anyhow::Error {
    let advice = match error.kind() {
        io::ErrorKind::AddrInUse => "stop the server that has it, or change bind_port",
        io::ErrorKind::PermissionDenied => "start as root, or choose a bind_port above 1023",
        _ => "check bind_ip and bind_port",
    };
    anyhow!("the {} server can't listen on {address}: {error}; {advice}", tier.name())
}

fn announce(address: SocketAddr, role: Role, cores: usize) {
    let tier = role.tier.name();
    match role.reason {
        Reason::SecondFile | Reason::Replication => {
            tracing::info!("serving {tier} replication on {address}")
        }
        _ => {
            tracing::info!("serving {tier}s on {address} with {}", pluralize(cores as u64, "core"))
        }
    }
}
