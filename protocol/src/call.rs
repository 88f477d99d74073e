//! The bodies of CALL: our request about the life of a container or an account.
//!
//! The path names the listing, and the body is `{"spinetail": 1, "call": {"name": {fields}}}`.
//! Stock servers answer 405. Every call is safe to repeat.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Deadline, Partition, PolicyIndex, Timestamp};

const VERSION: u32 = 1;
/// The most rows that one call names.
pub const MAX_ROWS: usize = 1000;

/// The prefix of account metadata that the server keeps for itself, and does not show.
pub const OWN_ACCOUNT_METADATA: &str = "X-Account-Sysmeta-Spinetail-";
/// Its value is the time of the deletion that reapers have begun to carry out.
pub const REAPING: &str = "X-Account-Sysmeta-Spinetail-Reaping";

/// Each header's value and time, tombstones included.
pub type StampedMetadata = BTreeMap<String, (String, Timestamp)>;

/// What a CALL asks for. Unless a variant says otherwise, the reply is the listing's [`State`]
/// after the call, or `null` if there is no such listing.
///
/// An *instance* is one life of a container's name. A purge *retires* it, and a later PUT of the
/// name creates its *successor*. A *feed* is one replica's log of changed rows.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Call {
    State {},
    /// Merges what another zone knows, and creates the listing if need be.
    Merge(Box<History>),
    /// Ends the container's instance, whatever it holds.
    Retire {
        at: Timestamp,
        policy: PolicyIndex,
    },
    /// Moves rows from the instance that was retired at `retired_at` to its successor.
    Bequeath {
        retired_at: Timestamp,
        policy: PolicyIndex,
        names: Vec<String>,
    },
    /// Reads the feed of the replica `id`. The reply is its next [`Change`]s.
    Feed {
        id: String,
        after: u64,
    },
    /// The reply is the [`Row`] of each name, or `null`. 409 unless `instance` is in use.
    Rows {
        instance: Timestamp,
        policy: PolicyIndex,
        names: Vec<String>,
    },
    /// Notes how far a feed has been copied. 409 unless `instance` is in use.
    Advance {
        instance: Timestamp,
        feed: String,
        sequence: u64,
    },
    /// Marks the account as being reaped. 409 unless it was deleted at `deleted_at` and has no
    /// hold.
    BeginReaping {
        deleted_at: Timestamp,
    },
    /// Delays the start of reaping for a while. 409 if reaping has begun.
    Hold {},
    /// Restores a deleted account. 409 if reaping has begun.
    Undelete {
        at: Timestamp,
    },
    /// The reply is a device's next [`Remnant`]s. The path ends after the partition, which is
    /// ignored.
    Remnants {
        after: String,
    },
}

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    spinetail: u32,
    call: T,
}

impl Call {
    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(&Envelope { spinetail: VERSION, call: self }).expect("all keys are text")
    }

    pub fn decode(json: &[u8]) -> Result<Self, String> {
        let envelope: Envelope<serde_json::Value> =
            serde_json::from_slice(json).map_err(|error| error.to_string())?;
        if envelope.spinetail > VERSION {
            let version = envelope.spinetail;
            return Err(format!("version {version} is newer than {VERSION}; upgrade this node"));
        }
        match serde_json::from_value(envelope.call).map_err(|error| error.to_string())? {
            Self::Bequeath { names, .. } | Self::Rows { names, .. } if names.len() > MAX_ROWS => {
                Err(format!("more than {MAX_ROWS} names"))
            }
            call => Ok(call),
        }
    }
}

/// The timestamps and metadata of a container or an account. Zones exchange this.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    /// The name's last retirement, by which the instance after it is known. Zero if it had none.
    pub instance: Timestamp,
    pub created_at: Timestamp,
    pub put_at: Timestamp,
    pub deleted_at: Timestamp,
    pub status_changed_at: Timestamp,
    pub policy: PolicyIndex,
    pub metadata: StampedMetadata,
    pub verdict: Option<Verdict>,
}

/// Whether a replica accepted (`Taken`) or refused its last DELETE. It is kept only in a cluster
/// that has zones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Taken(Timestamp),
    Refused(Timestamp),
}

impl History {
    /// Whether the name has been made again since its last retirement.
    pub fn has_successor(&self) -> bool {
        self.put_at > self.instance
    }

    pub fn reaping_has_begun(&self) -> bool {
        let begun = self.metadata.get(REAPING).and_then(|(value, _)| value.parse().ok());
        begun == Some(self.deleted_at) && self.deleted_at >= self.put_at
    }

    /// Whether the latest deletion that this replica knows of is one that it accepted itself.
    pub fn witnessed_deletion(&self) -> bool {
        self.verdict == Some(Verdict::Taken(self.deleted_at))
    }
}

/// One replica of a listing, at one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    /// The unique id of this replica, and so of its feed.
    pub id: String,
    pub history: History,
    /// A container must also be empty under every policy.
    pub is_deleted: bool,
    /// The number of its objects, or for an account its containers.
    pub rows: u64,
    pub bytes: u64,
    pub last_sequence: u64,
    /// For each feed of another replica, the sequence number up to which it has been copied here.
    pub feeds: BTreeMap<String, u64>,
}

/// What a container knows of one object, as far as it takes to tell versions apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Row {
    pub data_at: Timestamp,
    pub content_type_at: Timestamp,
    pub meta_at: Timestamp,
    pub is_deleted: bool,
    pub deadline: Option<Deadline>,
    pub swift_bytes: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    /// Its position in the feed, which is about the time of its arrival in ticks.
    pub sequence: u64,
    pub name: String,
    pub policy: PolicyIndex,
    pub row: Row,
}

/// A listing that awaits garbage collection: a retired instance of a container, or a deleted
/// account.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Remnant {
    /// Pass this as `after` to get the next page. An empty `after` gives the first page.
    pub cursor: String,
    pub partition: Partition,
    pub account: String,
    /// Empty for an account.
    pub container: String,
    /// The time of the retirement or the deletion.
    pub at: Timestamp,
    /// The number of its objects, or for an account its containers.
    pub rows: u64,
    pub bytes: u64,
    pub reaping_has_begun: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_is_read_and_a_newer_one_is_refused_by_number() {
        let json = r#"{"spinetail":1,"call":{"retire":{"at":"0000000005.00000","policy":2}}}"#;
        let call = Call::Retire { at: Timestamp::from_secs(5), policy: PolicyIndex(2) };
        assert_eq!(call.encode(), json.as_bytes());
        assert_eq!(Call::decode(json.as_bytes()), Ok(call));
        let newer = Call::decode(br#"{"spinetail":2,"call":"unheard of"}"#);
        assert_eq!(newer, Err("version 2 is newer than 1; upgrade this node".into()));
    }
}
