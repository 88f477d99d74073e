//! What a node tells of itself, and the commands that look at one.

mod commands;
mod health;
mod logs;
mod metrics;
mod recon;

use std::ffi::OsStr;
use std::fs;

use serde_json::Value;
use spinetail_protocol::constraints::Tier;

use crate::harness::{Cluster, Node, Request, spinetail};

const POLICY: &str = "X-Backend-Storage-Policy-Index";

fn get(node: &Node, path: &str) -> String {
    Request::new(node.address(Tier::Object), "GET", path).expect(200).text().into()
}

/// The sum of the samples of `metric` that have all of `labels`.
fn sum(page: &str, metric: &str, labels: &[&str]) -> f64 {
    let samples = page.lines().filter_map(|line| line.strip_prefix(metric)?.rsplit_once(' '));
    let is_wanted = |series: &str| {
        (series.is_empty() || series.starts_with('{'))
            && labels.iter().all(|it| series.contains(it))
    };
    samples.filter(|(series, _)| is_wanted(series)).map(|(_, it)| it.parse::<f64>().unwrap()).sum()
}

/// The exit code, standard output and standard error.
fn run<S: AsRef<OsStr>>(words: &str, more: impl IntoIterator<Item = S>) -> (i32, String, String) {
    let output = spinetail().args(words.split(' ')).args(more).output().unwrap();
    let [out, error] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    (output.status.code().unwrap(), out, error)
}

fn json(text: &str) -> Value {
    serde_json::from_str(text).unwrap_or_else(|error| panic!("{error}: {text}"))
}

fn status(node: &Node) -> (i32, Value) {
    let (code, report, _) = run("status --json", Tier::ALL.map(|tier| node.conf(tier)));
    (code, json(&report))
}

/// One running node whose default policy is in `engine`.
fn cluster_on(engine: &str) -> Cluster {
    let mut cluster = Cluster::stopped(1);
    let path = cluster.swift_dir().join("swift.conf");
    let option = format!("default = yes\ndiskfile_module = replication.{engine}");
    fs::write(&path, fs::read_to_string(&path).unwrap().replace("default = yes", &option)).unwrap();
    cluster.nodes[0].restart();
    cluster
}

/// Stores an object whose container update can't be delivered.
fn upload_unlisted(cluster: &Cluster, name: &str) {
    cluster.upload(name, "text").header("X-Container-Partition", 0).expect(201);
}
