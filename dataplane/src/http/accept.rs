//! Gives each new connection a task.

use std::net::TcpListener;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures::FutureExt;
use futures::future::{Either, select};
use spinetail_protocol::Status;
use spinetail_runtime::net::Listener;
use spinetail_runtime::{clock, spawn};

use super::exchange::{converse, refuse};
use crate::config::ServerConfig;
use crate::core::Core;
use crate::serve::Stop;

/// After an error such as running out of descriptors, which would otherwise repeat at once.
const ERROR_PAUSE: Duration = Duration::from_millis(50);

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
    let (server, mut stop) = (Rc::new(server), stop.fuse());
    loop {
        let accepted = match select(&mut stop, pin!(listener.accept(server.client_timeout))).await {
            Either::Left(_) => None,
            Either::Right((accepted, _)) => Some(accepted),
        };
        match accepted {
            None => listener.stop(),
            Some(None) => return,
            Some(Some(Ok(connection))) if core.connections.get() >= max_connections => {
                spawn(refuse(
                    connection,
                    Status::UNAVAILABLE.because("Too many connections"),
                    ERROR_PAUSE,
                ));
            }
            Some(Some(Ok(connection))) => {
                let (core, server, counted) =
                    (core.clone(), server.clone(), core.connections.enter());
                spawn(async move {
                    let _counted = counted;
                    converse(&core, &server, connection).await;
                });
            }
            Some(Some(Err(error))) => {
                tracing::warn!("can't accept a connection on {}: {error}", server.bind);
                clock::sleep(ERROR_PAUSE).await;
            }
        }
    }
}
