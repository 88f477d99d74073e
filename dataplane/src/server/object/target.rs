//! The object that a request is about, and the way to its engine.

use spinetail_protocol::path::BackendPath;
use spinetail_protocol::{Headers, ObjectName, Refusal, Status, header};
use spinetail_ring::Policy;
use spinetail_store::{Engine, Found, FragmentSelector, ObjectKey, ObjectStore, WriteGuard};

use crate::config::ServerConfig;
use crate::server::admission::Ticket;
use crate::server::http::Response;
use crate::state::{Core, LocalArc};

pub(super) async fn engine(
    core: &Core,
    server: &ServerConfig,
    device_name: &str,
    policy: &Policy,
) -> Result<LocalArc<dyn Engine>, Response> {
    let device = core.device(server, device_name)?;
    let store = device.store(server, core.node.swift()).await?;
    Ok(core.engine(&device, store, policy.index)?)
}

pub(super) struct ObjectTarget<'a> {
    pub core: &'a Core,
    pub server: &'a ServerConfig,
    pub policy: &'a Policy,
    pub ticket: &'a Ticket,
    /// The request's headers.
    pub headers: &'a Headers,
    pub name: ObjectName,
    pub key: ObjectKey,
    device_name: &'a str,
}

impl<'a> ObjectTarget<'a> {
    pub(super) fn new(
        core: &'a Core,
        server: &'a ServerConfig,
        policy: &'a Policy,
        path: BackendPath<'a>,
        ticket: &'a Ticket,
        headers: &'a Headers,
    ) -> Result<Self, Refusal> {
        let swift = core.node.swift();
        let name = path.object_name(&swift.constraints.auto_create_account_prefix)?;
        let next_part_power =
            headers.parsed("X-Backend-Next-Part-Power").filter(|power| (1..=32).contains(power));
        let key =
            ObjectKey { partition: path.partition, hash: name.hash(&swift.salt), next_part_power };
        Ok(Self { core, server, policy, ticket, headers, name, key, device_name: path.device })
    }

    /// What the device has now, and the engine to write through.
    pub(super) async fn open(
        &self,
        selector: &FragmentSelector,
    ) -> Result<(Found, LocalArc<dyn Engine>), Response> {
        let engine = engine(self.core, self.server, self.device_name, self.policy).await?;
        Ok((self.check_name(engine.open(self.key, selector).await?)?, engine))
    }

    /// As [`Self::open`], for a request that reads all of the content.
    pub(super) async fn open_whole(&self, selector: &FragmentSelector) -> Result<Found, Response> {
        let engine = engine(self.core, self.server, self.device_name, self.policy).await?;
        Ok(self.check_name(engine.open_whole(self.key, selector).await?)?)
    }

    /// As [`Self::open`], and keeps the object from being reaped until the guard is dropped. Even
    /// if this copy has no deadline, a stale replica's may, and that replica will ask this one.
    pub(super) async fn open_to_update(
        &self,
        selector: &FragmentSelector,
    ) -> Result<(Found, LocalArc<dyn Engine>, WriteGuard), Response> {
        let device = self.core.device(self.server, self.device_name)?;
        let store = device.store(self.server, self.core.node.swift()).await?;
        let engine = self.core.engine(&device, store, self.policy.index)?;
        let write_guard = store.write_guard(self.key.hash);
        Ok((self.check_name(engine.open(self.key, selector).await?)?, engine, write_guard))
    }

    /// Refuses an object of another name that has the same hash.
    fn check_name(&self, found: Found) -> Result<Found, Status> {
        match found {
            Found::Object(object, _) if object.name != self.name => {
                tracing::error!(
                    "{:?} has the hash of {:?}",
                    self.name.as_str(),
                    object.name.as_str()
                );
                Err(Status::FORBIDDEN)
            }
            found => Ok(found),
        }
    }

    pub(super) async fn with_store<T>(
        &self,
        act: impl AsyncFnOnce(&ObjectStore) -> T,
    ) -> Result<T, Response> {
        let device = self.core.device(self.server, self.device_name)?;
        Ok(act(device.store(self.server, self.core.node.swift()).await?).await)
    }

    pub(super) fn is_replication(&self) -> bool {
        self.headers.is_true(header::REPLICATION)
    }

    pub(super) fn opens_expired(&self) -> bool {
        self.is_replication() || self.headers.is_true("X-Backend-Open-Expired")
    }

    /// Whether `allowed_headers` has this one stored and shown.
    pub(super) fn allows(&self, name: &[u8]) -> bool {
        self.server
            .allowed_headers
            .iter()
            .any(|allowed| name.eq_ignore_ascii_case(allowed.as_bytes()))
    }

    /// The request's headers that go into metadata: those of `is_meta`, the allowed ones, and any
    /// that a replicating peer names.
    pub(super) fn headers_to_store(&self, is_meta: fn(&[u8]) -> bool) -> Headers {
        let named = self.headers.get("X-Backend-Replication-Headers").unwrap_or_default();
        let is_named = |name: &[u8]| {
            named.split(u8::is_ascii_whitespace).any(|named| named.eq_ignore_ascii_case(name))
        };
        let mut stored = Headers::with_capacity(256);
        stored.extend(
            self.headers
                .iter()
                .filter(|(name, _)| is_meta(name) || self.allows(name) || is_named(name)),
        );
        stored
    }
}

/// Metadata that a PUT stores and a GET shows, whatever the configuration.
pub(super) fn is_object_meta(name: &[u8]) -> bool {
    header::is_object_post_meta(name) || header::is_object_sysmeta(name)
}
