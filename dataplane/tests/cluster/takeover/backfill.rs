//! `spinetail backfill-expiry`.

use super::*;
use crate::harness::{CODED, REPLICATED, now};

#[test]
fn rows_from_stock_object_servers_get_their_deadlines() {
    let mut cluster = Cluster::stopped(1);
    cluster.nodes[0].software[Tier::Object as usize].1 = Software::Stock;
    cluster.nodes[0].restart();
    let proxy = cluster.start_proxy();
    for policy in [REPLICATED, CODED] {
        proxy.create_container(policy);
        let put = |name| proxy.request("PUT", &format!("{policy}/{name}")).body("x");
        put("kept").expect(201);
        put("lifted").header("X-Delete-After", 3600).expect(201);
        proxy.request("POST", &format!("{policy}/lifted")).expect(202);
        put("later").header("X-Delete-After", 3600).expect(201);
        put("expired").header("X-Delete-After", 2).expect(201);
    }
    let deadline = now().as_secs() + 2;
    wait_until("the deadlines pass", || now().as_secs() >= deadline);
    let listings = || [REPLICATED, CODED].map(|policy| proxy.listing(policy, "").join(" "));
    let output = backfill(&cluster, &["--dry-run"], 0);
    assert_mentions(&output, &["\n12 would get a deadline", "\n12 would be marked"]);
    assert_eq!(listings(), ["expired kept later lifted"; 2]);
    assert_mentions(&backfill(&cluster, &[], 0), &["\n12 got a deadline"]);
    assert_eq!(listings(), ["kept later lifted"; 2]);
    assert_mentions(&backfill(&cluster, &[], 0), &["\n0 got a deadline", "\n0 were marked"]);

    proxy.request("PUT", "coded/unknown").body("x").expect(201);
    let ring = cluster.swift_dir().join("object-1.ring.gz");
    fs::rename(&ring, ring.with_extension("away")).unwrap();
    assert_mentions(
        &backfill(&cluster, &[], 0),
        &["\n3 stay unknown, since their objects are missing", "object-1.ring.gz"],
    );
    fs::rename(ring.with_extension("away"), &ring).unwrap();
    serve(&mut cluster.nodes[0], &LISTINGS, Software::Spinetail);
    assert_mentions(
        &backfill(&cluster, &[], 1),
        &["\n3 stay unknown, since their objects are out"],
    );
    serve(&mut cluster.nodes[0], &LISTINGS, Software::Stock);
    assert_mentions(&backfill(&cluster, &[], 0), &["6 container devices run stock Swift"]);
}
