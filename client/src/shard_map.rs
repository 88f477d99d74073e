//! Which shard takes an object's row.
//!
//! A wrong answer loses nothing: a root, or a shard that has been superseded, keeps the row until
//! its sharder passes it on. So answers are cached, and a root that does not answer gets the row.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures::lock::Mutex;
use spinetail_protocol::http::Method;
use spinetail_protocol::shard::{self, End, Namespace};
use spinetail_protocol::{Endpoint, Headers};
use spinetail_ring::RingId;
use spinetail_runtime::clock;

use crate::internal::ListingName;
use crate::placement::Placement;
use crate::{Client, Error};

/// As long as Swift's proxy believes that a container is not sharded.
const CACHE_TIME: Duration = Duration::from_secs(60);
const MAX_CACHED_CONTAINERS: usize = 1024;

/// A container's updating ranges, in the order of their upper bounds.
#[derive(Default)]
pub struct ShardMap(Vec<Namespace>);

impl ShardMap {
    /// `None` if the row belongs in the container itself.
    pub fn shard_for(&self, object: &str) -> Option<ListingName> {
        let first = self.0.partition_point(|range| range.bounds.end() < End::At(object));
        let range = self.0[first..].iter().find(|range| range.bounds.contains(object))?;
        Some(ListingName::new(range.account(), range.container()))
    }

    /// Asks the container again. This core's next writes go by the answer.
    pub async fn fresh(client: &Client, container: &ListingName) -> Result<Rc<Self>, Error> {
        let placement = Placement::new(client, RingId::Container, &container.parts())?;
        client.pool.shard_maps.forget(&placement);
        Self::cached(client, container).await
    }

    pub(crate) async fn cached(
        client: &Client,
        container: &ListingName,
    ) -> Result<Rc<Self>, Error> {
        let placement = Placement::new(client, RingId::Container, &container.parts())?;
        let slot = client.pool.shard_maps.slot(&placement);
        // Writes that start together share one request.
        let mut slot = slot.lock().await;
        if let Some(map) = &*slot {
            return Ok(map.clone());
        }
        Ok(slot.insert(Rc::new(Self::fetch(&placement).await)).clone())
    }

    /// From the first primary that answers within the client's patience.
    async fn fetch(placement: &Placement) -> Self {
        let headers = Headers::new()
            .with(shard::RECORD_TYPE, "shard")
            .with(shard::RECORD_FORMAT, "namespace")
            .with("X-Backend-Allow-Reserved-Names", "true");
        for primary in (0..placement.replicas()).filter(|&it| !placement.is_suspect(it)) {
            let query = "?format=json&states=updating";
            let request = placement.request(primary, Method::Get, query, &headers);
            let Some(outcome) = clock::timeout(placement.client.patience, request).await else {
                continue;
            };
            if let Ok(reply) = placement.answer(primary, outcome).outcome
                && reply.status.is_success()
                && let Ok(mut ranges) = serde_json::from_slice::<Vec<Namespace>>(&reply.body)
            {
                ranges.retain(|range| range.name != placement.path);
                ranges.sort_by(|a, b| a.bounds.end().cmp(&b.bounds.end()));
                return Self(ranges);
            }
        }
        Self::default()
    }
}

type Slot = Rc<Mutex<Option<Rc<ShardMap>>>>;
/// A container's path, and a server of it, since one pool serves the clients of several zones.
type Key = (String, Option<Endpoint>);

fn key(container: &Placement) -> Key {
    (container.path.clone(), container.primaries.first().map(|device| device.address.clone()))
}

/// One core's cache. Each map has the time until which it is used.
#[derive(Default)]
pub(crate) struct ShardMaps(RefCell<HashMap<Key, (Instant, Slot)>>);

impl ShardMaps {
    fn slot(&self, container: &Placement) -> Slot {
        let mut slots = self.0.borrow_mut();
        let now = clock::instant();
        let key = key(container);
        if let Some((_, slot)) = slots.get(&key).filter(|(until, _)| *until > now) {
            return slot.clone();
        }
        slots.retain(|_, (until, _)| *until > now);
        if slots.len() >= MAX_CACHED_CONTAINERS {
            slots.clear();
        }
        let slot = Slot::default();
        slots.insert(key, (now + CACHE_TIME, slot.clone()));
        slot
    }

    pub(crate) fn forget(&self, container: &Placement) {
        self.0.borrow_mut().remove(&key(container));
    }

    /// Forgets the container's map if it contradicts what a read has just shown.
    pub(crate) fn expect(&self, container: &Placement, has_shards: bool) {
        let slot = self.0.borrow().get(&key(container)).map(|(_, slot)| slot.clone());
        let map = slot.and_then(|slot| slot.try_lock()?.clone());
        if map.is_some_and(|map| map.0.is_empty() == has_shards) {
            self.forget(container);
        }
    }
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::shard::Bounds;

    use super::*;

    #[test]
    fn a_row_goes_to_the_first_range_that_holds_it_and_else_to_the_root() {
        let range = |name, lower, upper| Namespace {
            name: format!(".shards_a/{name}"),
            bounds: Bounds::new(lower, upper),
        };
        let map = ShardMap(vec![
            range("child", "", "c"),
            range("parent", "", "g"),
            range("last", "m", ""),
        ]);
        let shards = ["c", "ca", "m", "n"].map(|name| map.shard_for(name).map(|it| it.container));
        assert_eq!(
            shards,
            [Some("child"), Some("parent"), None, Some("last")].map(|it| it.map(Into::into))
        );
    }
}
