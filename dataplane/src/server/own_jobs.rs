//! Lets the node's jobs reach its own container and account servers without a socket.
//!
//! Jobs send their requests through the core's connection pool, which offers each one here first.

use std::rc::Rc;

use bytes::Bytes;
use futures::future::LocalBoxFuture;
use spinetail_client::{LocalServers, Reply};
use spinetail_protocol::Endpoint;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::RequestHead;
use spinetail_runtime::clock;

use super::router::{route_listing, takes};
use crate::state::Core;

/// Call this once for each core, before it runs a job.
pub fn answer_own_jobs(core: &Rc<Core>) {
    core.pool.prefer(Rc::<Core>::downgrade(core));
}

impl LocalServers for Core {
    fn answer<'a>(
        &'a self,
        endpoint: &Endpoint,
        head: &'a RequestHead,
        body: Bytes,
    ) -> Option<LocalBoxFuture<'a, Reply>> {
        let config = self.config();
        let index = [Tier::Container, Tier::Account]
            .into_iter()
            .find(|&tier| self.node.is_own(tier, endpoint))
            .and_then(|tier| config.servers.iter().position(|server| server.tier == tier))
            .filter(|&index| takes(&config.servers[index], head.method))?;
        Some(Box::pin(async move {
            let server = &config.servers[index];
            let started = clock::round_start();
            let routed = async { route_listing(self, server, head, &head.path()?, body).await };
            let (Ok(response) | Err(response)) = routed.await;
            self.record_request(server.tier, head, response.status, clock::instant() - started);
            Reply { status: response.status, headers: response.headers, body: response.body }
        }))
    }
}
