//! A chore's visits to the devices: side by side, so that one which hangs holds up no other.

use std::pin::pin;
use std::sync::Arc;

use futures::future::{Either, join_all, select};
use spinetail_index::{Address, Index, IndexError};
use spinetail_protocol::constraints::Tier;
use spinetail_ring::RingDevice;
use spinetail_runtime::Tally;
use spinetail_store::Device;

use crate::config::ServerConfig;
use crate::core::Core;
use crate::drives::Drive;

/// Where a chore's effects go.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Reach {
    /// It spreads nothing that the device holds.
    Device,
    /// It tells others what the device holds, which a fenced one must not.
    Peers,
}

/// Gives `work` up if the drive stalls.
async fn visit(
    core: &Core,
    server: &ServerConfig,
    (drive, reach): (&Drive, Reach),
    work: impl AsyncFnOnce() -> Tally,
) -> Tally {
    let name = &drive.name;
    if let Some(failure) = drive.pulse.failure() {
        return Tally::failure(format_args!("{name}: {failure}"));
    }
    let work = async {
        if reach == Reach::Peers
            && let Err(fenced) = drive.check_unfenced(&core.node.config, server).await
        {
            return Tally::failure(fenced);
        }
        work().await
    };
    match select(pin!(drive.pulse.stall()), pin!(work)).await {
        Either::Left(_) => Tally::failure(format_args!("{name} does not answer")),
        Either::Right((tally, _)) => tally,
    }
}

/// Runs `pass` on each of the object server's devices.
pub(super) async fn on_each_device(
    core: &Core,
    server: &ServerConfig,
    reach: Reach,
    pass: impl AsyncFn(&Drive, &Device) -> Tally,
) -> Tally {
    let visit = async |drive: Arc<Drive>| {
        let open = async || match drive.objects(server, core.node.swift()).await {
            Ok(device) => pass(&drive, device).await,
            Err(error) => Tally::failure(error),
        };
        visit(core, server, (&drive, reach), open).await
    };
    join_all(core.drives(server).await.into_iter().map(visit)).await.into_iter().sum()
}

/// Runs `pass` on the drive's name and index, if it has one.
pub(super) async fn visit_index(
    core: &Core,
    server: &ServerConfig,
    (drive, reach): (&Arc<Drive>, Reach),
    pass: &impl AsyncFn(&str, &Index) -> Result<Tally, IndexError>,
) -> Tally {
    let open = async || match drive.existing_listings(server.tier).await {
        Ok(Some(index)) => pass(drive.name.as_str(), index).await.unwrap_or_else(Tally::failure),
        Ok(None) => Tally::default(),
        Err(error) => Tally::failure(error),
    };
    visit(core, server, (drive, reach), open).await
}

pub(super) async fn on_each_index(
    core: &Core,
    server: &ServerConfig,
    reach: Reach,
    pass: impl AsyncFn(&str, &Index) -> Result<Tally, IndexError>,
) -> Tally {
    let visit = async |drive: Arc<Drive>| visit_index(core, server, (&drive, reach), &pass).await;
    join_all(core.drives(server).await.into_iter().map(visit)).await.into_iter().sum()
}

/// Picks the visited `device` out of one of `tier`'s rings.
pub(super) fn device_test(core: &Core, tier: Tier, device: &str) -> impl Fn(&RingDevice) -> bool {
    move |it| it.name == device && core.node.has_device(tier, it)
}

/// Tells the listings that `device` holds only for their primaries.
pub(super) fn handoff_test(core: &Core, tier: Tier, device: &str) -> impl Fn(Address) -> bool {
    let is_this = device_test(core, tier, device);
    // A device that the ring does not know is not replicated, so no primary stands in for it.
    let ring = core.node.rings_of(tier).pop().filter(|ring| ring.devices().any(&is_this));
    move |Address { partition, hash, .. }| {
        ring.as_ref().is_some_and(|ring| {
            ring.partition(&hash) == partition
                && !ring.primaries(partition).into_iter().any(&is_this)
        })
    }
}
