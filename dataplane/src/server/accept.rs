//! Gives each new connection a task.

use std::net::TcpListener;
use std::pin::pin;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::{Either, Shared, select};
use spinetail_protocol::Status;
use spinetail_runtime::memory::{self, Kind};
use spinetail_runtime::net::{Connection, Listener};
use spinetail_runtime::{Receiver, clock, spawn};

use super::connection::{refuse, serve_connection};
use crate::config::ServerConfig;
use crate::state::Core;

/// After an error such as running out of descriptors, which would otherwise repeat at once.
const ERROR_PAUSE: Duration = Duration::from_millis(50);
/// A connection's input buffer and its task.
const CONNECTION_BYTES: usize = 16 << 10;
/// Between two log lines about peers outside `allow_from`.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// Completes when a socket is no longer to be accepted on.
pub(crate) type Stop = Shared<Receiver<()>>;

/// Counts a connection from its accept, before its task first runs, until this is dropped.
struct CountedConnection(Rc<Core>);

impl CountedConnection {
    fn new(core: &Rc<Core>) -> Self {
        core.load.connections.increment();
        Self(core.clone())
    }
}

impl Drop for CountedConnection {
    fn drop(&mut self) {
        self.0.load.connections.decrement();
    }
}

/// Returns after `stop`, once the connections that had arrived by then are being served.
pub(crate) async fn accept(
    core: &Rc<Core>,
    server: ServerConfig,
    socket: TcpListener,
    max_connections: usize,
    stop: Stop,
) {
    let mut listener = match Listener::new(socket) {
        Ok(listener) => listener,
        Err(error) => return tracing::error!("can't watch {}: {error}", server.bind),
    };
    let server = Rc::new(server);
    let mut stop = stop.fuse();
    let mut last_warning = None;
    loop {
        let accepted = match select(&mut stop, pin!(listener.accept(server.client_timeout))).await {
            Either::Left(_) => None,
            Either::Right((accepted, _)) => Some(accepted),
        };
        match accepted {
            None => listener.stop(),
            Some(None) => return,
            Some(Some(Ok(connection))) if !is_allowed(core, &connection, &mut last_warning) => {}
            Some(Some(Ok(connection))) if core.load.connections.get() >= max_connections => {
                spawn(refuse(
                    connection,
                    Status::UNAVAILABLE.because("Too many connections"),
                    ERROR_PAUSE,
                ));
            }
            Some(Some(Ok(connection))) => {
                // Meanwhile further connections wait in the kernel, where they cost us nothing.
                let reservation = match memory::reserve(Kind::Essential, CONNECTION_BYTES).await {
                    Ok(reservation) => reservation,
                    Err(error) => {
                        spawn(refuse(connection, error.into(), ERROR_PAUSE));
                        continue;
                    }
                };
                let counted = CountedConnection::new(core);
                let server = server.clone();
                spawn(async move {
                    let counted = counted;
                    let _reservation = reservation;
                    serve_connection(&counted.0, &server, connection).await;
                });
            }
            Some(Some(Err(error))) => {
                tracing::warn!("can't accept a connection on {}: {error}", server.bind);
                clock::sleep(ERROR_PAUSE).await;
            }
        }
    }
}

fn is_allowed(core: &Core, connection: &Connection, last_warning: &mut Option<Instant>) -> bool {
    let config = core.config();
    let Some(networks) = &config.allow_from else { return true };
    let Some(peer) = connection.peer().map(|peer| peer.ip().to_canonical()) else { return false };
    let is_allowed = networks.contains(peer);
    let now = clock::round_start();
    if !is_allowed && last_warning.is_none_or(|last| now - last >= WARNING_INTERVAL) {
        *last_warning = Some(now);
        tracing::warn!("closing connections from {peer}, which is not in allow_from");
    }
    is_allowed
}
