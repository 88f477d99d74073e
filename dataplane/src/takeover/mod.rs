//! Taking a stock node over, and giving it back: `import`, `backfill-expiry` and `export`.

mod backfill;
mod export;
mod gate;
mod import;

use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
pub(crate) use gate::ImportGate;
use spinetail_index::{Fault, Index, IndexError};
use spinetail_migrate::Databases;
use spinetail_protocol::Timestamp;
use spinetail_protocol::constraints::Tier;
use spinetail_ring::Rings;
use spinetail_runtime::try_block_on;

use crate::cli::ConfFiles;
use crate::drives::Drive;
use crate::node::Node;
use crate::service;

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Take in a stopped stock node's SQLite databases of containers and accounts
    #[command(after_help = "The databases stay as they are. If it is interrupted, run it again.\n\
        Exits with 1 if a container is sharded, or if any database is not imported.\n\n\
        Example:\n  spinetail import /etc/swift/{container,account}-server.conf")]
    Import(ConfFiles),
    /// Give listing rows from stock Swift the deadlines that their objects have
    #[command(after_help = "The cluster goes on serving. If it is interrupted, run it again.\n\
        Exits with 1 if a device or an object was out of reach.\n\n\
        Example:\n  spinetail backfill-expiry --swift-dir /etc/swift --dry-run")]
    BackfillExpiry(backfill::Args),
    /// Write a stopped node's listings as SQLite databases, for stock Swift to serve
    #[command(after_help = "What they replace moves to before-export/ on each device. If it is \
        interrupted, run it again.\nExits with 1 if any device is not exported, or not mounted.\n\n\
        Example:\n  spinetail export /etc/swift/{object,container,account}-server.conf")]
    Export(ConfFiles),
}

impl Command {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Import(files) => try_block_on(import::run(&Site::load(&files)?))?,
            Self::Export(files) => try_block_on(export::run(&Site::load(&files)?))?,
            Self::BackfillExpiry(args) => try_block_on(backfill::run(&args))?,
        }
    }
}

/// A node that is not serving.
struct Site {
    node: Node,
    shelves: Vec<Shelf>,
}

/// One device's containers, or its accounts.
struct Shelf {
    tier: Tier,
    drive: Arc<Drive>,
    databases: Databases,
    reclaim_age: Duration,
}

impl Site {
    fn load(files: &ConfFiles) -> anyhow::Result<Self> {
        let config = files.load()?;
        service::stand_in_for_node(&config)?;
        let rings = Rings::load(&config.swift_dir)?;
        let node = Node::new(config, rings);
        let mut shelves = Vec::new();
        for server in node.config.servers.iter().filter(|server| server.tier != Tier::Object) {
            let tier = server.tier;
            let reclaim_age = server.reclaim_age;
            let found = node.drives.all(server);
            ensure!(
                !found.is_empty(),
                "no device is mounted under {:?}; check `devices` and `mount_check` of the {} server",
                server.devices,
                tier.name()
            );
            shelves.extend(found.into_iter().map(|drive| Shelf {
                tier,
                databases: Databases::new(&drive.path, tier),
                drive,
                reclaim_age,
            }));
        }
        ensure!(
            !shelves.is_empty(),
            "an object server has no listings; name the container and account servers' files"
        );
        Ok(Self { node, shelves })
    }
}

impl Shelf {
    fn name(&self) -> String {
        format!("{}s on {}", self.tier.name(), self.drive.name)
    }

    async fn on_workers<T: Send + 'static>(
        &self,
        job: impl FnOnce(&Databases) -> T + Send + 'static,
    ) -> T {
        let databases = self.databases.clone();
        self.drive.workers.run(move || job(&databases)).await
    }
}

fn is_damage(error: &IndexError) -> bool {
    matches!(error.fault, Fault::Damaged | Fault::DamagedLog(_))
}

/// Tells a later export until when the node's indexes were kept current. This blocks.
pub(crate) fn note_end_of_service(node: &Node, time: Timestamp) {
    for server in node.config.servers.iter().filter(|server| server.tier != Tier::Object) {
        for drive in node.drives.all(server) {
            let directory = Index::directory(&drive.path, server.tier);
            if drive.opened_listings().any(|it| it.path() == directory && it.failure().is_none())
                && let Err(error) = Databases::new(&drive.path, server.tier).end_service(time)
            {
                tracing::warn!("{error}");
            }
        }
    }
}
