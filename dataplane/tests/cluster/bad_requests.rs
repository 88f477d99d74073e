//! A bad request gets Swift's status, stores nothing and disturbs no other connection.
//!
//! Where a test claims Swift's status, it runs against a stock server too.

use spinetail_protocol::constraints::Tier;

use crate::harness::{Cluster, Connection, Request, Software, files_below, wait_until};

const BOTH: [Software; 2] = [Software::Stock, Software::Spinetail];

/// Each case's name, all that it sends before it closes its side, and the status it earns.
fn cases(cluster: &Cluster) -> Vec<(&'static str, Vec<u8>, u16)> {
    let put = || cluster.upload("a/c/bad", "12345");
    let with = |name: &str, value: &str| put().header(name, value).bytes();
    let chunked = |body: &str| {
        put().body(body).without("Content-Length").header("Transfer-Encoding", "chunked").bytes()
    };
    let line = |line: &str| format!("{line}\r\n\r\n").into_bytes();
    let many_headers = (0..300).fold(put(), |put, n| put.header(&format!("X-Header-{n}"), n));
    vec![
        ("four words", line("GET /a b HTTP/1.1"), 400),
        ("unknown verb", cluster.request("BREW", "a/c/bad").bytes(), 405),
        ("long line", line(&format!("GET /{} HTTP/1.1", "a".repeat(8192))), 414),
        ("long header", with("X-Long", &"a".repeat(8192)), 400),
        ("many headers", many_headers.bytes(), 431),
        ("path not UTF-8", line("GET /d0/0/a/c/%ff HTTP/1.1"), 412),
        ("no object", line("GET /d0/0/a/c HTTP/1.1"), 400),
        ("no timestamp", put().without("X-Timestamp").bytes(), 400),
        ("bad timestamp", with("X-Timestamp", "noon"), 400),
        ("no length", put().body("").without("Content-Length").bytes(), 411),
        ("bad length", with("Content-Length", "five"), 400),
        ("over 5 GiB", with("Content-Length", "5368709123"), 413),
        ("long metadata", with("X-Object-Meta-A", &"a".repeat(257)), 400),
        ("past deadline", with("X-Delete-At", "1"), 400),
        ("unknown policy", with("X-Backend-Storage-Policy-Index", "9"), 503),
        ("wrong digest", with("Etag", &"0".repeat(32)), 422),
        ("short body", with("Content-Length", "6"), 499),
        ("short chunk", chunked("5\r\n123"), 499),
        ("no last chunk", chunked("5\r\n12345\r\n"), 499),
        ("bad chunk size", chunked("five\r\n12345\r\n0\r\n\r\n"), 499),
    ]
}

/// An upload that stays half done while others misbehave.
fn begin_bystander(cluster: &Cluster) -> Connection {
    cluster.upload("a/c/bystander", "half").header("Content-Length", 8).begin()
}

fn assert_only_the_bystander_is_stored(cluster: &Cluster, mut bystander: Connection) {
    bystander.write("done");
    assert_eq!(bystander.reply().status, 201);
    bystander.write(cluster.request("GET", "a/c/bystander").bytes());
    assert_eq!(bystander.reply().text(), "halfdone");
    assert_eq!(cluster.nodes[0].data_files().len(), 1);
    wait_until("no temporary file is left", || cluster.nodes[0].files("tmp").is_empty());
}

#[test]
fn malformed_truncated_and_oversized_requests_get_swifts_status() {
    for software in BOTH {
        let cluster = Cluster::object_server(software, "");
        let bystander = begin_bystander(&cluster);
        let mut wrong = Vec::new();
        for (name, bytes, expected) in cases(&cluster) {
            let mut connection = Connection::open(cluster.nodes[0].address(Tier::Object));
            connection.write(bytes);
            connection.finish_writing();
            let status = connection.reply().status;
            wrong.extend((status != expected).then(|| format!("{name}: {status}, not {expected}")));
        }
        assert!(wrong.is_empty(), "{software:?}: {wrong:#?}");
        assert_only_the_bystander_is_stored(&cluster, bystander);
    }
}

#[test]
fn an_upload_cut_at_any_byte_stores_nothing() {
    let cluster = Cluster::object_server(Software::Spinetail, "");
    let bystander = begin_bystander(&cluster);
    let whole = cluster.upload("a/c/cut", "12345").bytes();
    for length in 0..whole.len() {
        let mut connection = Connection::open(cluster.nodes[0].address(Tier::Object));
        connection.write(&whole[..length]);
        connection.finish_writing();
        assert!(matches!(connection.reply().status, 0 | 400..500), "cut at {length}");
    }
    assert_only_the_bystander_is_stored(&cluster, bystander);
}

#[test]
fn a_stalled_request_times_out_while_others_are_served() {
    for software in BOTH {
        let cluster = Cluster::object_server(software, "client_timeout = 2");
        let mut in_body = cluster.upload("a/c/stalled", "half").header("Content-Length", 8).begin();
        let mut in_head = Connection::open(cluster.nodes[0].address(Tier::Object));
        in_head.write("PUT /d0/0/a/c/stalled HTTP/1.1\r\nX-Time");
        cluster.upload("a/c/other", "served").expect(201);
        assert_eq!(in_body.reply().status, 408, "{software:?}");
        assert_eq!(in_head.reply().status, 0, "{software:?} closes without a reply");
        assert_eq!(cluster.nodes[0].data_files().len(), 1);
    }
}

#[test]
fn a_path_cannot_lead_outside_devices() {
    let cluster = Cluster::start(1);
    let node = &cluster.nodes[0];
    let outside = || {
        let mut files = files_below(cluster.swift_dir());
        files.retain(|file| !file.starts_with(&node.devices));
        files.retain(|file| !file.starts_with(node.devices.with_file_name("cache")));
        files.sort();
        files
    };
    let before = outside();
    let prefixes =
        ["../0", "%2e%2e/0", "..%2fcache/0", "./0", "/0", "d0/..", "d0/%2e%2e%2f..", "d0%00/0"];
    for (tier, name) in Tier::ALL.into_iter().zip(["a", "a/c", "a/c/o"]) {
        for prefix in prefixes {
            let request = Request::new(node.address(tier), "PUT", &format!("/{prefix}/{name}"));
            let request = request.header("X-Timestamp", 1).header("Content-Type", "a/b").body("");
            assert!(matches!(request.send().status, 400 | 412 | 507), "{tier:?} {prefix}");
        }
    }
    for target in ["/../0", "/d0/..", "/d0/0/..", "/d0/0/%2e%2e%2f%2e%2e%2f%2e%2e%2f%2e%2e"] {
        let status = Request::new(node.address(Tier::Object), "REPLICATE", target).send().status;
        assert!(matches!(status, 200 | 400), "{target}: {status}");
    }
    // Dots in a name are just part of the name.
    cluster.upload("a/../../../../../../o", "kept").expect(201);
    assert_eq!((node.data_files().len(), outside()), (1, before));
}
