//! The servers' own verbs, and the reports that containers owe their accounts.

use super::*;

#[test]
fn a_container_lives_and_dies_and_its_account_hears_of_it() {
    let cluster = listing_nodes(1, "");
    cluster.create("a");
    let account = &cluster.replicas("a")[0];
    let container = &cluster.replicas("a/c")[0];
    let request = |method| {
        let request = cluster.request(method, "a/c").header("X-Account-Host", account.server);
        request
            .header("X-Account-Device", &account.device)
            .header("X-Account-Partition", account.partition)
    };
    row(&cluster, container, "o").expect(404);
    request("PUT").header("X-Container-Meta-Word", "café").expect(201);
    request("PUT").header(POLICY, 1).expect(409);
    assert_eq!(listings(&cluster, "a"), ["c", "", ""]);

    for name in ["d/1", "d/2", "o"] {
        row(&cluster, container, name).expect(201);
    }
    let listing = request("GET").query("delimiter=/").expect(200);
    assert_eq!(
        (listing.text(), listing.header("X-Container-Meta-Word")),
        ("d/\no\n", Some("café"))
    );
    request("DELETE").expect(409);
    assert_eq!([run_everywhere(&cluster, "update"), run_everywhere(&cluster, "update")], [1, 0]);
    assert_eq!(headers(&cluster, "a", "X-Account-Bytes-Used"), ["9"; 3]);

    for name in ["d/1", "d/2", "o"] {
        cluster.request_to(container, "DELETE", &format!("a/c/{name}")).expect(204);
    }
    request("DELETE").expect(204);
    request("HEAD").expect(404);
    assert_eq!(listings(&cluster, "a"), ["", "c", "c"]);
    cluster.request("DELETE", "a").expect(204);
    assert_eq!(
        cluster.request("HEAD", "a").expect(404).header("X-Account-Status"),
        Some("Deleted")
    );
    cluster.request("PUT", "a").expect(403);
}

#[test]
fn an_update_stores_all_of_its_rows_or_none() {
    let cluster = listing_nodes(1, "");
    cluster.create("a/c");
    let item = |name| {
        format!(
            r#"{{"name": "{name}", "created_at": "1", "size": 1, "content_type": "", "etag": "", "deleted": 0}}"#
        )
    };
    cluster.request("UPDATE", "a/c").body(format!("[{}, {}]", item("x"), item(""))).expect(400);
    cluster.request("UPDATE", "a/c").body(format!("[{}, {}]", item("y"), item("z"))).expect(202);
    assert_eq!(listings(&cluster, "a/c")[0], "y z");
}

#[test]
fn a_container_without_an_account_fails_no_pass_and_reports_once_there_is_one() {
    let cluster = listing_nodes(1, "");
    cluster.create("a/c");
    assert_eq!(run_everywhere(&cluster, "update"), 0);
    cluster.create("a");
    assert_eq!(run_everywhere(&cluster, "update"), 3);
    assert_eq!(listings(&cluster, "a"), ["c"; 3]);
}

#[test]
fn replicate_refuses_what_it_cannot_do() {
    let cluster = listing_nodes(1, "");
    let replica = &cluster.replicas("a/c")[0];
    let call = |json: &str| replicate_call(&cluster, replica, "a/c", json);
    let sync = r#"["sync", 5, "00", "peer", "1", "1", "0", """#;
    call(&format!("{sync}]")).expect(404);
    let other_name =
        r#"{"spinetail": 1, "account": "a", "container": "d", "marked_deleted": false}"#;
    call(&format!(r#"{sync}, "1", 0, 0, {other_name}]"#)).expect(400);

    cluster.create("a/c");
    for json in ["", "{}", "[]", r#"["dance"]"#, r#"["sync"]"#, r#"["merge_items", [{}], "peer"]"#]
    {
        call(json).expect(400);
    }
    call(r#"["merge_items", [], "peer", {"spinetail": 1, "id": "peer", "after": 9}]"#).expect(409);
    call(r#"["complete_rsync", "id", "hash_0000000001.00000.db"]"#).expect(404);
    call(r#"["merge_shard_ranges", [{}], "peer"]"#).expect(400);
    assert_eq!(call(r#"["get_shard_ranges"]"#).expect(200).text(), "[]");
}
