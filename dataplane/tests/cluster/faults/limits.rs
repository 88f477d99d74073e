//! Input past each limit is refused, by a node that has little memory to spare.

use std::fs;
use std::process::Command;

use spinetail_protocol::Digest;
use spinetail_protocol::constraints::Tier;

use super::{SMALL_ARENAS, cap_memory, device_request, memory_bytes, start_capped, under_policy};
use crate::harness::{Cluster, Process, Request, wait_until};

/// A node with a container and an object on `d0`.
fn capped() -> Cluster {
    let mut cluster = Cluster::stopped(1);
    start_capped(&mut cluster.nodes[0]);
    device_request(&cluster, "d0", "PUT", "a/c").expect(201);
    device_request(&cluster, "d0", "PUT", "a/c/o").body([0; 1000]).expect(201);
    cluster
}

fn with_footer(cluster: &Cluster, json: &str) -> Request {
    in_mime(cluster, "x", json)
}

fn in_mime(cluster: &Cluster, content: &str, json: &str) -> Request {
    let sum = Digest::of(json.as_bytes());
    let body = format!(
        "--b\r\nX-Document: object body\r\n\r\n{content}\r\n--b\r\n\
         X-Document: object metadata\r\nContent-MD5: {sum}\r\n\r\n{json}\r\n--b--"
    );
    device_request(cluster, "d0", "PUT", "a/c/footed")
        .header("X-Backend-Obj-Metadata-Footer", "yes")
        .header("X-Backend-Obj-Multipart-Mime-Boundary", "b")
        .body(format!("{:x}\r\n{body}\r\n0\r\n\r\n", body.len()))
        .without("Content-Length")
        .header("Transfer-Encoding", "chunked")
}

#[test]
fn input_past_a_limit_is_refused_and_the_node_serves_on() {
    let cluster = capped();
    let get = || device_request(&cluster, "d0", "GET", "a/c/o");
    let headers = |count, bytes| {
        (0..count).fold(get(), |get, n| get.header(&format!("X-{n}"), "a".repeat(bytes)))
    };
    let ranges = |count| {
        let ranges: Vec<_> = (0..count).map(|n| format!("{n}-{n}")).collect();
        get().header("Range", format!("bytes={}", ranges.join(",")))
    };
    let batch = |method, json: &str| device_request(&cluster, "d0", method, "a/c").body(json);
    let survey = Request::new(cluster.nodes[0].address(Tier::Object), "SURVEY", "/d0/0");
    let cases = [
        (
            "a long request line",
            device_request(&cluster, "d0", "GET", &format!("a/c/{}", "o".repeat(9000))),
            414,
        ),
        ("a long header", headers(1, 9000), 400),
        ("many headers", headers(190, 1), 200),
        ("too many headers", headers(201, 1), 431),
        ("a large head", headers(7, 8000), 200),
        ("too large a head", headers(12, 8000), 400),
        ("many ranges", ranges(50), 206),
        ("too many ranges", ranges(51), 416),
        ("a footer", with_footer(&cluster, "{}"), 201),
        ("too large a footer", with_footer(&cluster, &format!("{{}}{}", " ".repeat(300_000))), 413),
        ("a nested footer", with_footer(&cluster, &r#"{"a":"#.repeat(40_000)), 400),
        ("too large a batch", batch("UPDATE", "").header("Content-Length", (32 << 20) + 1), 413),
        ("too large a call", batch("CALL", "").header("Content-Length", (8 << 20) + 1), 413),
        ("too large a survey", survey.header("Content-Length", 640_001), 413),
        ("a nested batch", batch("UPDATE", &"[".repeat(100_000)), 400),
        ("a nested call", batch("CALL", &r#"{"call":"#.repeat(100_000)), 400),
        (
            "gigabytes of maps",
            batch("UPDATE", &format!("[{}0]", r#"{"":0},"#.repeat(4 << 20))),
            413,
        ),
        ("as many in a call", batch("CALL", &format!("[{}0]", r#"{"":0},"#.repeat(1 << 20))), 413),
    ];
    for (name, request, status) in cases {
        assert_eq!(request.send().status, status, "{name}");
    }
    get().expect(200);
}

#[test]
fn an_upload_in_mime_is_held_to_max_file_size_and_an_archive_has_room_for_its_headers() {
    let mut cluster = Cluster::stopped(1);
    let path = cluster.swift_dir().join("swift.conf");
    let conf = fs::read_to_string(&path).unwrap() + "[swift-constraints]\nmax_file_size = 100\n";
    fs::write(path, conf).unwrap();
    start_capped(&mut cluster.nodes[0]);
    for (policy, bytes, status) in [(0, 100, 201), (0, 101, 413), (1, 180, 201), (1, 66_000, 413)] {
        let upload = under_policy(policy, in_mime(&cluster, &"x".repeat(bytes), "{}"));
        upload.header("X-Object-Sysmeta-Ec-Frag-Index", 0).expect(status);
    }
    for (policy, bytes) in [(0, 100), (1, 180)] {
        let stored =
            under_policy(policy, device_request(&cluster, "d0", "GET", "a/c/footed")).expect(200);
        assert_eq!(stored.body.len(), bytes);
    }
}

#[test]
fn a_ring_that_inflates_past_the_limit_takes_no_memory() {
    let mut cluster = capped();
    let ring = cluster.swift_dir().join("object.ring.gz");
    // After a full flush a block stands alone, so one megabyte is compressed, and then repeated.
    let script = r"
import sys, zlib
stream = zlib.compressobj(wbits=31)
block = lambda content: stream.compress(content) + stream.flush(zlib.Z_FULL_FLUSH)
sys.stdout.buffer.write(block(b'R1NG\0\2') + block(bytes(1 << 20)) * 1100)";
    let bomb = Command::new("python3").args(["-c", script]).output().unwrap();
    assert!(bomb.status.success());
    fs::write(ring.with_extension("new"), bomb.stdout).unwrap();
    fs::rename(ring.with_extension("new"), ring).unwrap();
    let node = &mut cluster.nodes[0];
    node.process().await_state("it is refused", |it| it.log().contains("is too large"));
    assert!(memory_bytes(node.process(), "VmHWM:") < 200 << 20);
    Request::new(node.address(Tier::Object), "GET", "/healthcheck").expect(200);
}

#[test]
fn connections_past_the_limit_get_503_until_some_close() {
    let mut cluster = Cluster::start(1);
    let node = &mut cluster.nodes[0];
    node.kill();
    let mut serve = Command::new("sh");
    serve.args(["-c", r#"ulimit -n 400 && exec "$0" serve "$1""#, env!("CARGO_BIN_EXE_spinetail")]);
    let log = node.devices.with_file_name("limited.log");
    let mut process = Process::spawn(serve.arg(node.conf(Tier::Object)).envs([SMALL_ARENAS]), log);
    process.await_state("it listens", |_| node.is_listening(Tier::Object));
    cap_memory(&process);
    let server = node.address(Tier::Object);
    // Each core takes its share of the 300, and the kernel picks a connection's core.
    let mut idle = Vec::new();
    wait_until("every core is full", || {
        let served = |_| {
            let mut connection = Request::new(server, "GET", "/healthcheck").begin();
            (connection.reply().status == 200).then_some(connection)
        };
        idle.extend((idle.len()..300).filter_map(served));
        idle.len() == 300
    });
    let mut first = idle.remove(0);
    assert_eq!(cluster.upload("a/c/o", "").expect(503).text(), "Too many connections");
    first.write(cluster.upload("a/c/o", "served").bytes());
    assert_eq!(first.reply().status, 201);
    drop(idle);
    wait_until("it recovers", || cluster.request("GET", "a/c/o").send().status == 200);
}
