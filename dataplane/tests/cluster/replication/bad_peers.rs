//! Peers that stall, lie or hang up cost nothing but their own share of a pass.

use std::thread;

use spinetail_protocol::Digest;
use spinetail_protocol::constraints::Tier;

use super::mock::{MockPeer, PeerRequest, chunk};
use super::{REPLICATED, TestObject, rewrite_ring, versions};
use crate::harness::{Cluster, Connection, Request, Software, noise, wait_until};

/// A node whose device `mocked` is replaced by a mock.
pub(super) fn beside_mock(
    options: &str,
    mocked: impl Fn(&Cluster) -> usize,
) -> (Cluster, MockPeer) {
    let cluster = Cluster::object_server(Software::Spinetail, options);
    let peer = MockPeer::new();
    let mocked = mocked(&cluster);
    rewrite_ring(&cluster, |id, device| {
        if id == mocked {
            device.address = peer.address().into();
            device.replication_address = peer.address().into();
        }
    });
    (cluster, peer)
}

/// Runs a pass over a handoff whose last primary is played by `play`. Returns the exit code, and
/// whether the handoff is still there.
fn revert_to(options: &str, play: impl FnOnce(&MockPeer, &mut Cluster)) -> (i32, bool) {
    let (mut cluster, peer) =
        beside_mock(options, |it| TestObject::new(it, REPLICATED, "a/c/o").device(2));
    TestObject::new(&cluster, REPLICATED, "a/c/o")
        .put(4, &cluster.timestamp(), b"body\n")
        .expect(201);
    let mut pass = cluster.nodes[0].begin_run("replicate");
    play(&peer, &mut cluster);
    wait_until("the pass ends", || peer.try_accept().is_none() && pass.log().contains("failed"));
    let holders = TestObject::new(&cluster, REPLICATED, "a/c/o").holders();
    assert_eq!(holders[..2], [0, 1]);
    (pass.await_exit().code().unwrap(), holders.contains(&4))
}

fn take_all(peer: &MockPeer) {
    let mut call = peer.next_session();
    call.answer_offers(true);
    call.acknowledge();
}

fn confirm(mut call: PeerRequest) {
    call.answer_offers(false);
    call.acknowledge();
}

#[test]
fn a_handoff_goes_once_it_is_confirmed() {
    let play = |peer: &MockPeer, _: &mut Cluster| {
        take_all(peer);
        confirm(peer.next_session());
    };
    assert!(!revert_to("", play).1);
}

#[test]
fn a_handoff_outlasts_a_receiver_that_hangs_up_stalls_or_only_says_yes() {
    let hangs_up = |peer: &MockPeer, _: &mut Cluster| peer.next_session().answer_offers(true);
    assert_eq!(revert_to("", hangs_up), (1, true));
    let stalls = |peer: &MockPeer, _: &mut Cluster| {
        let mut call = peer.next_session();
        call.answer_offers(false);
        call.lines_before("never");
    };
    assert_eq!(revert_to("http_timeout = 3", stalls), (1, true));
    let forgets = |peer: &MockPeer, _: &mut Cluster| (0..2).for_each(|_| take_all(peer));
    assert_eq!(revert_to("", forgets), (1, true));
}

#[test]
fn a_handoff_that_changes_during_its_confirmation_keeps_the_change() {
    let play = |peer: &MockPeer, cluster: &mut Cluster| {
        take_all(peer);
        let call = peer.next_session();
        TestObject::new(cluster, REPLICATED, "a/c/o")
            .put(4, &cluster.timestamp(), b"new")
            .expect(201);
        confirm(call);
    };
    assert!(revert_to("", play).1);
}

#[test]
fn a_confirmation_under_an_old_ring_removes_nothing() {
    let play = |peer: &MockPeer, cluster: &mut Cluster| {
        take_all(peer);
        let call = peer.next_session();
        let object = TestObject::new(cluster, REPLICATED, "a/c/o");
        let primary = object.device(2);
        let handoff = object.device(4);
        rewrite_ring(cluster, |id, device| match id {
            _ if id == primary => device.name = format!("d{handoff}"),
            _ if id == handoff => device.name = format!("d{primary}"),
            _ => {}
        });
        let loads = |log: String| log.matches("loaded ring").count();
        cluster.nodes[0].process().await_state("it has the ring", |node| loads(node.log()) == 2);
        confirm(call);
    };
    assert!(revert_to("", play).1);
}

#[test]
fn a_stalled_receiver_delays_no_other() {
    // No timeout ends the stall within the test's patience.
    let (cluster, _silent) =
        beside_mock("concurrency = 1\nnode_timeout = 900\nhttp_timeout = 900", |_| 2);
    let names: Vec<_> = (0..20).map(|number| format!("a/c/{number}")).collect();
    let objects: Vec<_> =
        names.iter().map(|name| TestObject::new(&cluster, REPLICATED, name)).collect();
    objects.iter().for_each(|it| _ = it.put(3, &cluster.timestamp(), b"body").expect(201));
    let _pass = cluster.nodes[0].begin_run("replicate");
    wait_until("the others have everything", || {
        let has_it = |it: &TestObject, at| it.device(at) == 2 || it.get(at).send().status == 200;
        objects.iter().all(|object| object.primaries().all(|at| has_it(object, at)))
    });
}

/// Opens a session to device 0, offers nothing, and starts the updates.
fn begin_updates(cluster: &Cluster) -> Connection {
    let request = Request::new(cluster.nodes[0].address(Tier::Object), "SSYNC", "/d0/0");
    let mut connection = request.header("Transfer-Encoding", "chunked").begin();
    connection.write(chunk(":MISSING_CHECK: START\r\n:MISSING_CHECK: END\r\n:UPDATES: START\r\n"));
    connection
}

fn put(cluster: &Cluster, stated_length: usize, body: &[u8]) -> Vec<u8> {
    let timestamp = cluster.timestamp();
    let etag = Digest::of(body);
    let head = format!(
        "PUT /a/c/o\r\nContent-Length: {stated_length}\r\nContent-Type: a/b\r\n\
         ETag: {etag}\r\nX-Timestamp: {timestamp}\r\n\r\n"
    );
    [head.as_bytes(), body].concat()
}

fn end_updates(mut connection: Connection) -> String {
    connection.write([chunk(":UPDATES: END\r\n"), chunk("")].concat());
    connection.reply().text().into()
}

#[test]
fn a_sender_that_lies_hangs_up_or_stalls_leaves_nothing_behind() {
    let cluster = Cluster::object_server(Software::Spinetail, "client_timeout = 2");
    thread::scope(|scope| {
        for size in [1_000, 1_500_000] {
            let body = noise(size);
            for stated in [size - 1, size + 1, size + 100, 1 << 62] {
                let mut connection = begin_updates(&cluster);
                connection.write(chunk(put(&cluster, stated, &body)));
                assert!(end_updates(connection).contains(":ERROR:"), "{stated} for {size}");
            }
            for hangs_up in [true, false] {
                let mut connection = begin_updates(&cluster);
                connection.write(&chunk(put(&cluster, size, &body))[..size]);
                hangs_up.then(|| connection.finish_writing());
                scope.spawn(move || assert!(connection.reply().text().contains(":ERROR:")));
            }
        }
    });
    assert_eq!(versions(&cluster, 0), Vec::<std::path::PathBuf>::new());
}

#[test]
fn a_stalled_sender_delays_no_other() {
    let options =
        "client_timeout = 900\nreplication_concurrency = 1\nreplication_lock_timeout = 900";
    let cluster = Cluster::object_server(Software::Spinetail, options);
    let mut stalled = begin_updates(&cluster);
    assert_eq!(stalled.head().status, 200);
    let mut connection = begin_updates(&cluster);
    connection.write(chunk(put(&cluster, 4, b"body")));
    assert!(end_updates(connection).ends_with(":UPDATES: END\r\n"));
    assert_eq!(versions(&cluster, 0).len(), 1);
}
