//! `spinetail import`, and a node that will not serve without it.

use super::*;

pub(super) const VARIED: [&str; 5] = ["a", "a/c", "a/gone", "a/interrupted", "closed"];

#[test]
fn imported_listings_read_as_they_do_in_swift_and_a_rollback_needs_another_import() {
    let (mut cluster, device) = idle_node();
    databases(&cluster, "varied", &device);
    let originals = || ["accounts", "containers"].map(|kind| snapshot(&device.join(kind)));
    let before = originals();
    assert_mentions(&command(&cluster.nodes[0], "serve", 1), &["spinetail import", ".db"]);
    assert_mentions(
        &command(&cluster.nodes[0], "import", 0),
        &["containers on d0: 3 databases with 2006 rows"],
    );
    assert_mentions(&command(&cluster.nodes[0], "import", 0), &["containers on d0: nothing"]);
    serve(&mut cluster.nodes[0], &LISTINGS, Software::Spinetail);
    let ours = views(&cluster, &VARIED);
    assert_mentions(&ours[1], &["naïve 名前", "reserved", "posted"]);
    row(on_device(&cluster, "d0", "PUT", "a/c/ours")).expect(201);
    assert!(originals() == before);

    serve(&mut cluster.nodes[0], &LISTINGS, Software::Stock);
    assert_eq!(views(&cluster, &VARIED), ours);
    row(on_device(&cluster, "d0", "PUT", "a/c/theirs")).expect(201);
    cluster.nodes[0].options = "reclaim_age = 0".into();
    serve(&mut cluster.nodes[0], &[], Software::Stock);
    assert_mentions(&command(&cluster.nodes[0], "serve", 1), &["spinetail import"]);
    assert_mentions(&command(&cluster.nodes[0], "export", 1), &["spinetail import"]);
    assert_mentions(&command(&cluster.nodes[0], "import", 1), &["longer than reclaim_age"]);

    cluster.nodes[0].options.clear();
    cluster.nodes[0].restart();
    command(&cluster.nodes[0], "import", 0);
    serve(&mut cluster.nodes[0], &LISTINGS, Software::Spinetail);
    assert_mentions(
        on_device(&cluster, "d0", "GET", "a/c").expect(200).text(),
        &["ours", "theirs"],
    );
}

#[test]
fn a_device_that_is_added_while_serving_waits_for_its_import_old_schemas_and_all() {
    let (mut cluster, _) = idle_node();
    let shipped = cluster.swift_dir().join("shipped");
    databases(&cluster, "ancient", &shipped);
    serve(&mut cluster.nodes[0], &LISTINGS, Software::Spinetail);
    on_device(&cluster, "d0", "PUT", "a/c").expect(201);
    fs::rename(shipped, cluster.nodes[0].devices.join("new")).unwrap();
    let list = |cluster: &Cluster, name| on_device(cluster, "new", "GET", name).send();
    assert_eq!([list(&cluster, "old/c").status, list(&cluster, "old").status], [507; 2]);
    cluster.nodes[0]
        .process()
        .await_state("it says why", |it| it.log().contains("spinetail import"));

    command(&cluster.nodes[0], "import", 0);
    wait_until("it serves", || ["old", "old/c"].iter().all(|it| list(&cluster, it).status == 200));
    let container = list(&cluster, "old/c");
    let account = list(&cluster, "old");
    assert_eq!(
        (container.text(), container.header("X-Container-Bytes-Used")),
        ("o00000\npending\n", Some("7"))
    );
    assert_eq!((account.text(), account.header("X-Account-Object-Count")), ("c\nd\n", Some("2")));
}

#[test]
fn an_import_that_is_killed_loses_nothing() {
    let (mut cluster, device) = idle_node();
    databases(&cluster, "large", &device);
    let recorded = || {
        let ledger = fs::read_to_string(device.join("containers.imported")).unwrap_or_default();
        ledger.lines().filter(|line| line.starts_with("0 ")).count()
    };
    let import = begin(&cluster.nodes[0], "import");
    wait_until("the small database is in", || recorded() > 0);
    drop(import);
    if recorded() == 1 {
        command(&cluster.nodes[0], "serve", 1);
        assert_mentions(&command(&cluster.nodes[0], "import", 0), &["1 database with 30000 rows"]);
    }
    serve(&mut cluster.nodes[0], &LISTINGS, Software::Spinetail);
    let head = on_device(&cluster, "d0", "HEAD", "a/large").expect(204);
    assert_eq!(head.header("X-Container-Object-Count"), Some("30000"));
}

#[test]
fn a_bad_row_is_named_and_a_second_import_does_not_read_the_stored_pages() {
    let (cluster, device) = idle_node();
    databases(&cluster, "bad_late_row", &device);
    assert_mentions(&command(&cluster.nodes[0], "import", 1), &["at ROWID 2100", "no handoff"]);
    databases(&cluster, "bad_early_row", &device);
    assert_mentions(&command(&cluster.nodes[0], "import", 0), &["1 database with 2500 rows"]);
}

#[test]
fn old_databases_do_not_come_back_when_the_index_or_the_ledger_is_lost() {
    let (cluster, device) = idle_node();
    let node = &cluster.nodes[0];
    let ledger = device.join("containers.imported");
    databases(&cluster, "ancient", &device);
    set_modified(&device.join("containers"), 1_000_000_000);
    command(node, "import", 0);
    // So soon after an import, the databases are as good as the index was.
    fs::remove_dir_all(device.join("listings")).unwrap();
    command(node, "serve", 1);
    assert_mentions(&command(node, "import", 0), &["containers on d0: 1 database "]);

    let refusal = ["out of use for longer than reclaim_age", "Move it off the device"];
    let lines = fs::read_to_string(&ledger).unwrap().split_once('\n').unwrap().1.to_owned();
    fs::remove_file(&ledger).unwrap();
    assert_mentions(&command(node, "import", 1), &refusal);
    fs::write(&ledger, format!("spinetail-imports 1 1000000001.00000\n{lines}")).unwrap();
    fs::remove_dir_all(device.join("listings")).unwrap();
    for refused in ["import", "export"] {
        assert_mentions(&command(node, refused, 1), &refusal);
    }
    fs::remove_file(&ledger).unwrap();
    assert_mentions(&command(node, "import", 0), &["containers on d0: 1 database "]);
}

#[test]
fn damage_and_wrong_counts_are_named_and_hold_up_no_other_database() {
    let (cluster, device) = idle_node();
    databases(&cluster, "ancient", &device);
    databases(&cluster, "unsound", &device);
    assert_mentions(
        &command(&cluster.nodes[0], "import", 1),
        &[
            "totals are 3 objects and 6 bytes, but its rows add up to 2",
            "has 2 objects and 6 bytes, but the index got 1",
            "malformed",
            "1 database with 2 rows imported, 4 failed",
            "revived",
            "has a later PUT",
        ],
    );
    assert_mentions(
        &command(&cluster.nodes[0], "import", 1),
        &["3 databases with 4 rows imported, 1 failed"],
    );
    command(&cluster.nodes[0], "serve", 1);
}

#[test]
fn counts_below_zero_are_taken_for_zero_and_named_as_they_are() {
    let (mut cluster, device) = idle_node();
    databases(&cluster, "below_zero", &device);
    assert_mentions(&command(&cluster.nodes[0], "import", 0), &["2 of its rows count below zero"]);
    databases(&cluster, "miscounted_below_zero", &device);
    assert_mentions(&command(&cluster.nodes[0], "import", 1), &["are -1 objects and -3 bytes"]);
    command(&cluster.nodes[0], "import", 0);

    serve(&mut cluster.nodes[0], &LISTINGS, Software::Spinetail);
    let account = cluster.nodes[0].address(Tier::Account);
    Request::new(account, "PUT", "/d0/0/a/reported")
        .header("X-Put-Timestamp", cluster.timestamp())
        .header("X-Delete-Timestamp", 0)
        .header("X-Object-Count", -1)
        .header("X-Bytes-Used", -1)
        .expect(201);
    for (name, rows, tier, totals) in [
        ("a", "c\npending\nreported\nsound\n", "Account", ["2", "25"]),
        ("a/c", "o00000\nodd\n", "Container", ["2", "3"]),
    ] {
        let listing = on_device(&cluster, "d0", "GET", name).expect(200);
        let total = |what| listing.header(&format!("X-{tier}-{what}")).unwrap();
        assert_eq!((listing.text(), ["Object-Count", "Bytes-Used"].map(total)), (rows, totals));
    }
}

#[test]
fn a_damaged_index_fails_every_import_until_it_is_moved_away() {
    let (cluster, device) = idle_node();
    let node = &cluster.nodes[0];
    databases(&cluster, "varied", &device);
    let first_import = command(node, "import", 0);
    let all_containers = first_import.lines().find(|it| it.contains("containers on d0")).unwrap();
    // One database has changed since, and the ledger has the others as imported.
    let files = files_below(&device.join("containers"));
    let changed = files.iter().find(|it| it.extension().is_some_and(|it| it == "db")).unwrap();
    set_modified(changed.parent().unwrap(), crate::harness::now().as_secs() + 1);
    fs::write(device.join("listings/listings.mdb"), crate::harness::noise(1 << 16)).unwrap();
    for _ in 0..2 {
        assert_mentions(&command(node, "import", 1), &["it is damaged", "Move that index"]);
    }
    fs::remove_dir_all(device.join("listings")).unwrap();
    assert_mentions(&command(node, "import", 0), &[all_containers]);
}
