//! Whole ssync sessions with a random flaw each, against a real receiver and a real sender.
//!
//! The fuzz targets reach only the parsers, since a session needs a node around it.

use fastrand::Rng;
use spinetail_protocol::Digest;
use spinetail_protocol::constraints::Tier;
use spinetail_ring::SwiftConf;

use super::bad_peers::beside_mock;
use super::mock::chunk;
use super::{REPLICATED, TestObject};
use crate::harness::{Cluster, Request, Software, wait_until};

const ACKNOWLEDGEMENT: &str = ":UPDATES: START\r\n:UPDATES: END\r\n";
const CONTENT: &str = "the content";

/// `SPINETAIL_GARBLED_SESSIONS` asks for more.
fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("SPINETAIL_GARBLED_SESSIONS").map_or(usual, |it| it.parse().unwrap())
}

/// Changes one byte or one line, or cuts the text short.
fn garble(text: &str, random: &mut Rng) -> Vec<u8> {
    let mut lines = Vec::from_iter(text.split_inclusive('\n').map(Vec::from));
    let [at, other] = [(); 2].map(|()| random.usize(..lines.len()));
    let column = random.usize(..lines[at].len());
    let special_bytes = b"\r\n\0\xff %:/-_,.09";
    let byte = if random.bool() {
        random.u8(..)
    } else {
        special_bytes[random.usize(..special_bytes.len())]
    };
    match random.u8(..8) {
        0 => lines[at][column] = byte,
        1 => lines[at].insert(column, byte),
        2 => _ = lines[at].remove(column),
        3 => _ = lines[at].splice(column..column, vec![byte; 1 << random.u8(..18)]),
        4 => _ = lines.remove(at),
        5 => lines.insert(at, lines[other].clone()),
        6 => lines.swap(at, other),
        _ => {
            lines[at].truncate(column);
            lines.truncate(at + 1);
        }
    }
    lines.concat()
}

/// Offers an object, and sends it, its metadata and another's tombstone.
fn session(cluster: &Cluster, name: &str) -> String {
    let hash = SwiftConf::load(cluster.swift_dir()).unwrap().salt.hash(&[name]);
    let length = CONTENT.len();
    let etag = Digest::of(CONTENT.as_bytes());
    format!(
        ":MISSING_CHECK: START\r\n{hash} 4000000000.00000 m:186a0,t:186a0\r\n:MISSING_CHECK: END\r\n\
         :UPDATES: START\r\n\
         PUT /{name}\r\nContent-Length: {length}\r\nContent-Type: a/b\r\nETag: {etag}\r\n\
         X-Timestamp: 4000000000.00000\r\n\r\n{CONTENT}\
         POST /{name}\r\nContent-Type: c/d\r\nContent-Type-Timestamp: 4000000001.00000\r\n\
         X-Object-Meta-A: b\r\nX-Timestamp: 4000000001.00000\r\n\r\n\
         DELETE /{name}-gone\r\nX-Timestamp: 4000000000.00000\r\n\r\n\
         :UPDATES: END\r\n"
    )
}

#[test]
fn a_receiver_ends_every_garbled_session_with_a_verdict_and_stores_no_wrong_byte() {
    // A slot that a session leaked would shut out the next.
    let options = "replication_concurrency = 1\nfiles_per_second = 0";
    let mut cluster = Cluster::object_server(Software::Spinetail, options);
    let is_acknowledged = |body: &[u8], random: &mut Rng| {
        let chunks = body.chunks(random.usize(1..200)).chain([&[][..]]);
        let reply = Request::new(cluster.nodes[0].address(Tier::Object), "SSYNC", "/d0/0")
            .body(Vec::from_iter(chunks.flat_map(chunk)))
            .without("Content-Length")
            .header("Transfer-Encoding", "chunked")
            .expect(200);
        let verdict = reply.text().lines().last().unwrap();
        let is_refusal = verdict.starts_with(":ERROR: ") && !verdict.starts_with(":ERROR: 503");
        assert!(is_refusal || reply.text().ends_with(ACKNOWLEDGEMENT), "{verdict}");
        !is_refusal
    };
    let mut outcomes = [0; 2];
    for seed in seeds(150) {
        println!("seed {seed}");
        let random = &mut Rng::with_seed(seed);
        let body = garble(&session(&cluster, &format!("a/c/{seed}")), random);
        outcomes[usize::from(is_acknowledged(&body, random))] += 1;
    }
    assert!(!outcomes.contains(&0), "{outcomes:?}");
    assert!(is_acknowledged(session(&cluster, "a/c/sound").as_bytes(), &mut Rng::with_seed(0)));

    let node = &mut cluster.nodes[0];
    assert_eq!(node.run("audit"), 0);
    assert!(node.files("quarantined").is_empty() && !node.data_files().is_empty());
    for file in node.data_files() {
        assert_eq!(std::fs::read(&file).unwrap(), CONTENT.as_bytes(), "{file:?}");
    }
    assert!(!node.process().log().contains("panicked"));
}

#[test]
fn a_sender_keeps_its_handoff_whatever_a_receiver_that_confirms_nothing_says() {
    let (mut cluster, peer) =
        beside_mock("", |it| TestObject::new(it, REPLICATED, "a/c/o").device(2));
    let object = TestObject::new(&cluster, REPLICATED, "a/c/o");
    object.put(4, &cluster.timestamp(), CONTENT.as_bytes()).expect(201);
    for seed in seeds(12) {
        println!("seed {seed}");
        let mut pass = cluster.nodes[0].begin_run("replicate");
        let mut call = peer.next_session();
        let reply = call.read_offers(true) + ACKNOWLEDGEMENT;
        call.say(garble(&reply, &mut Rng::with_seed(seed)));
        call.finish();
        wait_until("the pass ends", || {
            peer.try_accept().is_none() && pass.log().contains("failed")
        });
        assert_eq!((pass.await_exit().code(), object.holders()), (Some(1), vec![0, 1, 4]));
    }
    assert!(!cluster.nodes[0].process().log().contains("panicked"));
}
