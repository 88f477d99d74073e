//! Clients that stall can't take a node past its memory, nor keep small requests out.

use std::process::Command;

use serde_json::{Value, json};
use spinetail_protocol::constraints::Tier;

use super::{ENGINES, command, device_request, memory_bytes, under_policy, with_both_engines};
use crate::harness::{Cluster, Connection, Process, Request, noise, wait_until};

const MIB: u64 = 1 << 20;
const PACKED: u8 = ENGINES[1];
/// No client times out by itself during a test.
const PATIENT: &str = "client_timeout = 600";

/// Starts the node under an `RLIMIT_DATA`, as `LimitDATA=` would.
fn under_data_limit(bytes: u64) -> (Cluster, Process) {
    spinetail_runtime::raise_file_limit();
    let mut cluster = with_both_engines(1, PATIENT);
    let node = &mut cluster.nodes[0];
    // This writes its files.
    node.restart();
    node.kill();
    let script = format!(r#"ulimit -d {} && exec "$0" serve "$@""#, bytes >> 10);
    let mut serve = Command::new("sh");
    serve.args(["-c", &script, env!("CARGO_BIN_EXE_spinetail")]);
    serve.args(Tier::ALL.map(|tier| node.conf(tier)));
    let mut process = Process::spawn(&mut serve, node.devices.with_file_name("limited.log"));
    process.await_state("it listens", |_| Tier::ALL.iter().all(|&tier| node.is_listening(tier)));
    (cluster, process)
}

fn with_budget(budget: &str) -> Cluster {
    spinetail_runtime::raise_file_limit();
    let mut cluster = with_both_engines(1, &format!("{PATIENT}\nmemory_budget = {budget}"));
    cluster.nodes[0].restart();
    cluster
}

fn metric(cluster: &Cluster, name: &str) -> u64 {
    let page = Request::new(cluster.nodes[0].address(Tier::Object), "GET", "/metrics").expect(200);
    let prefix = format!("spinetail_memory_{name} ");
    page.text().lines().find_map(|line| line.strip_prefix(&prefix)).unwrap().parse().unwrap()
}

fn expect_small_requests_to_be_served(cluster: &Cluster) {
    for tier in Tier::ALL {
        Request::new(cluster.nodes[0].address(tier), "GET", "/healthcheck").expect(200);
    }
    for policy in ENGINES {
        under_policy(policy, device_request(cluster, "d1", "PUT", "a/c/small").body("text"))
            .expect(201);
        assert_eq!(
            under_policy(policy, device_request(cluster, "d1", "GET", "a/c/small"))
                .expect(200)
                .body,
            b"text"
        );
    }
}

fn long_name(number: usize) -> String {
    format!("{number:x<1000}")
}

/// Sends all of `body` but its last byte.
fn stall(request: Request, body: &[u8]) -> Connection {
    request.body(&body[..body.len() - 1]).header("Content-Length", body.len()).begin()
}

#[test]
fn unread_listings_of_long_names_fit_under_a_data_limit() {
    let (cluster, _process) = under_data_limit(512 * MIB);
    assert_eq!(metric(&cluster, "budget_bytes"), 192 * MIB);
    device_request(&cluster, "d0", "PUT", "a/c").expect(201);
    let row = |number| {
        json!({"name": long_name(number), "created_at": "1", "size": 1, "content_type": "a/b",
               "etag": "e", "deleted": 0})
    };
    let rows = Value::from_iter((0..10_000).map(row));
    device_request(&cluster, "d0", "UPDATE", "a/c").body(rows.to_string()).expect(202);

    let listing = |query: &str| device_request(&cluster, "d0", "GET", "a/c").query(query);
    let formats = ["format=json", "format=xml", "format=plain"].into_iter().cycle();
    let mut unread: Vec<_> = formats.take(200).map(|it| listing(it).begin()).collect();
    let mut statuses: Vec<_> = unread.iter_mut().map(|it| it.head().status).collect();
    let refused = statuses.iter().filter(|&&status| status == 503).count();
    statuses.sort();
    statuses.dedup();
    assert_eq!(statuses, [200, 503]);
    assert_eq!(metric(&cluster, "refusals_total"), refused as u64);
    assert_eq!(listing("limit=10").expect(200).text().lines().count(), 10);
    expect_small_requests_to_be_served(&cluster);

    drop(unread);
    wait_until("the pages are freed", || metric(&cluster, "budget_used_bytes") < 96 * MIB);
    assert_eq!(listing("format=plain").expect(200).text().lines().count(), 10_000);
}

#[test]
fn stalled_packed_uploads_fit_under_a_data_limit() {
    let (cluster, _process) = under_data_limit(512 * MIB);
    let body = noise(250 << 10);
    let request = |method, number| {
        under_policy(PACKED, device_request(&cluster, "d0", method, &format!("a/c/{number}")))
    };
    let mut stalled: Vec<_> = (0..2000).map(|it| stall(request("PUT", it), &body)).collect();
    expect_small_requests_to_be_served(&cluster);

    let mut stored = 0;
    for (number, connection) in stalled.iter_mut().enumerate().rev().step_by(40) {
        connection.write(&body[body.len() - 1..]);
        match connection.reply().status {
            201 => {
                assert!(request("GET", number).expect(200).body == body);
                stored += 1;
            }
            0 | 408 | 503 => _ = request("GET", number).expect(404),
            status => panic!("upload {number} got {status}"),
        }
    }
    assert!(stored > 0);
    drop(stalled);
    wait_until("their memory is freed", || metric(&cluster, "budget_used_bytes") < 96 * MIB);
}

#[test]
fn the_allocator_leaves_most_of_a_data_limit_to_threads_and_buffers() {
    let (cluster, process) = under_data_limit(1100 * MIB);
    expect_small_requests_to_be_served(&cluster);
    assert!(memory_bytes(&process, "VmData:") < 300 * MIB);
}

#[test]
fn large_requests_of_every_kind_get_503_until_there_is_room() {
    let cluster = with_budget("64M");
    let node = &cluster.nodes[0];
    let body = noise(200_000);
    let account = cluster.replicas("a").remove(0);
    cluster.request_to(&account, "PUT", "a").expect(201);
    device_request(&cluster, "d0", "PUT", "a/c").expect(201);
    for number in 0..80 {
        let row = cluster.request_to(&account, "PUT", &format!("a/{}", long_name(number)));
        let row = row.header("X-Put-Timestamp", 1).header("X-Delete-Timestamp", 0);
        row.header("X-Object-Count", 0).header("X-Bytes-Used", 0).expect(201);
    }
    let update = || device_request(&cluster, "d0", "UPDATE", "a/c");
    let to_partition = |method| Request::new(node.address(Tier::Object), method, "/d0/0");
    let large = [
        (cluster.request_to(&account, "GET", "a"), 200),
        (update().body(format!("[{}]", " ".repeat(100_000))), 202),
        (update().body(format!("[{}0]", r#"{"":0},"#.repeat(1000))), 400),
        (
            device_request(&cluster, "d0", "CALL", "a/c")
                .body(r#"{"spinetail": 1, "call": {"remnants": {"after": ""}}}"#),
            200,
        ),
        (to_partition("REPLICATE"), 200),
        (to_partition("SURVEY").body(json!(vec![(0, "0".repeat(32)); 200]).to_string()), 200),
    ];

    let hold = |mib: u64| update().header("Content-Length", mib * MIB).begin();
    let mut held = vec![hold(20), hold(20)];
    wait_until("both have their memory", || metric(&cluster, "budget_used_bytes") > 40 * MIB);
    while metric(&cluster, "budget_used_bytes") < 55 * MIB {
        held.extend(
            (0..10).map(|_| stall(device_request(&cluster, "d0", "PUT", "a/c/stalled"), b"text")),
        );
    }
    let waiting: Vec<_> = large.iter().map(|(request, _)| request.begin()).collect();
    assert_eq!(Vec::from_iter(waiting.into_iter().map(|mut it| it.reply().status)), [503; 6]);
    expect_small_requests_to_be_served(&cluster);
    update().body("[]").expect(202);
    // Objects need no more than small buffers.
    for policy in ENGINES {
        under_policy(policy, device_request(&cluster, "d0", "PUT", "a/c/o").body(&body))
            .expect(201);
        assert!(
            under_policy(policy, device_request(&cluster, "d0", "GET", "a/c/o")).expect(200).body
                == body
        );
    }
    let status: Value = serde_json::from_str(&command(node, "status --json").1).unwrap();
    assert_eq!(status["processes"][0]["memory_budget_bytes"], 64 * MIB);
    assert_eq!(status["processes"][0]["memory_refusals"], 6);
    assert!(command(node, "status").1.contains("of 64.00 MiB   refused 6"));

    drop(held);
    wait_until("there is room", || metric(&cluster, "budget_used_bytes") < 24 * MIB);
    for (request, status) in large {
        request.expect(status);
    }
}

#[test]
fn stalled_clients_make_way_when_small_requests_need_their_memory() {
    let cluster = with_budget("32M");
    let body = noise(8 << 20);
    for policy in ENGINES {
        under_policy(policy, device_request(&cluster, "d0", "PUT", "a/c/large").body(&body))
            .expect(201);
    }
    let download =
        |policy| under_policy(policy, device_request(&cluster, "d0", "GET", "a/c/large"));
    let upload = || device_request(&cluster, "d0", "PUT", "a/c/stalled");
    let mut oldest = stall(upload(), b"text");
    let mut stalled = Vec::from_iter(ENGINES.repeat(20).into_iter().map(|it| download(it).begin()));
    stalled.extend((0..600).map(|_| stall(upload(), b"text")));
    assert_eq!(oldest.reply().status, 408);
    assert!(metric(&cluster, "evictions_total") > 0);
    expect_small_requests_to_be_served(&cluster);
}
