//! What a listing's replicas answered one by one, and whether enough of them did.

use std::fmt;

use spinetail_protocol::Status;
use spinetail_ring::RingDevice;

use crate::replies::majority;
use crate::{Error, Reply};

/// Why one device did not do as it was asked.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{device}: {why}")]
pub struct Failure {
    device: String,
    /// `None` if it did not answer.
    pub(super) status: Option<Status>,
    why: String,
}

impl Failure {
    pub fn is_from_stock_server(&self) -> bool {
        self.status == Some(Status::METHOD_NOT_ALLOWED)
    }

    pub fn is_not_found(&self) -> bool {
        self.status == Some(Status::NOT_FOUND)
    }

    /// Whether the server works, but says that the request is out of date.
    pub fn is_refusal(&self) -> bool {
        self.status.is_some_and(|status| [Status::NOT_FOUND, Status::CONFLICT].contains(&status))
    }

    pub(super) fn new(device: &RingDevice, status: Option<Status>, why: impl fmt::Display) -> Self {
        Self { device: format!("{}/{}", device.address, device.name), status, why: why.to_string() }
    }

    pub(super) fn of_reply(device: &RingDevice, reply: &Reply) -> Self {
        let reason = String::from_utf8_lossy(&reply.body[..reply.body.len().min(200)]);
        let why = match reply.status {
            Status::METHOD_NOT_ALLOWED => "it is not a spinetail replication server".into(),
            status => format!("{status} {:?}", reason.trim()),
        };
        Self::new(device, Some(reply.status), why)
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        Self::Unconfirmed(failure.to_string())
    }
}

/// Each primary's answer, in the ring's order.
pub struct Answers<T>(pub Vec<Result<T, Failure>>);

impl<T> Answers<T> {
    pub fn given(&self) -> impl Iterator<Item = &T> {
        self.0.iter().flatten()
    }

    pub fn failures(&self) -> impl Iterator<Item = &Failure> {
        self.0.iter().filter_map(|answer| answer.as_ref().err())
    }

    pub fn all(self) -> Result<Vec<T>, Error> {
        let needed = self.0.len();
        self.at_least(needed)
    }

    pub fn of_majority(self) -> Result<Vec<T>, Error> {
        let needed = majority(self.0.len());
        self.at_least(needed)
    }

    pub(super) fn at_least(self, needed: usize) -> Result<Vec<T>, Error> {
        if self.given().count() < needed {
            let failures: Vec<_> = self.failures().map(Failure::to_string).collect();
            return Err(Error::Unconfirmed(failures.join("; ")));
        }
        Ok(self.0.into_iter().flatten().collect())
    }
}
