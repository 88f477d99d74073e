//! The command line of `spinetail bench`.

use std::time::Duration;

use clap::value_parser;
use spinetail_protocol::Endpoint;
use spinetail_protocol::sync_to::Url;

use super::mix::Mix;
use super::pace::Pace;
use crate::cli::common::args::Cluster;

const MAX_SECONDS: f64 = 30.0 * 86_400.0;
const MAX_OBJECT_BYTES: u64 = 64 << 30;

#[derive(clap::Args)]
#[command(
    after_help = "Without --server or --url it loads the whole cluster through its rings. Every object that is \
read is verified, and the objects are deleted at the end; the container stays. Runs at the same time need a --container each. Exits with 1 if any request failed.

Examples:
  spinetail bench --swift-dir spinetail-dev --mix get=9,put=1 --size 4K,1M
  spinetail bench --server 10.0.0.1:6200 --mix put --rate 5000 --json
  spinetail bench --url http://proxy:8080/v1/AUTH_test"
)]
pub(crate) struct Args {
    /// Load only this object or container server, spelt as the rings in --swift-dir have it
    #[arg(long, value_name = "HOST:PORT", help_heading = "Target")]
    pub(super) server: Option<Endpoint>,
    /// Load an account through a proxy. It needs no rings
    #[arg(long, conflicts_with_all = ["server", "account"], help_heading = "Target")]
    pub(super) url: Option<Url>,
    /// The proxy's X-Auth-Token [default: $OS_AUTH_TOKEN]
    #[arg(long, requires = "url", help_heading = "Target")]
    pub(super) token: Option<String>,
    /// The account, which is created if it is missing
    #[arg(long, default_value = "AUTH_bench", value_name = "NAME", help_heading = "Target")]
    pub(super) account: String,
    /// The container, which is created if it is missing [default: bench, or bench-POLICY]
    #[arg(long, value_name = "NAME", help_heading = "Target")]
    container: Option<String>,
    /// The storage policy [default: the cluster's default]
    #[arg(long, value_name = "NAME", help_heading = "Target")]
    pub(super) policy: Option<String>,
    /// Have the object server tell the container of each write, as a proxy would
    #[arg(long, requires = "server", help_heading = "Target")]
    pub(super) update_container: bool,
    #[command(flatten)]
    pub(super) cluster: Cluster,

    /// Operations and their weights: get, head, put, delete, list, and row for a container server
    #[arg(long, default_value = "get", value_name = "OP[=N],...", help_heading = "Load")]
    pub(super) mix: Mix,
    /// Object sizes, equally often. K, M and G are powers of 1,024
    #[arg(long, default_value = "4K", value_delimiter = ',', value_parser = size, help_heading = "Load")]
    pub(super) size: Vec<u64>,
    /// How many objects or rows to store first for reading, and as many again for deleting
    #[arg(long, default_value_t = 1000, value_name = "N", help_heading = "Load",
        value_parser = value_parser!(u64).range(1..=1 << 32))]
    pub(super) objects: u64,
    /// Requests under way at once
    #[arg(long, short, default_value_t = 64, value_name = "N", help_heading = "Load",
        value_parser = value_parser!(u16).range(1..))]
    pub(super) connections: u16,
    /// Open a connection for each request, as Swift's proxy does
    #[arg(long, help_heading = "Load")]
    pub(super) no_keep_alive: bool,
    /// Requests a second, whatever the replies do. Latency then counts from when each was due
    #[arg(long, value_name = "N", value_parser = rate, help_heading = "Load")]
    pub(super) rate: Option<f64>,
    /// How long to measure
    #[arg(long, default_value = "10", value_parser = seconds, help_heading = "Load")]
    pub(super) seconds: Duration,
    /// End sooner, after this many requests
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..), help_heading = "Load")]
    requests: Option<u64>,
    /// Threads that make the load
    #[arg(long, default_value_t = 1, value_name = "N", help_heading = "Load",
        value_parser = value_parser!(u16).range(1..=256))]
    pub(super) cores: u16,

    /// Leave everything stored
    #[arg(long)]
    pub(super) keep: bool,
    /// Use what an earlier run with --keep stored, given the same --size and --objects
    #[arg(long)]
    pub(super) no_fill: bool,
    /// Print the result as JSON
    #[arg(long)]
    pub(super) json: bool,
}

impl Args {
    pub(super) fn pace(&self) -> Pace {
        Pace { rate: self.rate, span: self.seconds, requests: self.requests.unwrap_or(u64::MAX) }
    }

    /// A container keeps its policy for good, so each policy has its own.
    pub(super) fn container(&self) -> String {
        let of_policy = || self.policy.as_ref().map(|policy| format!("bench-{policy}"));
        self.container.clone().or_else(of_policy).unwrap_or("bench".into())
    }
}

fn size(text: &str) -> Result<u64, &'static str> {
    let (digits, unit) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let shift = match unit.to_ascii_uppercase().as_str() {
        "" | "B" => Some(0),
        "K" | "KIB" => Some(10),
        "M" | "MIB" => Some(20),
        "G" | "GIB" => Some(30),
        _ => None,
    };
    let bytes =
        digits.parse::<u64>().ok().zip(shift).and_then(|(n, shift)| n.checked_mul(1 << shift));
    bytes
        .filter(|&bytes| bytes <= MAX_OBJECT_BYTES)
        .ok_or("write it like 512, 4K or 16M, up to 64G")
}

fn rate(text: &str) -> Result<f64, &'static str> {
    let rate = text.parse().ok().filter(|rate| (0.001..=1e9).contains(rate));
    rate.ok_or("give a number from 0.001 to 1e9")
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..=MAX_SECONDS).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number of seconds, up to 30 days")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_have_binary_units_and_a_limit() {
        assert_eq!(["0", "4k", "3MiB", "64G"].map(size), [0, 4096, 3 << 20, 64 << 30].map(Ok));
        for text in ["", "K", "4KB", "1.5M", "-1", "65G", "99999999999999999G"] {
            assert!(size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn spans_and_rates_are_finite() {
        for text in ["NaN", "inf", "-1", "1e300"] {
            assert!(seconds(text).is_err() && rate(text).is_err(), "{text}");
        }
    }
}
