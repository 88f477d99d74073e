//! Swift's expirer beside our nodes, and after them.

use super::*;
use crate::harness::{Proxy, REPLICATED, now};

#[test]
fn the_stock_expirer_works_beside_a_backfill_and_on_what_an_export_queued() {
    let mut cluster = Cluster::stopped(1);
    let _rsync = Rsync::start(&mut cluster);
    cluster.nodes[0].software[Tier::Object as usize].1 = Software::Stock;
    cluster.nodes[0].restart();
    let proxy = cluster.start_proxy();
    proxy.create_container(REPLICATED);
    let put = |name: &str| proxy.request("PUT", &format!("{REPLICATED}/{name}")).body("x");
    let put_and_outlive = |name| {
        put(name).header("X-Delete-After", 2).expect(201);
        let deadline = now().as_secs() + 2;
        wait_until("the deadline passes", || now().as_secs() >= deadline);
    };
    let left = |cluster: &Cluster| {
        (proxy.listing(REPLICATED, "").join(" "), cluster.nodes[0].data_files().len())
    };
    put("kept").expect(201);
    put_and_outlive("theirs");

    serve(&mut cluster.nodes[0], &Tier::ALL, Software::Spinetail);
    assert_eq!(cluster.nodes[0].run("update"), 0);
    assert_eq!(left(&cluster), ("kept theirs".into(), 6));
    let swift_dir = cluster.swift_dir();
    std::thread::scope(|scope| {
        scope.spawn(|| stock_expirer(swift_dir));
        backfill(&cluster, &[], 0);
    });
    assert_eq!(left(&cluster), ("kept".into(), 3));

    // Without `expirer_queue`, only the export tells Swift of this one.
    put_and_outlive("ours");
    stop(&mut cluster.nodes[0]);
    command(&cluster.nodes[0], "export", 0);
    serve(&mut cluster.nodes[0], &Tier::ALL, Software::Stock);
    assert_eq!(left(&cluster), ("kept".into(), 6));
    let daemons =
        ["replicator", "updater"].map(|it| daemon(&cluster.nodes[0], Tier::Container, it));
    run_stock(cluster.swift_dir(), daemons);
    stock_expirer(cluster.swift_dir());
    assert_eq!(left(&cluster), ("kept".into(), 3));
}

#[test]
fn a_queue_with_another_name_and_divisor_is_written_worked_off_and_exported() {
    const QUEUE: &str =
        "expiring_objects_account_name = due\nexpiring_objects_container_divisor = 1000";
    const DEADLINE: u64 = 9_000_000_500;
    let mut cluster = Cluster::stopped(1);
    cluster.nodes[0].options = format!("{QUEUE}\nexpirer_queue = true");
    cluster.nodes[0].restart();
    let proxy = Proxy::start_with(cluster.swift_dir(), |conf| {
        conf.replace("[DEFAULT]", &format!("[DEFAULT]\n{QUEUE}"))
    });
    proxy.create_container(REPLICATED);
    for name in ["replicated/expires", "replicated/lifted"] {
        proxy.request("PUT", name).header("X-Delete-At", DEADLINE).body("x").expect(201);
    }
    proxy.request("POST", "replicated/lifted").expect(202);
    proxy.request("PUT", "replicated/segment").body("x").expect(201);
    let manifest = proxy.request("PUT", "replicated/large").query("multipart-manifest=put");
    manifest.body(r#"[{"path": "/replicated/segment"}]"#).expect(201);
    let deletion = proxy.request("DELETE", "replicated/large");
    deletion.query("multipart-manifest=delete&async=yes").expect(204);
    // This command finds no server's file in swift_dir, so it aims at the usual queue, whose
    // container for this name is in another partition.
    let body = cluster.swift_dir().join("swift.conf");
    let mut put = spinetail();
    put.args(["put", "AUTH_test/replicated/own"]).arg(body).arg("--delete-at");
    put.arg(DEADLINE.to_string()).arg("--swift-dir").arg(cluster.swift_dir());
    assert!(put.status().unwrap().success());

    for job in ["update", "update", "audit", "update"] {
        assert_eq!(cluster.nodes[0].run(job), 0, "{job}");
    }
    assert_eq!(proxy.listing(REPLICATED, ""), ["expires", "lifted", "own"]);
    let list = |name: &str| cluster.request("GET", name).send().text().to_owned();
    let entries: String = list(".due").lines().map(|it| list(&format!(".due/{it}"))).collect();
    let mut entries: Vec<_> = entries.lines().collect();
    entries.sort();
    let entry = |name| format!("{DEADLINE}-AUTH_test/replicated/{name}");
    assert_eq!(entries, ["expires", "own"].map(entry));

    stop(&mut cluster.nodes[0]);
    assert_mentions(&command(&cluster.nodes[0], "export", 0), &["2 deadlines queued"]);
    let databases = cluster.nodes[0].files("containers");
    let mentions = |account: &[u8]| {
        let has_it = |bytes: Vec<u8>| bytes.windows(account.len()).any(|it| it == account);
        databases.iter().any(|path| has_it(fs::read(path).unwrap()))
    };
    assert_eq!([mentions(b".due"), mentions(b".expiring_objects")], [true, false]);
}
