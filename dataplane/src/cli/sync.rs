//! `spinetail sync status`.

use std::rc::Rc;

use anyhow::ensure;
use serde::Serialize;
use spinetail::config::{Config, Peer};
use spinetail::state::PeerRings;
use spinetail_client::Client;
use spinetail_runtime::clock;
use spinetail_sync::PeerZone;

use crate::cli::common::args::{ConfFiles, Format};
use crate::cli::common::terminal::table::{Table, number, or_none, span};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Show how far this zone is behind each peer, and each peer behind it
    Status(Args),
}

impl Command {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Status(args) => status(args).await,
        }
    }
}

#[derive(clap::Args)]
#[command(
    after_help = "Exits with 1 if a zone is out of reach.\n\nExample:\n  spinetail sync status /etc/swift/container-server.conf"
)]
pub(crate) struct Args {
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    files: ConfFiles,
}

/// The changes that go one way. Its figures are `None` if the log is out of reach.
#[derive(Serialize)]
struct Direction {
    from: String,
    to: String,
    names_waiting: Option<u64>,
    lag_seconds: Option<f64>,
    error: Option<String>,
}

/// A zone's name, and a client of its cluster.
#[derive(Clone, Copy)]
struct Zone<'a> {
    name: &'a str,
    client: &'a Client,
}

async fn measure(config: &Config, from: Zone<'_>, to: Zone<'_>) -> Direction {
    let reclaim_age =
        config.servers.iter().map(|server| server.reclaim_age).max().unwrap_or_default();
    let lag = PeerZone {
        zone: to.name,
        local: to.client,
        peer: from.name,
        remote: from.client,
        concurrency: 1,
        reclaim_age,
    }
    .lag(&|_| true)
    .await;
    let error = lag.as_ref().err().map(ToString::to_string);
    let lag = lag.ok();
    let lag_seconds =
        lag.map(|lag| lag.since.map_or(0.0, |since| clock::now().since(since).as_secs_f64()));
    Direction {
        from: from.name.into(),
        to: to.name.into(),
        names_waiting: lag.map(|lag| lag.names),
        lag_seconds,
        error,
    }
}

async fn status(Args { format, files }: Args) -> anyhow::Result<()> {
    let config = files.load()?;
    ensure!(
        !config.zones.peers.is_empty(),
        "these files name no other zone; set zone and peers in [spinetail]"
    );
    let open = |zone: &Peer| {
        anyhow::Ok(
            Client::new(PeerRings::default().current(zone)?, Rc::default())
                .on_replication_network(),
        )
    };
    let own = Peer { name: config.zones.name.clone(), swift_dir: config.swift_dir.clone() };
    let here = Zone { name: &own.name, client: &open(&own)? };
    let mut directions = Vec::new();
    for peer in &config.zones.peers {
        let there = Zone { name: &peer.name, client: &open(peer)? };
        directions
            .extend([measure(&config, there, here).await, measure(&config, here, there).await]);
    }
    let cells = |it: &Direction| {
        vec![
            it.from.clone(),
            it.to.clone(),
            or_none(it.names_waiting, number),
            or_none(it.lag_seconds, span),
        ]
    };
    format.print(&directions, Table::new(&["FROM", "TO"], &["NAMES WAITING", "LAG"]), cells, "")?;
    match directions.iter().find_map(|it| Some((&it.from, it.error.as_ref()?))) {
        Some((zone, error)) => {
            anyhow::bail!("can't read zone {zone}'s log: {error}; check that those servers run")
        }
        None => Ok(()),
    }
}
