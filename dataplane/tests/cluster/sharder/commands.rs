//! `spinetail shard`, on nodes that shard nothing by themselves.

use super::*;
use crate::harness::{Process, spinetail, wait_until};

/// With `count` rows in the root.
fn operated_cluster(count: usize) -> (Cluster, Names) {
    let mut cluster = Cluster::stopped(3);
    for node in &mut cluster.nodes {
        node.software.retain(|(tier, _)| *tier == Tier::Container);
        node.options = format!("{UNTHROTTLED}\ncleave_batch_size = 10");
        node.restart();
    }
    cluster.create(ROOT);
    update(&cluster, &cluster.replicas(ROOT), ROOT, &names(count), 0);
    (cluster, names(count))
}

fn shard_command(cluster: &Cluster, words: &str) -> std::process::Command {
    let mut command = spinetail();
    command.arg("shard").args(words.split(' ')).arg("--swift-dir").arg(cluster.swift_dir());
    command
}

/// Insists on an exit code and on `phrase` in either output. Returns standard output.
#[track_caller]
fn command(cluster: &Cluster, words: &str, code: i32, phrase: &str) -> String {
    let output = shard_command(cluster, words).output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    assert_eq!(output.status.code(), Some(code), "{stdout}{stderr}");
    assert!(
        stdout.contains(phrase) || stderr.contains(phrase),
        "no {phrase:?} in {stdout}{stderr}"
    );
    stdout
}

#[track_caller]
fn printed(cluster: &Cluster, words: &str, code: i32) -> Value {
    serde_json::from_str(&command(cluster, &format!("{words} --json"), code, "")).unwrap()
}

fn column(ranges: &Value, field: &str) -> Value {
    ranges.as_array().unwrap().iter().map(|range| range[field].clone()).collect()
}

fn put_ranges(cluster: &Cluster, container: &str, ranges: &Value) {
    for replica in cluster.replicas(container) {
        let put = cluster.request_to(&replica, "PUT", container).header(RECORD_TYPE, "shard");
        put.body(ranges.to_string()).expect(202);
    }
}

#[test]
fn a_container_is_split_and_split_again_and_joined_back() {
    let (cluster, expected) = operated_cluster(13);
    let found = printed(&cluster, "find a/c --rows-per-shard 4 --minimum-shard-size 2", 0);
    assert_eq!(column(&found, "upper"), json!(["é03", "é07", ""]));
    assert_eq!(column(&found, "object_count"), json!([4, 4, 5]));
    command(&cluster, "enable a/c --rows-per-shard 7 --dry-run", 0, "would be split into 2 shards");
    command(&cluster, "show a/c", 0, "is not sharded");

    let enabled = printed(&cluster, "enable a/c --rows-per-shard 7", 0);
    assert_eq!(printed(&cluster, "enable a/c --rows-per-shard 2", 0), enabled);
    command(&cluster, "show a/c", 0, "0 of 2 ranges cleaved");
    command(&cluster, "compact a/c", 1, "not sharded yet");
    let log = cluster.swift_dir().join("wait.log");
    let mut waiting = Process::spawn(&mut shard_command(&cluster, "enable a/c --wait"), log);
    wait_until("it has begun to wait", || waiting.log().contains("already being split"));
    settle(&cluster, &expected, 2);
    assert!(waiting.await_exit().success());
    command(&cluster, "enable a/c", 1, "sharded already");

    let first = text(&enabled[0], "name");
    command(&cluster, &format!("show {first}"), 0, r#"is a shard of "a/c""#);
    command(&cluster, &format!("compact {first}"), 1, "name its root");
    command(&cluster, &format!("enable {first} --rows-per-shard 4"), 0, "into 2 shards");
    settle(&cluster, &expected, 3);
    let shown = printed(&cluster, "show a/c", 0);
    assert_eq!(column(&shown["replicas"], "state"), Value::from_iter(["sharded"; 3]));
    assert_eq!(column(&shown["ranges"], "object_count"), json!([4, 3, 6]));

    command(&cluster, "compact a/c --shrink-threshold 3", 0, "no shards that can be joined");
    command(&cluster, "compact a/c --dry-run", 0, "1 shard of \"a/c\" would shrink");
    assert_eq!(printed(&cluster, "show a/c", 0), shown);
    command(&cluster, "compact a/c --max-shrinking 2", 0, "2 shards of \"a/c\" will shrink");
    settle(&cluster, &expected, 1);
    command(&cluster, "compact a/c", 0, "will shrink");
    run_until(&cluster, shard, || root_states(&cluster) == ["collapsed"; 3]);
    assert_listed(&cluster, &expected);
}

#[test]
fn overlaps_and_gaps_are_shown_and_repaired_and_no_row_is_lost() {
    let (cluster, mut expected) = operated_cluster(8);
    let enabled = printed(&cluster, "enable a/c --rows-per-shard 4", 0);
    settle(&cluster, &expected, 2);
    command(&cluster, "repair a/c", 0, "no gaps and no overlaps");

    // A rival of both shards, with a row that neither has.
    let name = ".shards_a/rival";
    let mut rival = enabled[0].clone();
    for (field, value) in [("name", json!(name)), ("upper", json!("")), ("state", json!(40))] {
        rival[field] = value;
    }
    cluster.create(name);
    for replica in cluster.replicas(name) {
        let post = cluster.request_to(&replica, "POST", name);
        post.header("X-Container-Sysmeta-Shard-Quoted-Root", ROOT).expect(204);
    }
    [name, ROOT].iter().for_each(|container| put_ranges(&cluster, container, &json!([rival])));
    update(&cluster, &cluster.replicas(name), name, &Names::from(["stray".into()]), 0);
    expected.insert("stray".into());
    assert_ne!(printed(&cluster, "show a/c", 1)["overlaps"], json!([]));
    command(&cluster, "compact a/c", 1, "repair");
    command(&cluster, "repair a/c", 1, "so new");
    command(&cluster, "repair a/c --min-shard-age 0 --dry-run", 0, "would change");
    let changed = printed(&cluster, "repair a/c --min-shard-age 0", 0);
    assert_eq!([column(&changed, "name"), column(&changed, "state")], [json!([name]), json!([50])]);
    run_until(&cluster, shard, || is_settled(&cluster, &expected, 2));

    // The last shard gives up some names, and nothing takes them.
    let mut narrowed = ranges(&cluster).pop().unwrap();
    narrowed["lower"] = "é05".into();
    narrowed["timestamp"] = cluster.timestamp().into();
    put_ranges(&cluster, ROOT, &json!([narrowed]));
    command(&cluster, "show a/c", 1, r#"No shard has the names from "é03" to "é05""#);
    command(&cluster, "repair a/c --min-shard-age 0", 0, "Changed 1 range");
    settle(&cluster, &expected, 2);
}

#[test]
fn what_cannot_be_done_is_explained_and_changes_nothing() {
    let (mut cluster, _) = operated_cluster(4);
    command(&cluster, "show a", 1, "is no container");
    command(&cluster, "show a/missing", 1, "no such container");
    command(&cluster, "find a/c --rows-per-shard 0", 2, "--rows-per-shard");
    command(
        &cluster,
        "enable a/c --rows-per-shard 4",
        1,
        "it has 4 objects, and two shards need 5",
    );
    cluster.nodes[0].kill();
    command(&cluster, "show a/c", 0, "No answer from");
    command(&cluster, "repair a/c", 1, "a primary did not answer");
    cluster.nodes[1].kill();
    command(&cluster, "enable a/c --rows-per-shard 2", 1, "check that those servers run");
    cluster.nodes[1].restart();
    assert_eq!(printed(&cluster, "show a/c", 0)["own_range"], Value::Null);
    command(&cluster, "enable a/c --rows-per-shard 2", 0, "warning: a primary did not answer");
}
