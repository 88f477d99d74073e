//! The command line of `spinetail inspect`.

use std::path::PathBuf;

use spinetail_protocol::Partition;

use crate::cli::common::args::Cluster;
use crate::cli::common::args::name::{self, Name};

#[derive(clap::Args)]
#[command(
    after_help = "Without --objects, --listings or --name it prints totals. Exits with 3 if \
    something is damaged or can't be read; with 4 if the device has nothing under --name.\n\n\
    Examples:\n  spinetail inspect /srv/node/d1\n  spinetail inspect /srv/node/d1 --name AUTH_test/photos/cat.jpg"
)]
pub(crate) struct Args {
    /// The device's directory
    pub device: PathBuf,
    /// List every object and tombstone
    #[arg(long, group = "subject")]
    pub objects: bool,
    /// List every account and container
    #[arg(long, group = "subject")]
    pub listings: bool,
    /// Show one object's versions and metadata, or one listing's metadata and rows
    #[arg(long, group = "subject", value_name = name::ANY)]
    pub name: Option<Name>,
    /// Only the objects of this storage policy
    #[arg(long, value_name = "NAME", conflicts_with = "listings")]
    pub policy: Option<String>,
    /// Only this partition
    #[arg(long, value_name = "NUMBER")]
    pub partition: Option<Partition>,
    /// Print JSON: an object on each line
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    pub cluster: Cluster,
}
