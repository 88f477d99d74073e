//! Rebuilding and reverting fragments.

use std::fs;

use spinetail_protocol::pickle::{self, Value};
use spinetail_ring::SwiftConf;

use super::{
    CODED, SEGMENT_BYTES, TestObject, archive, as_fragment, edit_swift_conf, versions, wipe,
};
use crate::harness::{Cluster, Request, Software, noise};

/// One that is checked before it is sent, and one that is streamed.
const SIZES: [usize; 2] = [5_000, 2_500_001];

fn one_node() -> Cluster {
    Cluster::object_server(Software::Spinetail, "commit_window = 0")
}

fn with_policy(from: &str, to: &str) -> Cluster {
    let mut cluster = Cluster::stopped(1);
    edit_swift_conf(&cluster, from, to);
    cluster.nodes[0].serve_objects_with(Software::Spinetail);
    cluster
}

fn uncommitted(put: Request) -> Request {
    put.header("X-Backend-No-Commit", "true")
}

fn file_names(object: &TestObject<'_>, position: usize) -> Vec<String> {
    let files = versions(object.cluster, object.device(position));
    files.iter().map(|file| file.file_name().unwrap().to_str().unwrap().into()).collect()
}

#[test]
fn a_rotten_source_is_found_out_and_done_without() {
    for size in SIZES {
        let cluster = one_node();
        let body = noise(size);
        let object = TestObject::new(&cluster, CODED, "a/c/o");
        object.store(&body, |put| put);
        wipe(&cluster, object.device(0));
        let file = &versions(&cluster, object.device(2))[0];
        let mut content = fs::read(file).unwrap();
        content[100] ^= 1;
        fs::write(file, content).unwrap();
        cluster.nodes[0].run("replicate");
        assert!(object.get(0).expect(200).body == archive(&cluster, &body, 0));
    }
}

#[test]
fn a_wrong_source_that_matches_its_own_etag_never_leads_to_a_rebuild() {
    for (size, sources) in SIZES.into_iter().flat_map(|size| [(size, 1..5), (size, 1..6)]) {
        let cluster = one_node();
        let body = noise(size);
        let object = TestObject::new(&cluster, CODED, "a/c/o");
        let timestamp = cluster.timestamp();
        for at in sources.clone() {
            let mut content = archive(&cluster, &body, at);
            content[100] ^= u8::from(at == 2);
            object.put_fragment(at, at, &timestamp, &body).body(content).expect(201);
        }
        assert_eq!(cluster.nodes[0].run("replicate"), 1);
        assert_eq!(object.holders(), Vec::from_iter(sources));
    }
}

#[test]
fn objects_that_always_break_off_hold_back_no_other() {
    let cluster = one_node();
    let body = noise(SEGMENT_BYTES + 4000);
    let salt = SwiftConf::load(cluster.swift_dir()).unwrap().salt;
    let names = (0..).map(|number| format!("a/c/{number}"));
    let mut names: Vec<_> =
        names.filter(|it| salt.hash(&[it]).partition(2).0 == 0).take(11).collect();
    // Objects are offered in this order, so the sound one comes last.
    names.sort_by_key(|name| salt.hash(&[name]).suffix());
    let timestamp = cluster.timestamp();
    for at in 1..6 {
        let sound = archive(&cluster, &body, at);
        for (number, name) in names.iter().enumerate() {
            let mut content = sound.clone();
            content[sound.len() - 500] ^= u8::from(at == 2 && number < 10);
            let put = TestObject::new(&cluster, CODED, name).put(at, &timestamp, &content);
            as_fragment(put, at, &body).expect(201);
        }
    }
    assert_eq!(cluster.nodes[0].run("replicate"), 1);
    let status = |name: &String| TestObject::new(&cluster, CODED, name).get(0).send().status;
    assert_eq!(names.iter().map(status).collect::<Vec<_>>(), [&[404; 10][..], &[200]].concat());
}

#[test]
fn versions_are_never_mixed() {
    let cluster = one_node();
    let object = TestObject::new(&cluster, CODED, "a/c/o");
    let old = cluster.timestamp();
    let new = cluster.timestamp();
    for (at, timestamp, body) in [
        (1, &old, b"old"),
        (2, &old, b"old"),
        (3, &new, b"new"),
        (4, &new, b"new"),
        (5, &new, b"new"),
    ] {
        object.put_fragment(at, at, timestamp, body).expect(201);
    }
    assert_eq!(cluster.nodes[0].run("replicate"), 1);
    assert_eq!(object.holders(), [1, 2, 3, 4, 5]);
}

#[test]
fn an_empty_object_takes_as_many_sources_as_any() {
    let cluster = one_node();
    let object = TestObject::new(&cluster, CODED, "a/c/o");
    let timestamp = cluster.timestamp();
    (1..4).for_each(|at| _ = object.put_fragment(at, at, &timestamp, b"").expect(201));
    assert_eq!(cluster.nodes[0].run("replicate"), 1);
    assert_eq!(object.holders(), [1, 2, 3]);
    object.put_fragment(4, 4, &timestamp, b"").expect(201);
    assert_eq!(cluster.nodes[0].run("replicate"), 0);
    assert_eq!(object.holders(), [0, 1, 2, 3, 4, 5]);
}

#[test]
fn handoffs_only_reverts_and_does_not_rebuild() {
    let cluster = Cluster::object_server(Software::Spinetail, "handoffs_only = true");
    let object = TestObject::new(&cluster, CODED, "a/c/o");
    let timestamp = cluster.timestamp();
    for (at, index) in [(0, 0), (1, 1), (2, 2), (3, 3), (5, 4)] {
        object.put_fragment(at, index, &timestamp, b"body").expect(201);
    }
    for _ in 0..2 {
        assert_eq!(cluster.nodes[0].run("replicate"), 1);
        let report = cluster.nodes[0].last_run("replicate");
        assert!(
            report.contains(" 1 failed") && report.contains("handoffs_only is set"),
            "{report}"
        );
        assert_eq!(object.holders(), [0, 1, 2, 3, 4]);
    }
}

#[test]
fn a_waiting_fragment_stays_while_its_object_is_being_written() {
    let cluster = one_node();
    let object = TestObject::new(&cluster, CODED, "a/c/o");
    let timestamp = cluster.timestamp();
    uncommitted(object.put_fragment(1, 0, &timestamp, b"body")).expect(201);
    let upload = object.put_fragment(1, 0, &cluster.timestamp(), b"").header("Content-Length", 4);
    let mut upload = upload.header("Expect", "100-continue").begin();
    assert_eq!(upload.head().status, 100);
    cluster.nodes[0].run("replicate");
    for at in 0..2 {
        assert_eq!(file_names(&object, at), [format!("{timestamp}#0.data")]);
    }
}

#[test]
fn a_durable_offer_commits_a_waiting_fragment() {
    let cluster = one_node();
    let object = TestObject::new(&cluster, CODED, "a/c/o");
    let timestamp = cluster.timestamp();
    for at in 0..6 {
        let put = object.put_fragment(at, at, &timestamp, b"body");
        if at == 0 { uncommitted(put) } else { put }.expect(201);
    }
    assert_eq!(cluster.nodes[0].run("replicate"), 0);
    assert_eq!(file_names(&object, 0), [format!("{timestamp}#0#d.data")]);
    assert!(cluster.nodes[0].last_run("replicate").contains(" 0 done"));
}

#[test]
fn misplaced_fragments_go_home_durable_or_not() {
    for home in [Software::Spinetail, Software::Stock] {
        let mut cluster = Cluster::stopped(2);
        let away = TestObject::new(&cluster, CODED, "a/c/o").device(1) % 2;
        cluster.nodes[away].options = "commit_window = 0".into();
        cluster.nodes[away].serve_objects_with(Software::Spinetail);
        cluster.nodes[1 - away].serve_objects_with(home);
        let object = TestObject::new(&cluster, CODED, "a/c/o");
        let old = cluster.timestamp();
        let new = cluster.timestamp();
        object.put_fragment(1, 0, &old, b"old").expect(201);
        uncommitted(object.put_fragment(1, 0, &new, b"new")).expect(201);
        assert_eq!(cluster.nodes[away].run("replicate"), 0);
        assert_eq!(file_names(&object, 0), [format!("{old}#0#d.data"), format!("{new}#0.data")]);
        assert_eq!(file_names(&object, 1), [""; 0]);
    }
}

#[test]
fn a_fragment_goes_home_though_its_cached_hash_names_another_index() {
    for wrong_index in [2, 64] {
        let cluster = Cluster::object_server(Software::Spinetail, "handoffs_only = true");
        let object = TestObject::new(&cluster, CODED, "a/c/o");
        object.put_fragment(1, 0, &cluster.timestamp(), b"body").expect(201);
        let file = versions(&cluster, object.device(1)).remove(0);
        let suffix_dir = file.ancestors().nth(2).unwrap();
        let hash = Value::Dict(vec![(Value::Int(wrong_index), "0".repeat(32).as_str().into())]);
        let suffix = suffix_dir.file_name().unwrap().to_str().unwrap();
        let hashes = pickle::encode(&Value::Dict(vec![(suffix.into(), hash)]));
        fs::write(suffix_dir.with_file_name("hashes.pkl"), hashes).unwrap();
        fs::write(suffix_dir.with_file_name("hashes.invalid"), "").unwrap();
        for _ in 0..2 {
            // Its one failure is the work that `handoffs_only` skips.
            cluster.nodes[0].run("replicate");
            assert!(cluster.nodes[0].last_run("replicate").contains(" 1 failed\nskipped: "));
        }
        assert_eq!(object.holders(), [0]);
    }
}

#[test]
fn a_code_that_we_cannot_rebuild_is_warned_of_and_still_reverted() {
    let mut cluster = with_policy("liberasurecode_rs_vand", "jerasure_rs_vand");
    cluster.nodes[0]
        .process()
        .await_state("it warns", |node| node.log().contains("jerasure_rs_vand"));
    let object = TestObject::new(&cluster, CODED, "a/c/o");
    let timestamp = cluster.timestamp();
    // Two of them have changed places, so each is the other's home.
    for (at, index) in [1, 0, 2, 3, 4, 5].into_iter().enumerate() {
        object.put_fragment(at, index, &timestamp, b"body").expect(201);
    }
    cluster.nodes[0].run("replicate");
    for at in 0..6 {
        assert_eq!(file_names(&object, at), [format!("{timestamp}#{at}#d.data")]);
    }
    wipe(&cluster, object.device(0));
    assert_eq!(cluster.nodes[0].run("replicate"), 1);
    let report = cluster.nodes[0].last_run("replicate");
    assert!(report.contains("skipped: policy coded") && report.contains("jerasure_rs_vand"));
}

#[test]
fn duplicated_fragments_are_rebuilt_and_reverted_to_both_homes() {
    let counts = "data_fragments = 2\nec_num_parity_fragments = 1\nec_duplication_factor = 2";
    let cluster = with_policy("data_fragments = 4\nec_num_parity_fragments = 2", counts);
    let object = TestObject::new(&cluster, CODED, "a/c/o");
    let timestamp = cluster.timestamp();
    let body = noise(SIZES[1]);
    for (at, index) in [(0, 0), (2, 1)] {
        object.put_fragment(at, index, &timestamp, &body).expect(201);
    }
    (0..2).for_each(|_| _ = cluster.nodes[0].run("replicate"));
    for at in 0..6 {
        assert_eq!(file_names(&object, at), [format!("{timestamp}#{}#d.data", at % 3)]);
        assert!(object.get(at).expect(200).body == archive(&cluster, &body, at % 3));
    }
}
