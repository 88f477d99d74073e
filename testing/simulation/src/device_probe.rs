//! Asks every device directly what it holds of a name.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use spinetail_client::{Pool, Reply, Timeouts, backend_target};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::{Method, RequestHead};
use spinetail_protocol::{Headers, Status, header};
use spinetail_ring::{RingId, Rings};

use crate::cluster::Cluster;
use crate::layout::{self, DEVICE, NODES};
use crate::model::History;
use crate::workload::{ACCOUNT, Workload};

const TIMEOUTS: Timeouts =
    Timeouts { connect: Duration::from_secs(1), silence: Duration::from_secs(10) };

pub(crate) struct DeviceProbe {
    rings: Arc<Rings>,
    pool: Pool,
}

/// What one device has said.
pub(crate) struct DeviceReply {
    pub host: usize,
    /// Its position among the primaries.
    pub primary: Option<usize>,
    pub reply: Result<Reply, String>,
}

impl DeviceProbe {
    pub(crate) fn new(cluster: &Cluster) -> Self {
        Self { rings: cluster.client.rings().clone(), pool: Pool::default() }
    }

    /// Asks every device, in the ring or not. Any status but a success or a 404 is an error.
    pub(crate) async fn ask_all(
        &self,
        id: RingId,
        names: &[&str],
        method: Method,
        headers: Headers,
    ) -> Vec<DeviceReply> {
        let ring = self.rings.ring(id).unwrap();
        let partition = ring.partition(&self.rings.conf().salt.hash(names));
        let (tier, query) = match id {
            RingId::Account => (Tier::Account, "?format=json"),
            RingId::Container => (Tier::Container, "?format=json"),
            RingId::Object(_) => (Tier::Object, ""),
        };
        let head =
            RequestHead::new(method, backend_target(DEVICE, partition, names) + query, headers);
        let ask = async |host| {
            let server = layout::address(host, tier).into();
            let reply = match self.pool.request(&server, head.clone(), Bytes::new(), TIMEOUTS).await
            {
                Ok(reply) if reply.status.is_success() || reply.status == Status::NOT_FOUND => {
                    Ok(reply)
                }
                Ok(reply) => Err(format!("host{host} answers {} for {names:?}", reply.status)),
                Err(error) => Err(format!("host{host} can't give {names:?}: {error}")),
            };
            let primary = ring.primaries(partition).iter().position(|it| it.address == server);
            DeviceReply { host, primary, reply }
        };
        join_all((1..=NODES).map(ask)).await
    }

    /// Asks about one object after another, until `check_object` gives an error.
    pub(crate) async fn check_objects<T, E>(
        &self,
        workload: &Workload,
        method: Method,
        headers: Headers,
        check_object: impl Fn(History, Vec<DeviceReply>) -> Result<T, E>,
    ) -> Result<Vec<T>, E> {
        let count = workload.model.borrow().objects.len();
        let mut verdicts = Vec::new();
        for number in 0..count {
            let device_replies =
                self.ask_about_object(workload, number, method, headers.clone()).await;
            verdicts.push(check_object(workload.model.borrow().history(number), device_replies)?);
        }
        Ok(verdicts)
    }

    /// Expired objects show too.
    async fn ask_about_object(
        &self,
        workload: &Workload,
        number: usize,
        method: Method,
        headers: Headers,
    ) -> Vec<DeviceReply> {
        let (policy, container, object) = {
            let model = workload.model.borrow();
            let History { container, object, .. } = model.history(number);
            (container.policy.index, container.name.clone(), object.name.clone())
        };
        let headers =
            headers.with_display(header::POLICY_INDEX, policy).with(header::REPLICATION, "true");
        self.ask_all(RingId::Object(policy), &[ACCOUNT, &container, &object], method, headers).await
    }
}
