//! The options of container sync.

use std::time::Duration;

use spinetail_client::Timeouts;
use spinetail_protocol::sync_to::Url;

/// `[container-sync]`.
#[derive(Clone, Debug, PartialEq)]
pub struct ContainerSyncOptions {
    /// How long one container may go on starting transfers in a pass.
    pub container_time: Duration,
    /// Containers at once, on all devices together.
    pub concurrency: usize,
    /// Rows of one container at once.
    pub row_concurrency: usize,
    pub timeouts: Timeouts,
    pub allowed_hosts: Vec<String>,
    /// HTTP proxies. In each pass, each container uses one of them at random.
    pub proxies: Vec<Url>,
}
