//! The headers of a write that differ between replicas: which container servers each object server
//! must update.

use spinetail_protocol::path::quote;
use spinetail_protocol::{Deadline, Headers, Timestamp, header};
use spinetail_ring::RingId;

use super::Object;
use crate::Error;
use crate::internal::ListingName;
use crate::placement::Placement;
use crate::replies::quorum;
use crate::shard_map::ShardMap;

const DELETE_AFTER: &str = "X-Delete-After";
const SHARD_PATH: &str = "X-Backend-Quoted-Container-Path";
const CLEAN_QUEUE: &str = "X-Backend-Clean-Expiring-Object-Queue";
/// How many replicas remove a superseded entry from the expirer's queue.
const QUEUE_CLEANERS: usize = 2;

pub(super) async fn for_each_replica(
    object: &Object,
    placement: &Placement,
    timestamp: Timestamp,
    mut common: Headers,
) -> Result<Vec<Headers>, Error> {
    let deadline = resolve_deadline(&mut common, timestamp)?;
    common.set_display(header::POLICY_INDEX, object.policy);
    if let Some(power) = placement.ring.next_part_power() {
        common.set_display("X-Backend-Next-Part-Power", power);
    }
    let mut container = ListingName::new(object.name.account(), object.name.container());
    if object.updates_container
        && let Some(shard) =
            ShardMap::cached(&object.client, &container).await?.shard_for(object.name.object())
    {
        common.set(SHARD_PATH, &*quote(&shard.parts().join("/")));
        container = shard;
    }
    let replicas = placement.replicas();
    let mut headers = vec![common; replicas];
    for headers in headers.iter_mut().skip(QUEUE_CLEANERS) {
        headers.set(CLEAN_QUEUE, "f");
    }
    let updates = |names: &[&str]| {
        let listing = Placement::new(&object.client, RingId::Container, names)?;
        let pairs = assign_updates(replicas, object.put_quorum(replicas), listing.replicas());
        Ok::<_, Error>((listing, pairs))
    };
    if object.updates_container {
        let (container, pairs) = updates(&container.parts())?;
        for (replica, primary) in pairs {
            container.name_for_update(primary, "X-Container", &mut headers[replica]);
        }
    }
    if let Some(deadline) = deadline {
        let conf = object.client.rings.conf();
        let layout = &object.client.expirer_queue;
        let name = layout.container(deadline, object.name.hash(&conf.salt)).to_string();
        let (queue, pairs) = updates(&[&layout.account(&conf.constraints), &name])?;
        for (replica, primary) in pairs {
            // From the other end, so that the servers without a container update get these.
            let headers = &mut headers[replicas - 1 - replica];
            headers.set("X-Delete-At-Container", &name);
            queue.name_for_update(primary, "X-Delete-At", headers);
        }
    }
    Ok(headers)
}

/// Pairs each container update with the object replica that sends it, as Swift's proxy does. There
/// are enough pairs that any quorum of object replicas updates a quorum of the container's.
fn assign_updates(replicas: usize, needed: usize, containers: usize) -> Vec<(usize, usize)> {
    let count = containers.max(quorum(containers) + replicas.saturating_sub(needed));
    (0..count).map(|update| (update % replicas, update % containers)).collect()
}

/// Turns `X-Delete-After` into `X-Delete-At`, so that all replicas have the same.
fn resolve_deadline(headers: &mut Headers, now: Timestamp) -> Result<Option<Deadline>, Error> {
    let (name, from) = match headers.get(header::DELETE_AT) {
        _ if headers.contains(DELETE_AFTER) => (DELETE_AFTER, now.secs()),
        None | Some(b"") => return Ok(None),
        Some(_) => (header::DELETE_AT, 0),
    };
    let secs: Option<u64> = headers.parsed(name);
    let secs = secs.ok_or_else(|| Error::Invalid(format!("{name} must be whole seconds")))?;
    let deadline = Deadline::from_secs(from.saturating_add(secs));
    headers.remove(DELETE_AFTER);
    headers.set_display(header::DELETE_AT, deadline);
    Ok(Some(deadline))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn updates_are_assigned_as_the_proxy_assigns_them() {
        assert_eq!(assign_updates(3, 2, 3), [(0, 0), (1, 1), (2, 2)]);
        assert_eq!(assign_updates(6, 5, 3), [(0, 0), (1, 1), (2, 2)]);
        assert_eq!(assign_updates(2, 1, 3), [(0, 0), (1, 1), (0, 2)]);
        assert_eq!(assign_updates(14, 11, 3), [(0, 0), (1, 1), (2, 2), (3, 0), (4, 1)]);
    }

    #[test]
    fn a_relative_deadline_counts_from_the_timestamp() {
        let mut headers = Headers::new().with(DELETE_AFTER, "60").with(header::DELETE_AT, "5");
        resolve_deadline(&mut headers, Timestamp::from_secs(1000)).unwrap();
        assert_eq!(headers, Headers::new().with(header::DELETE_AT, "0000001060"));
        let mut headers = Headers::new().with(header::DELETE_AT, "soon");
        assert!(resolve_deadline(&mut headers, Timestamp::ZERO).is_err());
    }
}
