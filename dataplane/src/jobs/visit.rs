//! One task's work on one device, on the core that was chosen for it.

use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;

use futures::future::{Either, select};
use spinetail_index::{Address, Index, IndexError};
use spinetail_repair::PassReport;
use spinetail_ring::RingDevice;
use spinetail_runtime::Tally;
use spinetail_store::{ObjectStore, StoreError};

use crate::config::ServerConfig;
use crate::device::Device;
use crate::state::Core;

/// Whether a task sends anything from the device to other nodes.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scope {
    /// It sends nothing that the device holds.
    Local,
    /// It tells other nodes what the device holds, so it skips a fenced device.
    Peers,
}

pub(super) struct Visit<'a> {
    pub core: &'a Core,
    pub server: &'a ServerConfig,
    pub device: &'a Arc<Device>,
    /// The pass has been through this device already, and still waits for a slower one.
    pub is_repeat: bool,
}

impl Visit<'_> {
    pub(super) fn device_name(&self) -> &str {
        self.device.name.as_str()
    }

    /// Runs `work` on the device's objects.
    pub(super) async fn with_store<R: Into<PassReport>>(
        &self,
        scope: Scope,
        work: impl AsyncFnOnce(&ObjectStore) -> R,
    ) -> PassReport {
        let open = async || match self.device.store(self.server, self.core.node.swift()).await {
            Ok(store) => work(store).await.into(),
            Err(error) => PassReport::skip(format_args!("{}: {error}", self.device.name)),
        };
        self.unless_skipped(scope, open).await
    }

    /// Runs `work` on the device's index, if it has one.
    pub(super) async fn with_index<R: Into<PassReport>>(
        &self,
        scope: Scope,
        work: impl AsyncFnOnce(&Index) -> Result<R, IndexError>,
    ) -> PassReport {
        let open = async || match self.device.existing_listings(self.server.tier).await {
            Ok(Some(index)) => match work(index).await {
                Ok(report) => report.into(),
                Err(error) => Tally::failure(error).into(),
            },
            Ok(None) => PassReport::default(),
            Err(error) => PassReport::skip(format_args!("{}: {error}", self.device.name)),
        };
        self.unless_skipped(scope, open).await
    }

    /// Has every reason to leave a device out, or to cancel `work` on it.
    async fn unless_skipped(
        &self,
        scope: Scope,
        work: impl AsyncFnOnce() -> PassReport,
    ) -> PassReport {
        let Self { core, server, device, .. } = *self;
        let name = &device.name;
        if let Some(failure) = device.health.failure() {
            return PassReport::skip(format_args!("{name}: {failure}"));
        }
        let work = async {
            if scope == Scope::Peers
                && let Err(fenced) = device.check_unfenced(&core.config(), server).await
            {
                return PassReport::skip(fenced);
            }
            work().await
        };
        match select(pin!(device.health.stall()), pin!(work)).await {
            Either::Left(_) => PassReport::skip(format_args!("{name} does not answer")),
            Either::Right((report, _)) => report,
        }
    }

    /// Whether an entry of the server's rings is the visited device.
    pub(super) fn is_this_device(&self, entry: &RingDevice) -> bool {
        entry.name == self.device_name() && self.core.node.has_device(self.server.tier, entry)
    }

    /// A test for whether the device holds a listing only as a handoff.
    pub(super) fn handoff_test(&self) -> impl Fn(Address) -> bool {
        let is_this = |entry: &RingDevice| self.is_this_device(entry);
        // A device that the ring does not know is not replicated, so no primary stands in for it.
        let ring = self.core.node.rings_of(self.server.tier).pop();
        let ring = ring.filter(|ring| ring.devices().any(is_this));
        move |Address { partition, hash, .. }| {
            ring.as_ref().is_some_and(|ring| {
                ring.partition(&hash) == partition
                    && !ring.primaries(partition).into_iter().any(is_this)
            })
        }
    }
}

/// Names the directories that no task attends to, since their policy has left `swift.conf`.
pub(super) fn skip_unknown_policies(dirs: Result<Vec<PathBuf>, StoreError>) -> PassReport {
    let skip = |dir| {
        PassReport::skip(format_args!(
            "{dir:?} is of a policy that swift.conf does not have; restore that policy, or move \
             the directory away"
        ))
    };
    match dirs {
        Ok(dirs) => dirs.iter().map(skip).sum(),
        Err(error) => Tally::failure(error).into(),
    }
}
