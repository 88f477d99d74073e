//! `spinetail status`.

mod screen;

use std::io::{self, IsTerminal};
use std::time::Duration;

use serde::Serialize;
use spinetail::node::admin;
use spinetail::telemetry::status::NodeStatus;

use crate::cli::common::args::ConfFiles;
use crate::cli::common::terminal::output::Output;
use crate::cli::common::verdict::Verdict;

/// To the top left corner, and clear from there.
const CLEAR: &str = "\x1b[H\x1b[J";

#[derive(clap::Args)]
#[command(
    after_help = "Exits with 3 if a device is full or out of service, or a job's last pass had \
    failures; with 1 if the node can't be reached.\n\n\
    Example:\n  spinetail status --watch /etc/swift/{object,container,account}-server.conf"
)]
pub(crate) struct Args {
    /// Go on until interrupted, showing the requests of each interval
    #[arg(long)]
    watch: bool,
    /// The pause between looks
    #[arg(long, default_value = "2", value_name = "SECONDS", value_parser = interval, requires = "watch")]
    interval: Duration,
    /// Print a JSON object; with --watch, one on each line
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    files: ConfFiles,
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number from 0.1 to 86400")
}

#[derive(Serialize)]
struct Report<'a> {
    problems: Vec<String>,
    /// One, unless the servers are run apart.
    processes: &'a [NodeStatus],
}

impl<'a> Report<'a> {
    fn of(processes: &'a [NodeStatus]) -> Self {
        Self { problems: processes.iter().flat_map(NodeStatus::problems).collect(), processes }
    }

    fn text(&self, is_json: bool, earlier: &[NodeStatus]) -> anyhow::Result<String> {
        if is_json {
            return Ok(Output::json(self)? + "\n");
        }
        let screen = |now: &NodeStatus| {
            let is_same = |it: &&NodeStatus| {
                it.pid == now.pid && it.started_at as u64 == now.started_at as u64
            };
            screen::render(now, earlier.iter().find(is_same)) + "\n"
        };
        let output = Output::new();
        let mut text = self.processes.iter().map(screen).collect::<String>();
        text.extend(self.problems.iter().map(|problem| format!("! {}\n", output.text(problem))));
        Ok(text + if self.problems.is_empty() { "No problems.\n" } else { "" })
    }
}

pub(super) fn run(args: &Args) -> anyhow::Result<Verdict> {
    let config = args.files.load()?;
    let output = Output::new();
    if !args.watch {
        let processes = admin::status(&config)?;
        let report = Report::of(&processes);
        output.print(&report.text(args.json, &[])?)?;
        return Ok(if report.problems.is_empty() { Verdict::Healthy } else { Verdict::Problem });
    }
    let clear = if !args.json && io::stdout().is_terminal() { CLEAR } else { "" };
    let mut earlier = Vec::new();
    loop {
        // A node that restarts is worth going on watching.
        let answer = admin::status(&config);
        let report = match &answer {
            Ok(processes) => Report::of(processes),
            Err(error) => Report { problems: vec![error.to_string()], processes: &[] },
        };
        output.print(&(clear.to_owned() + &report.text(args.json, &earlier)?))?;
        earlier = answer.unwrap_or_default();
        std::thread::sleep(args.interval);
    }
}
