//! What arrives in a cluster that is stock Swift throughout.

use super::*;
use crate::harness::{now, wait_until};

const COMPARED: [&str; 10] = [
    "Content-Disposition",
    "Content-Type",
    "Etag",
    "X-Delete-At",
    "X-Object-Manifest",
    "X-Object-Meta-Colour",
    "X-Static-Large-Object",
    "X-Symlink-Target",
    "X-Symlink-Target-Etag",
    "X-Timestamp",
];

fn assert_alike(clusters: [&ProxiedCluster; 2], container: &str) {
    let names = clusters[0].names(container);
    assert_eq!(clusters[1].names(container), names);
    for path in names.iter().map(|name| format!("{container}/{name}")) {
        for query in ["symlink=get&multipart-manifest=get", ""] {
            let [ours, theirs] = clusters
                .map(|cluster| cluster.proxy.request("GET", &path).query(query).expect(200));
            assert!(ours.body == theirs.body, "{path}");
            for name in COMPARED {
                assert_eq!(theirs.header(name), ours.header(name), "{name} of {path}?{query}");
            }
        }
    }
}

fn upload_every_kind(cluster: &ProxiedCluster, container: &str) {
    let put = |name: &str| cluster.proxy.request("PUT", &format!("{container}/{name}")).body("");
    put("empty").expect(201);
    put("odd é?%20/../~+").body("odd").header("X-Object-Meta-Colour", "grün").expect(201);
    put("brief").header("X-Delete-After", 3600).header("Content-Disposition", "x").expect(201);
    put("part/1").body(noise(2_500_000)).expect(201);
    let small = put("part/2").body("tail").expect(201);
    put("dynamic").header("X-Object-Manifest", format!("{container}/part/")).expect(201);
    let parts = format!(r#"[{{"path": "{container}/part/1"}}, {{"path": "{container}/part/2"}}]"#);
    put("static").query("multipart-manifest=put").body(parts).expect(201);
    let link = |name| put(name).header("X-Symlink-Target", format!("{container}/part/2"));
    link("soft").expect(201);
    link("hard").header("X-Symlink-Target-Etag", small.header("Etag").unwrap()).expect(201);
}

#[test]
fn objects_of_every_kind_and_their_changes_arrive_once() {
    let (source, destination, recorder) = recorded_pair(3, Software::Stock);
    for policy in [REPLICATED, CODED] {
        destination.accept_into(policy);
        source.send_from(policy, realm_target(policy));
        upload_every_kind(&source, policy);
    }
    assert_eq!([source.sync(), source.sync()], [0, 0]);
    assert_eq!(recorder.take().matches("PUT /v1/").count(), 2 * 9);
    assert_eq!((source.sync(), &*recorder.take()), (0, ""));
    for policy in [REPLICATED, CODED] {
        assert_eq!(destination.names(policy).len(), 9);
        assert_alike([&source, &destination], policy);
    }

    for policy in [REPLICATED, CODED] {
        let request = |method, name| source.proxy.request(method, &format!("{policy}/{name}"));
        let post = request("POST", "brief").header("X-Object-Meta-Colour", "red");
        post.header("Content-Type", "text/new").expect(202);
        request("PUT", "empty").body("no longer").expect(201);
        request("DELETE", "soft").expect(204);
        request("POST", "odd é?%20/../~+").header("X-Delete-After", 1).expect(202);
    }
    let deadline = now().as_secs() + 1;
    wait_until("the objects expire", || now().as_secs() > deadline);
    assert_eq!(source.sync(), 0);
    for policy in [REPLICATED, CODED] {
        assert_eq!(destination.names(policy).len(), 7);
        assert_alike([&source, &destination], policy);
    }
}

#[test]
fn a_url_and_the_container_key_do_without_a_realm() {
    let (source, destination, recorder) = recorded_pair(1, Software::Stock);
    destination.accept_into("c");
    source.send_from("c", format!("http://{}/v1/AUTH_test/c", recorder.address));
    source.put("c/kept", "a body to count");
    source.put("c/deleted", "");
    assert_eq!([source.sync(), source.sync()], [0, 0]);
    assert_eq!(recorder.take().matches("a body to count").count(), 1);
    assert_eq!(destination.names("c"), ["deleted", "kept"]);
    source.proxy.request("DELETE", "c/deleted").expect(204);
    assert_eq!(source.sync(), 0);
    assert_alike([&source, &destination], "c");
}
