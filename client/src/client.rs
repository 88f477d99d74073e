//! The client, and the settings that its requests share.

use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use spinetail_protocol::constraints::Tier;
use spinetail_protocol::expirer_queue::QueueLayout;
use spinetail_protocol::{Endpoint, Headers, Timestamp, header};
use spinetail_ring::{RingDevice, Rings};
use spinetail_runtime::clock;

use crate::{Error, Pool, Timeouts};

/// How many replicas a read consults. Of those, the newest version or tombstone wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Freshness {
    /// The first that has the name, as in Swift's proxy.
    Any,
    /// A majority of the primaries. At least one of them has every write that reached a quorum. If
    /// fewer answer, the read uses what they and the handoffs have.
    #[default]
    Majority,
    /// Every primary and handoff. The read fails unless a majority of the primaries answer.
    Newest,
}

/// One core's client of a cluster. It is cheap to clone, and clones share their connections.
#[derive(Clone)]
pub struct Client {
    pub(crate) rings: Arc<Rings>,
    pub(crate) pool: Rc<Pool>,
    pub(crate) timeouts: Timeouts,
    pub(crate) patience: Duration,
    pub(crate) freshness: Freshness,
    pub(crate) every_primary: bool,
    pub(crate) headers: Headers,
    pub(crate) expirer_queue: Rc<QueueLayout>,
    replication_network: bool,
}

impl Client {
    /// Reads `swift.conf` and the rings in `swift_dir`. It blocks while it does.
    pub fn open(swift_dir: &Path) -> Result<Self, Error> {
        Ok(Self::new(Arc::new(Rings::load(swift_dir)?), Rc::default()))
    }

    /// A client over rings and connections that exist already. It does no I/O.
    pub fn new(rings: Arc<Rings>, pool: Rc<Pool>) -> Self {
        Self {
            rings,
            pool,
            timeouts: Timeouts {
                connect: Duration::from_secs(2),
                silence: Duration::from_secs(10),
            },
            patience: Duration::from_millis(500),
            freshness: Freshness::default(),
            every_primary: false,
            headers: Headers::new(),
            expirer_queue: Rc::default(),
            replication_network: false,
        }
    }

    /// When a server counts as failed. The defaults are 2 s to connect and 10 s of silence.
    #[must_use]
    pub fn with_timeouts(self, timeouts: Timeouts) -> Self {
        Self { timeouts, ..self }
    }

    /// How long to wait for a slow server when others can do without it. The default is 0.5 s.
    #[must_use]
    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// How many replicas reads consult.
    #[must_use]
    pub fn with_freshness(self, freshness: Freshness) -> Self {
        Self { freshness, ..self }
    }

    /// Adds a header to every request, such as `X-Backend-Replication` or `X-Backend-Open-Expired`.
    #[must_use]
    pub fn with_header(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.headers.set(name, value);
        self
    }

    /// Where object servers are to queue deadlines, in a cluster that sets Swift's
    /// `expiring_objects_account_name` or `expiring_objects_container_divisor`.
    #[must_use]
    pub fn with_expirer_queue(self, layout: QueueLayout) -> Self {
        Self { expirer_queue: Rc::new(layout), ..self }
    }

    /// Uses the rings' replication addresses, and has servers use them for their updates.
    #[must_use]
    pub fn on_replication_network(self) -> Self {
        Self { replication_network: true, ..self }
    }

    /// Asks every primary, and waits until each has answered or timed out. It is for callers that
    /// go on to [`Replies::every_primary`](crate::Replies::every_primary).
    #[must_use]
    pub fn awaiting_every_primary(self) -> Self {
        Self { every_primary: true, ..self }
    }

    /// The cluster's rings and `swift.conf`.
    pub fn rings(&self) -> &Arc<Rings> {
        &self.rings
    }

    pub(crate) fn check_name(&self, tier: Tier, name: &str) -> Result<(), Error> {
        let limits = &self.rings.conf().constraints;
        let limit = match tier {
            Tier::Account => limits.max_account_name_length,
            Tier::Container => limits.max_container_name_length,
            Tier::Object => limits.max_object_name_length,
        };
        let problem = if name.is_empty() {
            "can't be empty".into()
        } else if tier != Tier::Object && name.contains('/') {
            "can't hold a slash".into()
        } else if name.chars().count() > limit {
            format!("can't be longer than {limit} characters")
        } else {
            return Ok(());
        };
        Err(Error::Invalid(format!("the {}'s name {problem}", tier.name())))
    }

    pub(crate) fn address<'a>(&self, device: &'a RingDevice) -> &'a Endpoint {
        if self.replication_network { &device.replication_address } else { &device.address }
    }
}

/// What a PUT, POST or DELETE brings, apart from a body.
#[derive(Clone, Debug, Default)]
pub struct Change {
    /// `None` stands for the time of the request.
    pub timestamp: Option<Timestamp>,
    /// Metadata, `Content-Type`, `X-Delete-At`, `Etag` and any other backend header.
    pub headers: Headers,
}

impl Change {
    /// A change that bears `timestamp`, offset included.
    pub fn at(timestamp: Timestamp) -> Self {
        Self { timestamp: Some(timestamp), headers: Headers::new() }
    }

    /// Adds a header.
    #[must_use]
    pub fn with(mut self, name: &str, value: impl AsRef<[u8]>) -> Self {
        self.headers.set(name, value);
        self
    }

    /// Chooses the timestamp that all replicas get. Returns it, and the headers with it added.
    pub(crate) fn stamp(self, client: &Client, tier: Tier) -> Result<(Timestamp, Headers), Error> {
        let checked = client.rings.conf().constraints.check_metadata(tier, &self.headers);
        checked.map_err(|refusal| Error::Invalid(refusal.reason.into()))?;
        let timestamp = self.timestamp.unwrap_or_else(clock::now);
        Ok((timestamp, self.headers.with_display(header::TIMESTAMP, timestamp)))
    }
}
