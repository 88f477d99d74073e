//! What the device can do, as fio measures it with direct I/O.

use std::path::Path;
use std::process::Command;

use anyhow::Context;

#[derive(Clone, Copy)]
pub struct Fio {
    /// fio's `rw`: `read`, `randread` or `write`.
    pub pattern: &'static str,
    pub block_bytes: u64,
    pub depth: usize,
}

impl Fio {
    /// Works in `dir`. Reads share a file of 2 GiB. Writes go to a new one, as uploads do, and are synced.
    pub fn bytes_per_second(self, dir: &Path, seconds: f64) -> anyhow::Result<f64> {
        let Self { pattern, block_bytes, depth } = self;
        let (direction, file) = match pattern {
            "write" => ("write", "--size=16G --unlink=1 --end_fsync=1"),
            _ => ("read", "--size=2G --time_based"),
        };
        let options = format!(
            "--name={direction} --rw={pattern} --bs={block_bytes} --iodepth={depth} {file} --direct=1 \
             --ioengine=io_uring --runtime={:.0}ms --output-format=json",
            seconds * 1e3
        );
        let output = Command::new("fio").args(options.split(' ')).current_dir(dir).output();
        let output = output.context("can't run fio; install it")?;
        let report = serde_json::from_slice::<serde_json::Value>(&output.stdout).ok();
        let rate = report.and_then(|report| report["jobs"][0][direction]["bw_bytes"].as_f64());
        rate.filter(|_| output.status.success())
            .with_context(|| format!("fio failed: {}", String::from_utf8_lossy(&output.stderr)))
    }
}
