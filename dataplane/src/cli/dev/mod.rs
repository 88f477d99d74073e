//! `spinetail dev`: a whole cluster on loopback, with no set-up.

mod directory;
mod examples;
mod proxy;

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::{anyhow, ensure};
use directory::Directory;
use proxy::Proxy;
use spinetail::config::Config;
use spinetail::node::serve;
use spinetail::telemetry::logging;
use spinetail_protocol::constraints::Tier;
use spinetail_runtime::net;

#[derive(Debug, clap::Args)]
#[command(after_help = "Example:\n  spinetail dev --proxy --dir /tmp/trial")]
pub(crate) struct Args {
    /// Where the cluster's configuration and data stay between runs
    #[arg(long, default_value = "spinetail-dev")]
    dir: PathBuf,
    /// Also start a stock Swift proxy, for clients such as `swift` and rclone
    #[arg(long)]
    proxy: bool,
    /// The proxy's port
    #[arg(long, default_value_t = 8080, value_name = "PORT", value_parser = port())]
    proxy_port: u16,
    /// The object server's port
    #[arg(long, default_value_t = 6200, value_name = "PORT", value_parser = port())]
    object_port: u16,
    /// The container server's port
    #[arg(long, default_value_t = 6201, value_name = "PORT", value_parser = port())]
    container_port: u16,
    /// The account server's port
    #[arg(long, default_value_t = 6202, value_name = "PORT", value_parser = port())]
    account_port: u16,
}

fn port() -> clap::builder::RangedI64ValueParser<u16> {
    clap::value_parser!(u16).range(1..)
}

impl Args {
    fn address(&self, tier: Tier) -> SocketAddr {
        loopback(match tier {
            Tier::Account => self.account_port,
            Tier::Container => self.container_port,
            Tier::Object => self.object_port,
        })
    }

    fn proxy_address(&self) -> Option<SocketAddr> {
        self.proxy.then(|| loopback(self.proxy_port))
    }

    /// If a port is taken, the error names the flag that changes it. The stock proxy would even share its port silently.
    fn check_ports(&self) -> anyhow::Result<()> {
        let servers = Tier::ALL.map(|tier| (tier.name(), self.address(tier)));
        let mut taken = Vec::new();
        for (name, address) in
            servers.into_iter().chain(self.proxy_address().map(|at| ("proxy", at)))
        {
            let advice = format!("choose another with --{name}-port");
            ensure!(!taken.contains(&address), "port {} is named twice; {advice}", address.port());
            net::bind(address, 1, 0)
                .map_err(|error| anyhow!("can't use {address}: {error}; {advice}"))?;
            taken.push(address);
        }
        Ok(())
    }
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

/// Serves until a signal stops the node.
pub(crate) fn run(args: Args) -> anyhow::Result<()> {
    let directory = Directory::claim(&args.dir)?;
    args.check_ports()?;
    let confs = directory
        .generate(|tier| args.address(tier))
        .map_err(|error| anyhow!("can't write the cluster's files in {:?}: {error}", args.dir))?;
    let config = Config::load(&confs)?;
    let proxy = args.proxy_address().map(|at| Proxy::start(&directory, at)).transpose()?;
    let requests = match &proxy {
        Some(proxy) => examples::through_proxy(proxy),
        None => examples::direct(directory.path())?,
    };
    let node = serve::start(config)?;
    logging::flush();
    // A closed output is no reason to stop serving.
    let _ = write!(
        std::io::stdout(),
        "\nA local cluster is serving from {:?}. Ctrl-C stops it, and its data stays.\n{requests}",
        directory.path()
    );
    node.until_signalled()
}
