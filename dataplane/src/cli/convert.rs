//! `spinetail convert`: moves a stopped node's objects between engines, on all devices in parallel.

use std::sync::Arc;

use anyhow::ensure;
use futures::future::join_all;
use futures::{StreamExt, TryStreamExt, stream};
use indicatif::ProgressBar;
use spinetail::config::{ServerConfig, chosen_policies};
use spinetail::device::{Device, Devices, store_settings};
use spinetail::node::service;
use spinetail::telemetry::text::pluralize;
use spinetail_ring::{Policy, RingId, Rings};
use spinetail_store::{Conversion, Converted, PartPower, StoreError};

use crate::cli::common::args::ConfFiles;
use crate::cli::common::terminal::progress::progress_bar;

/// Small partitions would otherwise each wait for their own syncs.
const PARTITIONS_IN_FLIGHT: usize = 4;

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Only this storage policy
    #[arg(long, value_name = "NAME")]
    policy: Option<String>,
    /// Only this device
    #[arg(long, value_name = "NAME")]
    device: Option<String>,
    /// Go on even if most objects prove damaged, and quarantine them all
    #[arg(long)]
    accept_damage: bool,
    #[command(flatten)]
    files: ConfFiles,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<()> {
    let config = args.files.load()?;
    service::run_as_node(&config)?;
    let server = config.object_server()?;
    let rings = Arc::new(Rings::load(&config.swift_dir)?);
    let policies = chosen_policies(rings.conf(), args.policy.as_deref())?;
    let mut devices = Devices::new(rings.clone()).all(server);
    devices.retain(|device| args.device.as_ref().is_none_or(|name| name == device.name.as_str()));
    ensure!(!devices.is_empty(), "no such device is mounted under {:?}", server.devices);
    let mut failures = 0;
    for policy in policies {
        failures += spinetail_runtime::try_block_on(convert_policy(
            server,
            &rings,
            policy,
            &devices,
            args.accept_damage,
        ))??;
    }
    ensure!(failures == 0, "not everything was converted; mend the cause and run this again");
    Ok(())
}

/// Prints a line for each device, and returns how many of them failed.
async fn convert_policy(
    server: &ServerConfig,
    rings: &Rings,
    policy: &Policy,
    devices: &[Arc<Device>],
    accept_damage: bool,
) -> anyhow::Result<usize> {
    let power = PartPower::of(&*rings.ring(RingId::Object(policy.index))?);
    let bar = progress_bar(0, "{msg} {wide_bar} {pos}/{len} partitions, {eta} left");
    bar.set_message(policy.name.clone());
    let convert = async |device: &Arc<Device>| {
        let path = device.path.clone();
        let salt = rings.conf().salt.clone();
        let policy = policy.clone();
        let settings = store_settings(server);
        let open = move || Conversion::open(&path, &salt, &policy, power, settings);
        match device.workers.run(open).await? {
            Some(conversion) => {
                if accept_damage {
                    conversion.accept_damage();
                }
                convert_device(conversion, &bar).await.map(Some)
            }
            None => Ok(None),
        }
    };
    let outcomes = join_all(devices.iter().map(convert)).await;
    bar.finish_and_clear();
    for (device, outcome) in devices.iter().zip(&outcomes) {
        let subject = format!("{} on {}", policy.name, device.name);
        match outcome {
            Ok(None) => print_line!("{subject}: nothing to convert"),
            Ok(Some(Converted { objects, quarantined })) => {
                print_line!(
                    "{subject}: {} converted, {quarantined} quarantined",
                    pluralize(*objects, "object")
                )
            }
            Err(error) => print_error!("{subject}: {error}"),
        }
    }
    Ok(outcomes.iter().filter(|outcome| outcome.is_err()).count())
}

async fn convert_device(
    conversion: Conversion,
    bar: &ProgressBar,
) -> Result<Converted, StoreError> {
    let partitions = conversion.partitions().await?;
    bar.inc_length(partitions.len() as u64);
    let moves = stream::iter(partitions).map(|partition| conversion.move_partition(partition));
    let moves = moves.buffer_unordered(PARTITIONS_IN_FLIGHT).inspect(|_| bar.inc(1));
    let converted = moves.try_fold(Converted::default(), async |sum, one| Ok(sum + one)).await?;
    conversion.finish().await.map(|()| converted)
}
