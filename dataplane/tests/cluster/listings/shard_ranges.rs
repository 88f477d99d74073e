//! Shard ranges in the container server and in replication. These tests set the ranges by hand.

use std::time::Duration;

use serde_json::{Value, json};
use spinetail_protocol::Timestamp;
use spinetail_protocol::shard::ShardState::*;
use spinetail_protocol::shard::{self, Bounds, ShardRange, ShardState};

use super::stock::mixed_nodes;
use super::*;

const SHARD: &str = ".shards_a/c-1";

fn range(name: &str, lower: &str, upper: &str, state: ShardState) -> ShardRange {
    let time = Timestamp::from_secs(4_000_000_000);
    let range = ShardRange::new(name.into(), Bounds::new(lower, upper), state, time);
    ShardRange {
        object_count: 2,
        bytes_used: 6,
        epoch: state.is_leaving().then_some(time),
        ..range
    }
}

/// A root's ranges, with the first of its two shards cleaved.
fn half_cleaved() -> Vec<ShardRange> {
    vec![
        ShardRange { object_count: 5, ..range("a/c", "", "", Sharding) },
        range(SHARD, "", "m", Cleaved),
        range(".shards_a/c-é", "m", "", Created),
    ]
}

fn sharded() -> Vec<ShardRange> {
    let states = half_cleaved().into_iter().zip([Sharded, Active, Active]);
    states.map(|(range, state)| ShardRange { state, ..range }).collect()
}

fn put(cluster: &Cluster, replica: &Replica, name: &str, ranges: &[ShardRange]) -> Request {
    let request = cluster.request_to(replica, "PUT", name).header(shard::RECORD_TYPE, "shard");
    request.body(json!(ranges).to_string())
}

fn create_shard(cluster: &Cluster, replica: &Replica, state: ShardState) {
    let request = put(cluster, replica, SHARD, &[range(SHARD, "", "m", state)]);
    let request = request.header(shard::AUTO_CREATE, true).header(shard::QUOTED_ROOT, "a/c");
    request.header(POLICY, 0).expect(201);
}

fn shard_row(cluster: &Cluster, replica: &Replica, name: &str) {
    let request = cluster.request_to(replica, "PUT", &format!("{SHARD}/{name}"));
    request.header("X-Size", 3).header("X-Content-Type", "a/b").header("X-Etag", "e").expect(201);
}

/// As a peer sends them.
fn merge(cluster: &Cluster, replica: &Replica, ranges: &[ShardRange]) {
    let call = json!(["merge_shard_ranges", ranges, "peer"]).to_string();
    replicate_call(cluster, replica, "a/c", &call).expect(202);
}

fn stored_ranges(cluster: &Cluster, replica: &Replica, name: &str) -> Vec<ShardRange> {
    let reply = replicate_call(cluster, replica, name, r#"["get_shard_ranges"]"#).expect(200);
    assert!(reply.body.is_ascii());
    shard::parse_ranges(&reply.body).unwrap()
}

/// What the proxy gets from a replica: names of rows or of shards, or a status.
fn proxied(cluster: &Cluster, replica: &Replica, name: &str, record_type: &str) -> String {
    let request = cluster.request_to(replica, "GET", name).query("states=listing");
    match request.header(shard::RECORD_TYPE, record_type).header(POLICY, 0).send() {
        reply if reply.status < 300 => reply.text().trim_end().replace('\n', " "),
        reply => reply.status.to_string(),
    }
}

fn all_proxied(cluster: &Cluster, name: &str, record_type: &str) -> Vec<String> {
    cluster.replicas(name).iter().map(|it| proxied(cluster, it, name, record_type)).collect()
}

#[test]
fn ranges_replicate_both_ways_with_stock_and_are_served_alike() {
    let (cluster, stock) = mixed_nodes();
    let pick = |name, of_stock| {
        let is_stock = |it: &Replica| it.server == stock.address(Tier::Container);
        cluster.replicas(name).into_iter().find(|it| is_stock(it) == of_stock).unwrap()
    };
    let [ours, theirs] = [false, true].map(|of_stock| pick("a/c", of_stock));
    cluster.request_to(&ours, "PUT", "a/c").expect(201);
    let mut ranges = half_cleaved();
    ranges.push(ShardRange { is_deleted: true, ..range(".shards_a/c-2", "", "z", Active) });
    put(&cluster, &ours, "a/c", &ranges).expect(202);
    create_shard(&cluster, &pick(SHARD, false), Active);
    run_everywhere(&cluster, "replicate");
    assert_eq!(headers(&cluster, SHARD, shard::QUOTED_ROOT), ["a/c"; 3]);

    // One change reaches us by their push, one by our pull, and one reaches them by their pull.
    let recount = |replica, at: usize, objects| {
        let mut range = ranges[at].clone();
        range.set_counts(objects, 0, Some(1), range.timestamp.plus(Duration::from_secs(objects)));
        put(&cluster, replica, "a/c", &[range]).expect(202);
    };
    let assert_counts = |expected: [u64; 2]| {
        let stored = stored_ranges(&cluster, &theirs, "a/c");
        assert_eq!([stored[0].object_count, stored[2].object_count], expected);
        assert_eq!(stored_ranges(&cluster, &ours, "a/c"), stored);
    };
    recount(&theirs, 1, 7);
    recount(&ours, 2, 8);
    stock.run_stock(Tier::Container, "container.replicator");
    assert_counts([7, 8]);
    recount(&theirs, 1, 9);
    run_everywhere(&cluster, "replicate");
    assert_counts([9, 8]);

    let queries = [
        "",
        "states=listing",
        "states=updating&reverse=on",
        "states=auditing&marker=m",
        "states=listing&marker=x&end_marker=y",
        "states=20,Cleaved&includes=m",
        "states=soon",
    ];
    let variants =
        [("X-Nothing", ""), (shard::RECORD_FORMAT, "namespace"), (shard::INCLUDE_DELETED, "yes")];
    for (query, (name, value)) in
        queries.iter().flat_map(|it| variants.map(|variant| (it, variant)))
    {
        let get = |replica| {
            let request = cluster.request_to(replica, "GET", "a/c").header(name, value);
            let request = request.query(&format!("format=json&{query}"));
            let reply = request.header(shard::RECORD_TYPE, "shard").send();
            let format = reply.header(shard::RECORD_FORMAT).map(str::to_owned);
            (reply.status, format, serde_json::from_slice::<Value>(&reply.body).ok())
        };
        assert_eq!(get(&ours), get(&theirs), "{query} with {name}");
    }
    for (name, accepts_quoted, status) in [("m", false, 301), ("n", false, 201), ("n o", true, 301)]
    {
        let send = |replica| {
            let request = row(&cluster, replica, name).header("X-Backend-Accept-Redirect", true);
            let reply =
                request.header("X-Backend-Accept-Quoted-Location", accepts_quoted).expect(status);
            ["Location", "X-Backend-Location-Is-Quoted", "X-Backend-Redirect-Timestamp"]
                .map(|name| reply.header(name).map(str::to_owned))
        };
        assert_eq!(send(&ours), send(&theirs), "{name}");
    }
}

#[test]
fn a_new_replica_of_a_root_never_lists_rows_that_it_lacks() {
    let cluster = listing_nodes(1, "");
    cluster.create("a");
    let replicas = cluster.replicas("a/c");
    let first = &replicas[0];
    cluster.request_to(first, "PUT", "a/c").expect(201);
    row(&cluster, first, "x").expect(201);
    merge(&cluster, first, &half_cleaved());

    // A `sync` alone makes a replica that no request finds.
    let sync = json!(["sync", 0, "00", "peer", "1", "1", "0", "", "1", 0, 0,
        {"spinetail": 1, "account": "a", "container": "c", "marked_deleted": false, "shard_ranges_hash": 1}]);
    replicate_call(&cluster, &replicas[1], "a/c", &sync.to_string()).expect(200);
    assert_eq!(listings(&cluster, "a/c"), ["x", "404", "404"]);

    for _ in 0..2 {
        run_everywhere(&cluster, "replicate");
    }
    assert_eq!(all_proxied(&cluster, "a/c", "auto"), [".shards_a/c-1 a/c"; 3]);
    assert_eq!(all_proxied(&cluster, "a/c", "object"), ["x", "409", "409"]);
    assert_eq!(headers(&cluster, "a/c", "X-Container-Object-Count"), ["1", "5", "5"]);
    cluster.request_to(&replicas[1], "DELETE", "a/c").expect(409);
    assert_eq!(run_everywhere(&cluster, "update"), 1, "only the replica that has the rows reports");

    merge(&cluster, first, &sharded());
    run_everywhere(&cluster, "replicate");
    assert_eq!(headers(&cluster, "a/c", shard::SHARDING_STATE), ["sharding", "sharded", "sharded"]);
    assert_eq!(all_proxied(&cluster, "a/c", "auto"), [".shards_a/c-1 .shards_a/c-é"; 3]);
    assert_eq!(all_proxied(&cluster, "a/c", "object"), ["x", "409", "409"]);
    assert_eq!(listings(&cluster, "a/c"), ["x", "", ""]);
    run_everywhere(&cluster, "update");
    assert_eq!(headers(&cluster, "a", "X-Account-Object-Count"), ["4"; 3]);

    // A gap gets a filler, which is refused, and which the proxy is not told to cache.
    let is_cacheable = || {
        let get = cluster.request_to(&replicas[1], "GET", "a/c").query("states=listing");
        let name = "X-Backend-Override-Shard-Name-Filter";
        let get = get.header(shard::RECORD_TYPE, "auto").header(name, "sharded");
        get.expect(200).header(name).is_some()
    };
    assert!(is_cacheable());
    let mut lost = sharded().remove(1);
    lost.set_deleted(lost.timestamp.plus(Duration::from_secs(1)));
    merge(&cluster, &replicas[1], &[lost]);
    assert_eq!(proxied(&cluster, &replicas[1], "a/c", "auto"), "a/c .shards_a/c-é");
    assert!(!is_cacheable());
}

#[test]
fn a_put_that_makes_a_missing_replica_does_not_list_the_root_as_empty() {
    let cluster = listing_nodes(1, "");
    let replicas = cluster.replicas("a/c");
    for replica in &replicas[..2] {
        cluster.request_to(replica, "PUT", "a/c").expect(201);
    }
    replicas[..2].iter().for_each(|replica| merge(&cluster, replica, &sharded()));
    cluster.request_to(&replicas[2], "PUT", "a/c").header("X-Container-Meta-A", "b").expect(202);
    assert_eq!(proxied(&cluster, &replicas[2], "a/c", "auto"), "404");
    run_everywhere(&cluster, "replicate");
    assert_eq!(all_proxied(&cluster, "a/c", "auto"), [".shards_a/c-1 .shards_a/c-é"; 3]);
    assert_eq!(headers(&cluster, "a/c", "X-Container-Meta-A"), ["b"; 3]);
}

#[test]
fn a_listing_gets_ranges_that_do_not_overlap_and_a_sharder_gets_them_whole() {
    let cluster = listing_nodes(1, "");
    let replica = &cluster.replicas("a/c")[0];
    cluster.request_to(replica, "PUT", "a/c").expect(201);
    let mut ranges = vec![range("a/c", "", "", Sharded), range("s/acceptor", "", "", Active)];
    let letters = Vec::from_iter(('a'..='z').map(String::from));
    let donor = |it: &[String]| range(&format!("s/{}", it[1]), &it[0], &it[1], Shrinking);
    ranges.extend(letters.windows(2).map(donor));
    merge(&cluster, replica, &ranges);
    let get = |record_type, query: &str, filter| {
        let request = cluster.request_to(replica, "GET", "a/c");
        let request = request.query(&format!("format=json&states=listing&{query}"));
        let request = request.header("X-Backend-Override-Shard-Name-Filter", filter);
        let reply = request.header(shard::RECORD_TYPE, record_type).expect(200);
        let label = |it: &ShardRange| {
            format!("{}({}-{})", it.container(), it.bounds.lower, it.bounds.upper)
        };
        Vec::from_iter(shard::parse_ranges(&reply.body).unwrap().iter().map(label))
    };
    assert_eq!(get("auto", "reverse=on&marker=b", "no"), ["b(a-b)", "acceptor(-a)"]);
    assert_eq!(get("shard", "end_marker=b", "no"), ["b(a-b)", "acceptor(-)"]);
    let cached = get("auto", "marker=y", "sharded");
    assert_eq!(cached.len(), 27);
    assert_eq!(cached[..2], ["acceptor(-a)", "b(a-b)"]);
    assert_eq!(cached[25..], ["z(y-z)", "acceptor(z-)"]);

    // Either of two active ranges may have the rows, so both are asked and neither is cached.
    merge(&cluster, replica, &[range("s/rival", "z", "", Active)]);
    assert_eq!(get("auto", "marker=z", "sharded"), ["acceptor(-)", "rival(z-)"]);
}

#[test]
fn a_shard_is_listed_only_by_the_replicas_that_have_its_rows() {
    let cluster = listing_nodes(1, "");
    let replicas = cluster.replicas(SHARD);
    put(&cluster, &replicas[0], SHARD, &[]).header(POLICY, 0).expect(404);
    put(&cluster, &replicas[0], SHARD, &[]).header(shard::AUTO_CREATE, true).expect(400);
    replicas[..2].iter().for_each(|replica| create_shard(&cluster, replica, Created));
    run_everywhere(&cluster, "replicate");
    assert_eq!(all_proxied(&cluster, SHARD, "auto"), ["409"; 3]);

    shard_row(&cluster, &replicas[0], "b");
    put(&cluster, &replicas[0], SHARD, &[range(SHARD, "", "m", Cleaved)]).expect(202);
    put(&cluster, &replicas[1], SHARD, &[range(SHARD, "", "m", Active)]).expect(202);
    assert_eq!(all_proxied(&cluster, SHARD, "auto"), ["b", "409", "409"]);
    run_everywhere(&cluster, "replicate");
    assert_eq!(all_proxied(&cluster, SHARD, "auto"), ["b"; 3]);

    run_everywhere(&cluster, "update");
    assert_eq!(listings(&cluster, ".shards_a"), ["c-1"; 3]);
    assert_eq!(headers(&cluster, ".shards_a", "X-Account-Object-Count"), ["0"; 3]);
}

#[test]
fn a_shard_that_got_no_rows_is_listed_once_its_replicas_agree() {
    let cluster = listing_nodes(1, "");
    let replicas = cluster.replicas(SHARD);
    for replica in &replicas {
        create_shard(&cluster, replica, Created);
        put(&cluster, replica, SHARD, &[range(SHARD, "", "m", Active)]).expect(202);
    }
    run_everywhere(&cluster, "replicate");
    assert_eq!(all_proxied(&cluster, SHARD, "auto"), [""; 3]);
}

#[test]
fn a_handoff_keeps_the_rows_that_it_has_yet_to_cleave() {
    let cluster = listing_nodes(1, "");
    let replicas = cluster.replicas("a/c");
    let is_primary = |it: &Replica| replicas.iter().any(|primary| primary.device == it.device);
    let handoffs = (1..6).map(|steps| moved(&cluster, &replicas[0], steps));
    let handoffs: Vec<_> = handoffs.filter(|it| !is_primary(it)).take(2).collect();
    for handoff in &handoffs {
        cluster.request_to(handoff, "PUT", "a/c").expect(201);
        put(&cluster, handoff, "a/c", &sharded()).expect(202);
    }
    row(&cluster, &handoffs[0], "x").expect(201);
    run_everywhere(&cluster, "replicate");
    assert_eq!(cluster.request_to(&handoffs[0], "GET", "a/c").expect(200).text(), "x\n");
    cluster.request_to(&handoffs[1], "GET", "a/c").expect(404);
    assert_eq!(headers(&cluster, "a/c", shard::SHARDING_STATE), ["sharded"; 3]);
}

#[test]
fn bad_ranges_are_refused_whole_and_with_the_reason() {
    let cluster = listing_nodes(1, "");
    cluster.create("a/c");
    let replica = &cluster.replicas("a/c")[0];
    let ranges = [range(SHARD, "", "m", Found), range(".shards_a/c-2", "z", "m", Found)];
    let reason = put(&cluster, replica, "a/c", &ranges).expect(400);
    assert!(
        reason.text().contains("c-2") && reason.text().contains("lower bound"),
        "{}",
        reason.text()
    );
    let call = json!(["merge_shard_ranges", ranges, "peer"]).to_string();
    replicate_call(&cluster, replica, "a/c", &call).expect(400);
    for body in ["", "{}", "[1]", r#"[{"name": "a/c"}]"#] {
        put(&cluster, replica, "a/c", &[]).body(body).expect(400);
    }
    put(&cluster, replica, "a/c", &ranges[..1]).header(shard::INSTANCE, "soon").expect(400);
    put(&cluster, replica, "a/c", &[]).header("Content-Length", (32 << 20) + 1).expect(413);
    assert_eq!(stored_ranges(&cluster, replica, "a/c"), []);
}
