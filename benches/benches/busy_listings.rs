//! Row PUTs beside 16 clients that list another container on the same device, while that is being
//! written too. It fails unless their p99 stays under three times that with no listing.
//!
//! `cargo build --release && cargo bench --bench busy_listings -- [SECONDS [ROUNDS]]`

use std::process::{Child, Command, Stdio};

use anyhow::{Context, ensure};
use serde_json::Value;
use spinetail_benches::{Cluster, Cpu, Software, median, numbers, program};
use spinetail_protocol::constraints::Tier;

const MAX_RATIO: f64 = 3.0;
/// The rows whose latency is measured.
const MEASURED: &str = "--container measured --mix row --connections 16 --no-fill";
/// Keeps the listed container busy, with and without the listings.
const WRITER: &str = "--container listed --mix row --connections 4 --rate 1000 --no-fill";
const LISTERS: &str = "--container listed --mix list --objects 100000 --connections 16";

/// A run of `spinetail bench`.
struct Load(Child);

struct Figures {
    per_second: f64,
    p99_millis: f64,
}

impl Load {
    fn start(cluster: &Cluster, flags: &str, seconds: f64) -> anyhow::Result<Self> {
        let server = cluster.address(0, Tier::Container);
        let mut command = Command::new(program());
        command.args(["bench", "--keep", "--json", "--swift-dir"]).arg(cluster.dir());
        command.args(format!("--server {server} --seconds {seconds} {flags}").split(' '));
        command.stdout(Stdio::piped());
        Cpu::Generator.run(|| command.spawn().context("can't run spinetail; build it")).map(Self)
    }

    fn finish(self) -> anyhow::Result<Figures> {
        let output = self.0.wait_with_output()?;
        ensure!(output.status.success(), "a load met errors");
        let report: Value = serde_json::from_slice(&output.stdout)?;
        let get = |path| {
            let figure = report.pointer(path).and_then(Value::as_f64);
            figure.with_context(|| format!("no {path} was reported"))
        };
        let p99_millis = 1e3 * get("/total/latency_seconds/p99")?;
        Ok(Figures { per_second: get("/total/per_second")?, p99_millis })
    }
}

/// Prints a row of the table, and returns the p99 of the measured rows.
fn measure(cluster: &Cluster, is_listed: bool, seconds: f64) -> anyhow::Result<f64> {
    let listers = format!("{LISTERS} --no-fill");
    let listers = is_listed.then(|| Load::start(cluster, &listers, seconds)).transpose()?;
    let writer = Load::start(cluster, WRITER, seconds)?;
    let rows = Load::start(cluster, MEASURED, seconds)?.finish();
    let written = writer.finish();
    let listings = listers.map(Load::finish).transpose()?.map_or(0.0, |it| it.per_second);
    let Figures { per_second, p99_millis } = written.and(rows)?;
    println!("| {listings:.0} | {per_second:.0} | {p99_millis:.2} |");
    Ok(p99_millis)
}

fn main() -> anyhow::Result<()> {
    let [seconds, rounds] = numbers([10.0, 5.0]);
    let cluster = Cluster::new(Software::Fs, 1, "")?;
    let _node = Cpu::Server.run(|| cluster.serve_all(0))?;
    Load::start(&cluster, LISTERS, 0.0)?.finish()?;
    println!("| Listings a second | Row PUTs a second | Their p99, ms |\n|--:|--:|--:|");
    let mut ratios = Vec::new();
    for _ in 0..(rounds as usize).max(1) {
        let alone = measure(&cluster, false, seconds)?;
        ratios.push(measure(&cluster, true, seconds)? / alone);
    }
    let ratio = median(ratios);
    println!("\nBeside the listings, the p99 is {ratio:.2} times that without them.");
    ensure!(ratio < MAX_RATIO, "that is not under {MAX_RATIO}");
    Ok(())
}
