//! Requests to other devices. A device that times out is skipped for a while, so that a job does
//! not wait for it again and again.

use std::cell::RefCell;
use std::collections::HashMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use spinetail_client::{Pool, Reply, Timeouts};
use spinetail_protocol::Endpoint;
use spinetail_protocol::http::RequestHead;
use spinetail_ring::{RingDevice, Rings};
use spinetail_runtime::clock;
use spinetail_runtime::net::NetError;

/// How long a device that has timed out is left alone.
const SKIP_TIME: Duration = Duration::from_secs(30);

thread_local! {
    /// When each such device may be asked again.
    static SILENT: RefCell<HashMap<(Endpoint, String), Instant>> = RefCell::default();
}

/// The cluster as a job on one node sees it.
#[derive(Clone, Copy)]
pub struct Peers<'a> {
    pub rings: &'a Rings,
    pub pool: &'a Pool,
    pub timeouts: Timeouts,
    /// Whether a device of an object ring is served by this process.
    pub is_local: &'a dyn Fn(&RingDevice) -> bool,
}

impl Peers<'_> {
    /// `None` if the device gives no reply.
    pub(crate) async fn request(
        &self,
        device: &RingDevice,
        head: RequestHead,
        body: Bytes,
    ) -> Option<Reply> {
        let key = (device.replication_address.clone(), device.name.clone());
        let is_silent = SILENT.with_borrow_mut(|silent| {
            silent.retain(|_, until| *until > clock::round_start());
            silent.contains_key(&key)
        });
        if is_silent {
            return None;
        }
        let reply = self.pool.request(&key.0, head, body, self.timeouts).await;
        if let Err(error) = &reply
            && matches!(error.source, NetError::TimedOut)
            && SILENT
                .with_borrow_mut(|silent| silent.insert(key, clock::instant() + SKIP_TIME))
                .is_none()
        {
            tracing::warn!("doing without {} for {SKIP_TIME:?}: {error}", device.name);
        }
        reply.ok()
    }
}
