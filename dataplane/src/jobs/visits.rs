//! A task's visits to the devices: concurrently, so that one which hangs holds up no other.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;

use futures::future::{Either, join_all, select};
use spinetail_index::{Address, Index, IndexError};
use spinetail_protocol::constraints::Tier;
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

/// Cancels `work` if the device stalls.
async fn visit(
    core: &Core,
    server: &ServerConfig,
    device: &Device,
    scope: Scope,
    work: impl AsyncFnOnce() -> PassReport,
) -> PassReport {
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

/// Runs `visit` on each of `server`'s devices. A device of this node that has partitions in a ring,
/// and that is not there, counts as skipped.
pub(super) async fn on_each_device(
    core: &Core,
    server: &ServerConfig,
    visit: impl AsyncFn(Arc<Device>) -> PassReport,
) -> PassReport {
    let devices = core.devices(server).await;
    let absent = skip_absent(core, server.tier, &devices).await;
    let visits = join_all(devices.into_iter().map(|device| visit(device))).await;
    absent + visits.into_iter().sum::<PassReport>()
}

async fn skip_absent(core: &Core, tier: Tier, present: &[Arc<Device>]) -> PassReport {
    let present: BTreeSet<_> = present.iter().map(|device| device.name.to_string()).collect();
    let node = core.node.clone();
    // A ring can have tens of thousands of devices.
    let search = move || {
        let rings = node.rings_of(tier);
        let devices =
            rings.iter().flat_map(|ring| ring.devices().filter(|it| ring.has_partitions_on(it)));
        devices
            .filter(|device| !present.contains(&device.name) && node.has_device(tier, device))
            .map(|device| {
                let name = device.name.escape_debug();
                PassReport::skip(format_args!("{name} is in a ring, but unmounted or released"))
            })
            .sum()
    };
    core.node.workers.run(search).await
}

/// Runs `pass` on each of the object server's devices.
pub(super) async fn on_each_store<R: Into<PassReport>>(
    core: &Core,
    server: &ServerConfig,
    scope: Scope,
    pass: impl AsyncFn(&Device, &ObjectStore) -> R,
) -> PassReport {
    let visit = async |device: Arc<Device>| {
        let open = async || match device.store(server, core.node.swift()).await {
            Ok(store) => pass(&device, store).await.into(),
            Err(error) => PassReport::skip(format_args!("{}: {error}", device.name)),
        };
        visit(core, server, &device, scope, open).await
    };
    on_each_device(core, server, visit).await
}

/// Runs `pass` on the device's name and index, if it has one.
pub(super) async fn visit_index<R: Into<PassReport>>(
    core: &Core,
    server: &ServerConfig,
    device: &Arc<Device>,
    scope: Scope,
    pass: &impl AsyncFn(&str, &Index) -> Result<R, IndexError>,
) -> PassReport {
    let open = async || match device.existing_listings(server.tier).await {
        Ok(Some(index)) => match pass(device.name.as_str(), index).await {
            Ok(report) => report.into(),
            Err(error) => Tally::failure(error).into(),
        },
        Ok(None) => PassReport::default(),
        Err(error) => PassReport::skip(format_args!("{}: {error}", device.name)),
    };
    visit(core, server, device, scope, open).await
}

pub(super) async fn on_each_index<R: Into<PassReport>>(
    core: &Core,
    server: &ServerConfig,
    scope: Scope,
    pass: impl AsyncFn(&str, &Index) -> Result<R, IndexError>,
) -> PassReport {
    let visit = async |device: Arc<Device>| visit_index(core, server, &device, scope, &pass).await;
    on_each_device(core, server, visit).await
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

/// A test for whether an entry of `tier`'s rings is this node's `device`.
pub(super) fn is_this_device(
    core: &Core,
    tier: Tier,
    device: &str,
) -> impl Fn(&RingDevice) -> bool {
    move |it| it.name == device && core.node.has_device(tier, it)
}

/// A test for whether `device` holds a listing only as a handoff.
pub(super) fn is_handoff_on(core: &Core, tier: Tier, device: &str) -> impl Fn(Address) -> bool {
    let is_this = is_this_device(core, tier, device);
    // A device that the ring does not know is not replicated, so no primary stands in for it.
    let ring = core.node.rings_of(tier).pop().filter(|ring| ring.devices().any(&is_this));
    move |Address { partition, hash, .. }| {
        ring.as_ref().is_some_and(|ring| {
            ring.partition(&hash) == partition
                && !ring.primaries(partition).into_iter().any(&is_this)
        })
    }
}
