//! `status`, `locate` and `inspect`.

use super::*;
use crate::harness::{CODED, Process, files_below};

#[test]
fn status_shows_a_node_and_exits_by_its_health() {
    let mut cluster = Cluster::start(1);
    cluster.upload("a/c/o", "text").expect(201);
    let node = &mut cluster.nodes[0];
    let (code, report) = status(node);
    let processes = report["processes"].as_array().unwrap();
    assert_eq!((code, processes.len(), &processes[0]["devices"][5]["state"]), (0, 1, &"ok".into()));
    let (_, screen, _) = run("status", [node.conf(Tier::Object)]);
    assert!(screen.contains("object PUT") && screen.ends_with("No problems.\n"), "{screen}");
    assert!(screen.lines().all(|line| line.chars().count() <= 100), "{screen}");

    fs::remove_dir_all(node.devices.join("d4")).unwrap();
    fs::create_dir_all(node.devices.join("d3/listings/redo.log")).unwrap();
    assert_eq!(run("release d1", [node.conf(Tier::Object)]).0, 0);
    let (code, report) = status(node);
    let state = |at: usize| report["processes"][0]["devices"][at]["state"].as_str().unwrap();
    assert_eq!((code, [1, 3, 4].map(state)), (3, ["released", "failed", "unmounted"]));

    let mut watch = spinetail();
    watch.args(["status", "--watch", "--json", "--interval", "0.1"]).arg(node.conf(Tier::Object));
    let mut watch = Process::spawn(&mut watch, node.devices.with_file_name("watch.log"));
    watch.await_state("it has looked twice", |it| it.log().matches("\"pid\"").count() > 1);
    node.kill();
    watch.await_state("it misses the node", |it| it.log().contains("can't reach the node"));
    let (code, _, error) = run("status", [node.conf(Tier::Object)]);
    assert!(code == 1 && error.contains("is `spinetail serve` running"), "{error}");
}

/// The exit code, and what the replicas have, sorted and without empty handoffs.
fn locate(cluster: &Cluster, name: &str) -> (i32, String) {
    let (code, found, _) = run(&format!("locate {name} --json --swift-dir"), [cluster.swift_dir()]);
    let placements = json(&found)["placements"].as_array().unwrap().clone();
    let replicas = placements.iter().flat_map(|it| it["replicas"].as_array().unwrap());
    let describe = |it: &Value| match it["flaw"].as_str() {
        Some(flaw) => format!("{}:{flaw}", it["state"].as_str().unwrap()),
        None => it["state"].as_str().unwrap().into(),
    };
    let mut states: Vec<_> = replicas
        .filter(|it| it["primary"] == true || !it["flaw"].is_null())
        .map(describe)
        .collect();
    states.sort();
    (code, states.join(" "))
}

#[test]
fn locate_follows_a_name_through_its_life() {
    let mut cluster = Cluster::start(3);
    let ours =
        |words: &str| assert_eq!(run(words, ["--swift-dir".as_ref(), cluster.swift_dir()]).0, 0);
    assert_eq!(locate(&cluster, "a"), (4, "missing missing missing".into()));
    cluster.create("a");
    cluster.create("a/c");
    assert_eq!([locate(&cluster, "a").0, locate(&cluster, "a/c").0], [0, 0]);

    let mut handoff = cluster.replicas("a/c/o").remove(0);
    handoff.device = format!("d{}", (handoff.device[1..].parse::<u8>().unwrap() + 3) % 6);
    cluster.upload("a/c/o", "old").expect(201);
    cluster
        .request_to(&handoff, "PUT", "a/c/o")
        .header("Content-Type", "a/b")
        .body("new")
        .expect(201);
    assert_eq!(
        locate(&cluster, "a/c/o"),
        (3, "missing:behind missing:behind present:behind present:to move".into())
    );
    cluster.nodes.iter().for_each(|node| assert_eq!(node.run("replicate"), 0));
    assert_eq!(locate(&cluster, "a/c/o"), (0, "present present present".into()));
    ours("rm a/c/o");
    assert_eq!(locate(&cluster, "a/c/o"), (4, "deleted deleted deleted".into()));
    ours("rm a/c");
    assert_eq!(locate(&cluster, "a/c"), (4, "deleted deleted deleted".into()));

    ours(&format!("put a/e/o Cargo.toml --policy {CODED}"));
    assert_eq!(locate(&cluster, "a/e/o"), (0, ["present"; 6].join(" ")));
    cluster.nodes[0].kill();
    assert_eq!(locate(&cluster, "a"), (3, "present present unreachable:unknown".into()));
    let (code, _, error) = run("locate a/e/o --policy tin --swift-dir", [cluster.swift_dir()]);
    assert!(code == 1 && error.contains("use one of replicated, coded"), "{error}");
}

#[test]
fn inspect_shows_the_same_of_a_running_and_a_killed_node_and_changes_nothing() {
    for engine in ["fs", "packed"] {
        let mut cluster = cluster_on(engine);
        let device = cluster.nodes[0].devices.join("d0");
        let on_d0 = |cluster: &Cluster, method, name| {
            let mut replica = cluster.replicas(name).remove(0);
            replica.device = "d0".into();
            cluster.request_to(&replica, method, name).header("Content-Type", "a/b")
        };
        on_d0(&cluster, "PUT", "a/c").header("X-Container-Meta-Colour", "blue").expect(201);
        on_d0(&cluster, "PUT", "a/c/o").body("text").expect(201);
        on_d0(&cluster, "POST", "a/c/o").header("X-Object-Meta-Shape", "round").expect(202);
        on_d0(&cluster, "DELETE", "a/c/gone").expect(404);
        let container = cluster.replicas("a/c").remove(0);
        let row =
            Request::new(container.server, "PUT", &format!("/d0/{}/a/c/o", container.partition));
        let row = row.header("X-Timestamp", 5).header("X-Size", 4).header("X-Etag", "e");
        row.header("X-Content-Type", "a/b").header("X-Backend-Spinetail-Expire-At", 9).expect(201);

        let swift_dir = cluster.swift_dir().to_owned();
        let inspect = |options: &str| {
            let (code, out, _) =
                run(&format!("inspect --json {options}--swift-dir"), [&swift_dir, &device]);
            (code, out.lines().map(json).collect::<Vec<_>>())
        };
        let everything = || {
            ["", "--objects ", "--listings ", "--name a/c/o ", "--name a/c ", "--name a/x "]
                .map(inspect)
        };
        let running = everything();
        assert_eq!(
            running.each_ref().map(|(code, lines)| (*code, lines.len())),
            [(0, 1), (0, 2), (0, 1), (0, 1), (0, 2), (4, 0)]
        );
        let totals = &running[0].1[0]["policies"][0];
        let object = &running[3].1[0];
        let listing = &running[4].1;
        assert_eq!(
            ["objects", "bytes", "tombstones"].map(|key| totals[key].as_u64().unwrap()),
            [1, 4, 1]
        );
        assert_eq!(
            [&totals["engine"], &object["metadata"]["X-Object-Meta-Shape"]],
            [engine, "round"]
        );
        assert_eq!(
            [&listing[0]["metadata"]["X-Container-Meta-Colour"], &listing[1]["state"]],
            ["blue", "expired"]
        );

        cluster.nodes[0].kill();
        let contents = || {
            let files =
                files_below(&device).into_iter().filter(|it| !it.ends_with("listings.mdb-lock"));
            files
                .map(|path| (path.metadata().unwrap().modified().unwrap(), path))
                .collect::<Vec<_>>()
        };
        let before = contents();
        assert_eq!((everything(), contents()), (running, before));
        let (code, _, error) = run("inspect --swift-dir", [&swift_dir, &cluster.nodes[0].devices]);
        assert!(code == 1 && error.contains("name one device's directory"), "{error}");
    }
}
