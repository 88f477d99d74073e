//! `/healthcheck` does not call a server well that fails every request.

use std::os::unix::fs::symlink;

use spinetail_protocol::constraints::Tier;

use crate::harness::faults::device_request;
use crate::harness::{Cluster, Request};

fn health(cluster: &Cluster, tier: Tier) -> u16 {
    Request::new(cluster.nodes[0].address(tier), "GET", "/healthcheck").send().status
}

#[test]
fn a_server_whose_requests_all_end_in_500_is_unhealthy_until_it_serves_one() {
    let cluster = Cluster::start(1);
    // With a link to nowhere in the place of this directory, no upload can begin.
    symlink("nowhere", cluster.nodes[0].devices.join("d0/tmp")).unwrap();
    for _ in 0..5 {
        assert_eq!(health(&cluster, Tier::Object), 200);
        device_request(&cluster, "d0", "PUT", "a/c/o").expect(500);
    }
    assert_eq!(Tier::ALL.map(|tier| health(&cluster, tier)), [200, 200, 503]);

    device_request(&cluster, "d0", "OPTIONS", "a/c/o").expect(200);
    device_request(&cluster, "d0", "PUT", "a/c/o").without("X-Timestamp").expect(400);
    device_request(&cluster, "absent", "PUT", "a/c/o").expect(507);
    assert_eq!(health(&cluster, Tier::Object), 503);
    device_request(&cluster, "d1", "PUT", "a/c/o").expect(201);
    assert_eq!(health(&cluster, Tier::Object), 200);
}

#[test]
#[cfg_attr(not(debug_assertions), ignore = "only a debug build panics on cue")]
fn a_server_that_could_open_no_device_is_unhealthy_from_the_start() {
    let mut cluster = Cluster::stopped(1);
    for (cue, status) in [("d0 for objects", 200), (" for objects", 503)] {
        cluster.nodes[0].environment = vec![("SPINETAIL_PANIC_AT", cue.into())];
        cluster.nodes[0].restart();
        assert_eq!(Tier::ALL.map(|tier| health(&cluster, tier)), [200, 200, status], "{cue}");
    }
}
