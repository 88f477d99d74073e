//! The client library, and the commands on top of it.

mod commands;
mod faults;
mod jobs;
mod listings;
mod relay;
mod stock;

use std::path::Path;
use std::time::Duration;

use spinetail_client::{Client, Error, Extent, Object, Timeouts};
use spinetail_protocol::PolicyIndex;

use crate::harness::{CODED, REPLICATED};

const ACCOUNT: &str = "AUTH_test";
const POLICIES: [&str; 2] = [REPLICATED, CODED];
const SEGMENT: usize = 1 << 20;
/// Longer than any test, so that a busy machine changes no outcome.
const LONG_TIMEOUT: Duration = Duration::from_secs(120);

/// A client that waits for every server that is up.
pub(crate) fn patient_client(swift_dir: &Path) -> Client {
    let timeouts = Timeouts { connect: LONG_TIMEOUT, silence: LONG_TIMEOUT };
    Client::open(swift_dir).unwrap().with_timeouts(timeouts).with_patience(LONG_TIMEOUT)
}

fn policy_index(client: &Client, policy: &str) -> PolicyIndex {
    client.rings().conf().policies.by_name(policy).unwrap().index
}

/// An object in the container that is named after its policy.
fn object(client: &Client, policy: &str, name: &str) -> Object {
    client.container(ACCOUNT, policy).unwrap().object(name, policy_index(client, policy)).unwrap()
}

async fn create_containers(client: &Client) {
    for policy in POLICIES {
        let container = client.container(ACCOUNT, policy);
        let index = policy_index(client, policy);
        assert_eq!(container.unwrap().create_if_missing(Some(index)).await.unwrap(), index);
    }
}

async fn read(object: &Object, extent: Extent) -> Result<Vec<u8>, Error> {
    Ok(object.get(extent).await?.bytes().await?.into())
}

/// Unlike `assert_eq!`, it does not print megabytes.
async fn assert_holds(object: &Object, body: &[u8]) {
    assert!(read(object, Extent::Whole).await.unwrap() == body, "{} bytes differ", body.len());
}
