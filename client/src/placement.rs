//! The devices that may hold one name, and requests to each.
//!
//! A device's *position* numbers the primaries from zero, and then as many handoffs. With three
//! replicas, positions 0 to 2 are the primaries and 3 to 5 are handoffs.

use std::cell::OnceCell;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use spinetail_protocol::http::{Method, RequestHead, ResponseHead};
use spinetail_protocol::{Headers, Partition};
use spinetail_ring::{Ring, RingDevice, RingId};
use spinetail_runtime::clock;
use spinetail_runtime::net::{Connection, NetError};

use crate::pool::exchange_limit;
use crate::{Answer, Client, Error, Reply, backend_target};

/// Room for the explanation that comes with a status.
const MAX_SHORT_BODY_BYTES: usize = 64 << 10;

pub(crate) struct Placement {
    pub client: Client,
    pub ring: Arc<Ring>,
    pub primaries: Vec<RingDevice>,
    partition: Partition,
    pub path: String,
    /// Found only when needed, since that searches the ring.
    handoffs: OnceCell<Vec<RingDevice>>,
}

impl Placement {
    pub(crate) fn new(client: &Client, ring: RingId, names: &[&str]) -> Result<Rc<Self>, Error> {
        let ring = client.rings.ring(ring)?;
        let partition = ring.partition(&client.rings.conf().salt.hash(names));
        Ok(Rc::new(Self {
            client: client.clone(),
            primaries: ring.primaries(partition).into_iter().cloned().collect(),
            ring,
            partition,
            path: names.join("/"),
            handoffs: OnceCell::new(),
        }))
    }

    pub(crate) fn replicas(&self) -> usize {
        self.primaries.len()
    }

    fn handoffs(&self) -> &[RingDevice] {
        let find = || self.ring.handoffs(self.partition).take(self.replicas()).cloned().collect();
        self.handoffs.get_or_init(find)
    }

    pub(crate) fn handoff_positions(&self) -> Range<usize> {
        self.replicas()..self.replicas() + self.handoffs().len()
    }

    pub(crate) fn device(&self, position: usize) -> &RingDevice {
        self.primaries.get(position).unwrap_or_else(|| &self.handoffs()[position - self.replicas()])
    }

    pub(crate) fn is_suspect(&self, position: usize) -> bool {
        self.client.pool.suspects.contains(self.device(position))
    }

    pub(crate) fn suspect(&self, position: usize) {
        self.client.pool.suspects.add(self.device(position));
    }

    /// Adds a primary to those that a server is told to update, in the headers under `prefix`.
    pub(crate) fn name_for_update(&self, primary: usize, prefix: &str, headers: &mut Headers) {
        let device = &self.primaries[primary];
        let host = self.client.address(device).to_string();
        for (field, item) in [("Host", &host), ("Device", &device.name)] {
            let name = format!("{prefix}-{field}");
            let list = headers.text(&name).map_or(item.clone(), |list| format!("{list},{item}"));
            headers.set(name, list);
        }
        headers.set_display(format!("{prefix}-Partition"), self.partition);
    }

    /// `query` is appended to the path, and so starts with its question mark.
    fn head(&self, position: usize, method: Method, query: &str, headers: &Headers) -> RequestHead {
        let target = backend_target(&self.device(position).name, self.partition, &[&self.path]);
        let mut all = self.client.headers.clone();
        all.extend(headers.iter());
        RequestHead::new(method, target + query, all)
    }

    /// A request with no body, whose reply fits in memory.
    pub(crate) async fn request(
        &self,
        position: usize,
        method: Method,
        query: &str,
        headers: &Headers,
    ) -> Result<Reply, NetError> {
        self.exchange(position, method, query, headers, Bytes::new()).await
    }

    pub(crate) async fn exchange(
        &self,
        position: usize,
        method: Method,
        query: &str,
        headers: &Headers,
        body: Bytes,
    ) -> Result<Reply, NetError> {
        let client = &self.client;
        let head = self.head(position, method, query, headers);
        let server = client.address(self.device(position));
        let request = client.pool.request(server, head, body, client.timeouts);
        self.in_time(async { request.await.map_err(|error| error.source) }).await
    }

    /// Sends a request's head, and reads that of the first reply.
    pub(crate) async fn start(
        &self,
        position: usize,
        method: Method,
        headers: &Headers,
    ) -> Result<(Connection, ResponseHead), NetError> {
        let client = &self.client;
        let head = self.head(position, method, "", headers);
        let server = client.address(self.device(position));
        let started = client.pool.start(server, head, Bytes::new(), client.timeouts).await;
        started.map_err(|error| error.source)
    }

    /// Reads the rest of a reply that holds no object, and keeps the connection if it can.
    pub(crate) async fn finish(
        &self,
        position: usize,
        mut connection: Connection,
        head: ResponseHead,
    ) -> Result<Reply, NetError> {
        let body = self.in_time(connection.read_body_to_end(MAX_SHORT_BODY_BYTES)).await?.into();
        if head.keep_alive {
            self.give_back(position, connection);
        }
        Ok(Reply { status: head.status, headers: head.headers, body })
    }

    pub(crate) fn give_back(&self, position: usize, connection: Connection) {
        self.client.pool.give_back(self.client.address(self.device(position)), connection);
    }

    async fn in_time<T>(
        &self,
        exchange: impl Future<Output = Result<T, NetError>>,
    ) -> Result<T, NetError> {
        let limit = exchange_limit(self.client.timeouts);
        clock::timeout(limit, exchange).await.unwrap_or(Err(NetError::TimedOut))
    }

    pub(crate) fn answer(&self, position: usize, outcome: Result<Reply, NetError>) -> Answer {
        if matches!(outcome, Err(NetError::TimedOut | NetError::Invalid(_))) {
            self.suspect(position);
        }
        let device = self.device(position);
        Answer {
            server: self.client.address(device).clone(),
            device: device.name.clone(),
            primary: (position < self.replicas()).then_some(position),
            outcome,
        }
    }
}
