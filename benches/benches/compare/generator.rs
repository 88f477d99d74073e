//! Runs `spinetail bench`, and reads its report.

use std::process::Command;

use anyhow::{Context, ensure};
use serde_json::Value;
use spinetail_benches::{Cpu, program};

/// The flags that all runs against one target share.
#[derive(Clone)]
pub(crate) struct Generator(pub Vec<String>);

pub(crate) struct Report(Value);

impl Generator {
    pub(crate) fn with(mut self, flags: &str) -> Self {
        self.0.extend(flags.split_whitespace().map(String::from));
        self
    }

    /// Stores what the load reads or deletes.
    pub(crate) fn fill(&self) -> anyhow::Result<()> {
        self.run("--seconds 0").map(drop)
    }

    pub(crate) fn measure(&self, seconds: f64) -> anyhow::Result<Report> {
        self.run(&format!("--no-fill --seconds {seconds}"))
    }

    fn run(&self, flags: &str) -> anyhow::Result<Report> {
        let mut command = Command::new(program());
        command.args(["bench", "--keep", "--json"]).args(self.clone().with(flags).0);
        let output =
            Cpu::Generator.run(|| command.output().context("can't run spinetail; build it"))?;
        ensure!(
            output.status.success(),
            "{command:?}: {}",
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(Report(serde_json::from_slice(&output.stdout)?))
    }
}

impl Report {
    /// `path` is a JSON pointer.
    pub(crate) fn get(&self, path: &str) -> anyhow::Result<f64> {
        self.0
            .pointer(path)
            .and_then(Value::as_f64)
            .with_context(|| format!("no {path} was reported"))
    }
}
