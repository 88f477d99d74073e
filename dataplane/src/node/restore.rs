//! The node's part of `spinetail quarantine restore`: all devices concurrently, on a thread that
//! serves no requests.

use std::cell::{Cell, RefCell};
use std::fmt;
use std::future::ready;
use std::sync::Arc;

use anyhow::{anyhow, ensure};
use futures::future::join_all;
use futures::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use spinetail_auditor::{NotRestored, Peers, Restore};
use spinetail_client::{Pool, Timeouts};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{HashSalt, NameHash, ObjectName};
use spinetail_ring::{Policy, RingDevice, RingId};
use spinetail_store::{QuarantineListing, QuarantinedObject, StoreError};

use crate::config::{ServerConfig, chosen_policies};
use crate::device::{Device, Devices};
use crate::state::Node;

/// Shared out among the devices. Each holds a buffer, and connections to the object's peers.
const OBJECTS_IN_FLIGHT: usize = 64;
const MAX_OBJECTS_IN_FLIGHT_PER_DEVICE: usize = 16;

/// Which quarantined objects a command is about. The default is all of the node's.
#[derive(Clone, Serialize, Deserialize)]
pub struct Selection {
    pub device: Option<String>,
    pub policy: Option<String>,
    /// A name or a hash.
    pub object: Option<String>,
}

impl Selection {
    pub fn devices(
        &self,
        devices: &Devices,
        server: &ServerConfig,
    ) -> anyhow::Result<Vec<Arc<Device>>> {
        let mut devices = devices.all(server);
        devices.retain(|it| self.device.as_ref().is_none_or(|name| name == it.name.as_str()));
        ensure!(!devices.is_empty(), "no such device is in service under {:?}", server.devices);
        Ok(devices)
    }

    pub fn hash(&self, salt: &HashSalt) -> anyhow::Result<Option<NameHash>> {
        let parse = |text: &String| {
            let name = ObjectName::parse(&format!("/{}", text.trim_start_matches('/')));
            NameHash::from_hex(text).or(name.map(|name| name.hash(salt))).ok_or_else(|| {
                anyhow!("--object {text:?} is neither ACCOUNT/CONTAINER/OBJECT nor a hash")
            })
        };
        self.object.as_ref().map(parse).transpose()
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Request {
    pub selection: Selection,
    pub dry_run: bool,
    pub even_if_deleted: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Restored,
    /// In a dry run.
    Restorable,
    Present,
    Superseded,
    MayBeDeleted,
    Damaged,
    Failed,
}

impl Outcome {
    /// Whether something that may be wanted stays in quarantine.
    pub fn is_failure(self) -> bool {
        matches!(self, Self::MayBeDeleted | Self::Damaged | Self::Failed)
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Restored => "restored",
            Self::Restorable => "can be restored",
            Self::Present => "already back in place",
            Self::Superseded => "superseded",
            Self::MayBeDeleted => "may have been deleted",
            Self::Damaged => "damaged",
            Self::Failed => "failed",
        })
    }
}

/// What became of one object. Without a hash, it is about the policy's whole quarantine.
#[derive(Serialize, Deserialize)]
pub struct Report {
    pub device: String,
    pub policy: String,
    pub hash: Option<String>,
    pub name: Option<String>,
    pub outcome: Outcome,
    pub reason: Option<String>,
}

impl Report {
    fn failure(device: &Device, policy: &Policy, why: impl ToString) -> Self {
        Self {
            device: device.name.to_string(),
            policy: policy.name.clone(),
            hash: None,
            name: None,
            outcome: Outcome::Failed,
            reason: Some(why.to_string()),
        }
    }
}

/// Gives `show` a report for each object, and begins no more once that returns false. This blocks.
pub fn restore(
    node: &Node,
    request: &Request,
    show: &mut dyn FnMut(Report) -> bool,
) -> anyhow::Result<()> {
    let config = node.config();
    let server = config.object_server()?;
    let policies = chosen_policies(node.swift(), request.selection.policy.as_deref())?;
    let devices = request.selection.devices(&node.devices, server)?;
    let only = request.selection.hash(&node.swift().salt)?;
    let width = (OBJECTS_IN_FLIGHT / devices.len()).clamp(1, MAX_OBJECTS_IN_FLIGHT_PER_DEVICE);
    Ok(spinetail_runtime::try_block_on(async {
        let pool = Pool::default();
        let show = RefCell::new(show);
        let run = Run { node, server, request, only, width, pool, show, is_wanted: true.into() };
        let restore_device = async |device: &Arc<Device>| {
            for policy in &policies {
                if let Err(error) = run.restore_policy(device, policy).await {
                    run.show(Report::failure(device, policy, error));
                }
            }
        };
        join_all(devices.iter().map(restore_device)).await;
    })?)
}

struct Run<'a> {
    node: &'a Node,
    server: &'a ServerConfig,
    request: &'a Request,
    only: Option<NameHash>,
    /// The objects in flight on each device.
    width: usize,
    pool: Pool,
    show: RefCell<&'a mut dyn FnMut(Report) -> bool>,
    /// Whether the command is still there.
    is_wanted: Cell<bool>,
}

impl Run<'_> {
    fn show(&self, report: Report) {
        self.is_wanted.set(self.is_wanted.get() && self.show.borrow_mut()(report));
    }

    async fn restore_policy(&self, device: &Arc<Device>, policy: &Policy) -> anyhow::Result<()> {
        let path = device.path.clone();
        let listed = policy.clone();
        let listing = device.workers.run(move || QuarantineListing::read(&path, &listed)).await?;
        if !listing.has_objects() {
            return Ok(());
        }
        let node = self.node;
        let server = self.server;
        let store = device.store(server, node.swift()).await?;
        let restore = Restore {
            peers: Peers {
                rings: &node.rings,
                pool: &self.pool,
                timeouts: Timeouts { connect: server.conn_timeout, silence: server.node_timeout },
                is_local: &|device: &RingDevice| node.has_device(Tier::Object, device),
            },
            policy,
            ring: &*node.rings.ring(RingId::Object(policy.index))?,
            device: store,
            engine: &**store.engine(policy.index).expect("a device has an engine for each policy"),
            workers: &device.workers,
            reclaim_age: server.reclaim_age,
            dry_run: self.request.dry_run,
            even_if_deleted: self.request.even_if_deleted,
        };
        let objects = stream::unfold(listing.into_objects(self.only), |mut objects| {
            device.workers.run(move || Some((objects.next()?, objects)))
        });
        let restore_one = async |object: Result<QuarantinedObject, StoreError>| {
            self.show(match object {
                Ok(object) => restore_object(&restore, device, Arc::new(object)).await,
                Err(error) => Report::failure(device, policy, error),
            });
        };
        let objects = objects.take_while(|_| ready(self.is_wanted.get()));
        objects.for_each_concurrent(self.width, restore_one).await;
        Ok(())
    }
}

async fn restore_object(
    restore: &Restore<'_>,
    device: &Device,
    object: Arc<QuarantinedObject>,
) -> Report {
    let hash = object.hash;
    let named = object.clone();
    let name = device.workers.run(move || named.name()).await;
    let (outcome, reason) = match restore.run(object).await {
        Ok(()) if restore.dry_run => (Outcome::Restorable, None),
        Ok(()) => (Outcome::Restored, None),
        Err(NotRestored::Present) => (Outcome::Present, None),
        Err(NotRestored::Superseded(why)) => (Outcome::Superseded, Some(why.into())),
        Err(NotRestored::MayBeDeleted(why)) => (Outcome::MayBeDeleted, Some(why.into())),
        Err(NotRestored::Damaged(why)) => (Outcome::Damaged, Some(why)),
        Err(NotRestored::Failed(why)) => (Outcome::Failed, Some(why)),
    };
    Report {
        device: device.name.to_string(),
        policy: restore.policy.name.clone(),
        hash: Some(hash.to_string()),
        name: name.map(|name| name.as_str()[1..].into()),
        outcome,
        reason,
    }
}
