//! Taking a stock node over, and giving it back: `import`, `backfill-expiry` and `export`.

mod backfill;
mod export;
mod gate;
mod import;

use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
pub(crate) use gate::ImportGate;
use indicatif::{ProgressBar, ProgressStyle};
use spinetail_protocol::constraints::Tier;
use spinetail_repair::Databases;
use spinetail_ring::Rings;
use spinetail_runtime::try_block_on;

use crate::cli::ConfFiles;
use crate::config::Config;
use crate::drives::{Drive, Drives};
use crate::logging;
use crate::service::user;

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
        interrupted, run it again.\nExits with 1 if any device is not exported.\n\n\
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
    config: Config,
    rings: Arc<Rings>,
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
        logging::start(config.log_level)?;
        spinetail_runtime::raise_file_limit();
        user::assume(config.user.as_deref())?;
        let rings = Arc::new(Rings::load(&config.swift_dir)?);
        let (drives, mut shelves) = (Drives::new(rings.clone()), Vec::new());
        for server in config.servers.iter().filter(|server| server.tier != Tier::Object) {
            let (tier, reclaim_age, found) = (server.tier, server.reclaim_age, drives.all(server));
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
        Ok(Self { config, rings, shelves })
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

/// It is drawn only on a terminal.
fn progress_bar(length: u64, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates are constant");
    ProgressBar::new(length).with_style(style).with_finish(indicatif::ProgressFinish::AndClear)
}
