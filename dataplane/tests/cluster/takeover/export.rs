//! `spinetail export`, and what stock Swift makes of our files.

use super::import::VARIED;
use super::*;
use crate::harness::{CODED, REPLICATED, noise, now};

#[test]
fn swift_serves_what_we_export_and_the_old_index_brings_nothing_back() {
    let (mut cluster, device) = idle_node();
    databases(&cluster, "varied", &device);
    command(&cluster.nodes[0], "import", 0);
    serve(&mut cluster.nodes[0], &LISTINGS, Software::Spinetail);
    row(on_device(&cluster, "d0", "PUT", "a/c/new")).expect(201);
    on_device(&cluster, "d0", "PUT", "a/empty")
        .header("X-Backend-Storage-Policy-Index", 1)
        .expect(201);
    let names = [&VARIED[..], &["a/empty"]].concat();
    let ours = views(&cluster, &names);
    assert_mentions(&command(&cluster.nodes[0], "export", 1), &["another process"]);
    cluster.nodes[0].kill();
    assert_mentions(&command(&cluster.nodes[0], "export", 0), &["containers on d0: 4 databases"]);
    assert_mentions(&databases(&cluster, "verify", &device), &["a/c has points ['"]);

    // As if it had been killed before its last step.
    for kind in ["accounts", "containers"] {
        fs::rename(device.join(kind), device.join(format!("{kind}.exported"))).unwrap();
    }
    for refused in ["serve", "import"] {
        assert_mentions(&command(&cluster.nodes[0], refused, 1), &["spinetail export"]);
    }
    assert_mentions(&command(&cluster.nodes[0], "export", 0), &["an earlier export finished"]);

    serve(&mut cluster.nodes[0], &LISTINGS, Software::Stock);
    assert_eq!(views(&cluster, &names), ours);
    on_device(&cluster, "d0", "DELETE", "a/c/new").expect(204);
    let report = Request::new(cluster.nodes[0].address(Tier::Account), "PUT", "/d0/0/a/cold");
    let report =
        report.header("X-Put-Timestamp", cluster.timestamp()).header("X-Delete-Timestamp", 0);
    report.header("X-Object-Count", 1).header("X-Bytes-Used", 2).expect(201);
    let theirs = views(&cluster, &names);
    cluster.nodes[0].kill();
    databases(&cluster, "reclaim", &device);
    databases(&cluster, "verify", &device);

    command(&cluster.nodes[0], "serve", 1);
    command(&cluster.nodes[0], "import", 0);
    serve(&mut cluster.nodes[0], &LISTINGS, Software::Spinetail);
    assert_eq!(views(&cluster, &names[1..]), theirs[1..]);
}

#[test]
fn deadlines_go_to_the_expirers_queue_and_expired_rows_are_deleted() {
    let mut cluster = Cluster::stopped(1);
    cluster.nodes[0].options = "delay_reaping_a/kept = 3600".into();
    let _rsync = Rsync::start(&mut cluster);
    cluster.nodes[0].restart();
    let past = now().as_secs() - 5;
    let future = now().as_secs() + 3600;
    for (name, deadline) in [("c/expired", past), ("c/pending", future), ("kept/expired", past)] {
        on_device(&cluster, "d0", "PUT", &format!("a/{}", name.split('/').next().unwrap())).send();
        let put = row(on_device(&cluster, "d0", "PUT", &format!("a/{name}")));
        put.header("X-Timestamp", past - 5).header(EXPIRE_AT, deadline).expect(201);
    }
    cluster.nodes[0].kill();
    let conf = cluster.swift_dir().join("swift.conf");
    let plain = fs::read_to_string(&conf).unwrap();
    fs::write(&conf, plain.clone() + include_str!("../../../src/cli/dev/packed-policies.conf"))
        .unwrap();
    let output = command(&cluster.nodes[0], "export", 0);
    assert_mentions(&output, &["3 deadlines queued", "\"coded-packed\"", "spinetail convert"]);
    fs::write(&conf, plain).unwrap();

    serve(&mut cluster.nodes[0], &LISTINGS, Software::Stock);
    let list = |name| on_device(&cluster, "d0", "GET", name).expect(200).text().to_owned();
    assert_eq!([list("a/c"), list("a/kept")], ["pending\n", "expired\n"]);
    let daemons =
        ["replicator", "updater"].map(|it| daemon(&cluster.nodes[0], Tier::Container, it));
    run_stock(cluster.swift_dir(), daemons);
    let list = |name: &str| cluster.request("GET", name).expect(200).text().to_owned();
    let containers = list(".expiring_objects");
    let entries: String =
        containers.lines().map(|it| list(&format!(".expiring_objects/{it}"))).collect();
    let mut entries: Vec<_> = entries.lines().collect();
    entries.sort();
    assert_eq!(
        entries.join(" "),
        format!("{past}-a/c/expired {past}-a/kept/expired {future}-a/c/pending")
    );
}

#[test]
fn a_row_that_expires_after_the_node_has_stopped_stays_however_often_the_export_runs() {
    let (mut cluster, device) = idle_node();
    serve(&mut cluster.nodes[0], &LISTINGS, Software::Spinetail);
    let crashed_at = now().as_secs() - 100;
    on_device(&cluster, "d0", "PUT", "a/c").expect(201);
    for (name, deadline) in [("a/c/before", crashed_at), ("a/c/after", crashed_at + 1)] {
        let put = row(on_device(&cluster, "d0", "PUT", name)).header(EXPIRE_AT, deadline);
        put.header("X-Timestamp", crashed_at - 5).expect(201);
    }
    cluster.nodes[0].kill();
    set_modified(&device.join("listings"), crashed_at);
    // It fails once it has opened the index, and replayed its log.
    fs::write(device.join("containers.exporting"), "").unwrap();
    command(&cluster.nodes[0], "export", 1);
    fs::remove_file(device.join("containers.exporting")).unwrap();
    fs::remove_dir_all(device.with_file_name("d3")).unwrap();
    assert_mentions(
        &command(&cluster.nodes[0], "export", 1),
        &["2 deadlines queued", "not mounted", "devices/d3"],
    );
    serve(&mut cluster.nodes[0], &LISTINGS, Software::Stock);
    assert_eq!(on_device(&cluster, "d0", "GET", "a/c").expect(200).text(), "after\n");
}

#[test]
fn an_export_that_swift_has_overtaken_replaces_nothing() {
    let (cluster, device) = idle_node();
    databases(&cluster, "ancient", &device);
    command(&cluster.nodes[0], "import", 0);
    fs::create_dir(device.join("containers.exported")).unwrap();
    set_modified(&device.join("containers"), now().as_secs() + 1);
    let before = snapshot(&device.join("containers"));
    assert_mentions(&command(&cluster.nodes[0], "export", 1), &["Swift has written to"]);
    assert!(snapshot(&device.join("containers")) == before);
    fs::remove_dir(device.join("containers.exported")).unwrap();
    command(&cluster.nodes[0], "import", 0);
    command(&cluster.nodes[0], "export", 0);
}

#[test]
fn a_damaged_index_fails_every_export_and_stays_in_place() {
    const NAME: &str = "the-row-that-rots";
    let (mut cluster, device) = idle_node();
    serve(&mut cluster.nodes[0], &LISTINGS, Software::Spinetail);
    on_device(&cluster, "d0", "PUT", "a/c").expect(201);
    row(on_device(&cluster, "d0", "PUT", &format!("a/c/{NAME}"))).expect(201);
    stop(&mut cluster.nodes[0]);
    let file = device.join("listings/listings.mdb");
    let sound = fs::read(&file).unwrap();
    // This damage is met only when the row is read.
    let mut bad_row = sound.clone();
    for at in (0..sound.len()).filter(|&at| sound[at..].starts_with(NAME.as_bytes())) {
        bad_row[at] ^= 1;
    }
    for damaged in [bad_row, noise(sound.len()), Vec::new()] {
        fs::write(&file, damaged).unwrap();
        for _ in 0..2 {
            let output = command(&cluster.nodes[0], "export", 1);
            assert_mentions(&output, &["d0/listings", "it is damaged", "Nothing was exported"]);
            for name in ["containers", "containers.exported", "before-export", "quarantined"] {
                assert!(!device.join(name).exists(), "{name}");
            }
        }
    }
    fs::write(&file, sound).unwrap();
    assert_mentions(&command(&cluster.nodes[0], "export", 0), &["1 database with 1 row"]);
}

#[test]
fn swift_object_info_reads_our_files() {
    let cluster = Cluster::start(1);
    let proxy = cluster.start_proxy();
    for (policy, directory) in [(REPLICATED, "objects"), (CODED, "objects-1")] {
        proxy.create_container(policy);
        let put = proxy.request("PUT", &format!("{policy}/naïve"));
        put.header("X-Object-Meta-Word", "café").body(noise(1_100_000)).expect(201);
        let files = cluster.nodes[0].files(directory);
        let file = files.iter().find(|it| it.extension().is_some_and(|it| it == "data")).unwrap();
        let mut info =
            Command::new(crate::harness::stock_python().with_file_name("swift-object-info"));
        let output = info.arg("--swift-dir").arg(cluster.swift_dir()).arg(file).output().unwrap();
        assert!(output.status.success(), "{}", output.stderr.escape_ascii());
        let output = String::from_utf8(output.stdout).unwrap();
        assert_mentions(
            &output,
            &[&format!("/AUTH_test/{policy}/naïve"), "X-Object-Meta-Word: café"],
        );
        assert_eq!(output.matches("(valid)").count(), 2, "the ETag and the length: {output}");
    }
}
