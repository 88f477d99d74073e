//! The roots of a node's shards. Each is asked once in a pass, so a shard follows every change of
//! its root's target and key, and stores neither.

use std::cell::RefCell;
use std::collections::BTreeMap;

use spinetail_client::internal::{ListingName, ShardBinding};
use spinetail_client::{Client, ContainerInfo, Error};
use spinetail_protocol::header;

const MAX_REMEMBERED_ROOTS: usize = 1000;

/// `None` if the root is deleted.
type Found = Result<Option<ContainerInfo>, String>;

pub(super) struct Roots {
    client: Client,
    known: RefCell<BTreeMap<ListingName, Found>>,
}

impl Roots {
    pub(super) fn new(client: &Client) -> Self {
        let client = client.clone().with_header("X-Backend-Allow-Reserved-Names", "true");
        Self { client, known: RefCell::default() }
    }

    /// `None` if the shard's root has been deleted or purged.
    pub(super) async fn find(&self, binding: &ShardBinding) -> Found {
        let known = self.known.borrow().get(&binding.root).cloned();
        let found = match known {
            Some(found) => found,
            None => self.ask(&binding.root).await,
        };
        let instance =
            |root: &ContainerInfo| root.headers.parsed(header::RETIRED_AT).unwrap_or_default();
        Ok(found?.filter(|root| !binding.is_retired_by(instance(root))))
    }

    async fn ask(&self, root: &ListingName) -> Found {
        let head = async { self.client.container(&root.account, &root.container)?.head().await };
        let found = match head.await {
            Ok((info, _)) => Ok(Some(info)),
            Err(Error::NotFound { .. }) => Ok(None),
            Err(error) => Err(error.to_string()),
        };
        let mut known = self.known.borrow_mut();
        if known.len() >= MAX_REMEMBERED_ROOTS {
            known.clear();
        }
        known.insert(root.clone(), found.clone());
        found
    }
}
