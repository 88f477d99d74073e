//! The zone log, which lists the accounts and containers that have changed.
//!
//! A zone keeps a copy of each entry for each peer. The peer removes its copy once it has applied
//! it.
//!
//! # Format, version 1
//!
//! The log for one peer is a [`Queue`] in the containers `.zone_log/PEER-N`, so its rows are named
//! `account/container/topic`. An entry's count is zero, and its topic is one of these:
//!
//! | Topic | Event |
//! |---|---|
//! | `write/REPLICA`, or empty | The replica with that id has changed |
//! | `shard/REPLICA/ACCOUNT/CONTAINER` | That replica of one of its shards has changed |
//! | `remove/TIME` | An instance was superseded by one from another zone, and its data lives on |
//! | `delete/TIME` | The name was deleted, and its data goes too |
//!
//! An entry with any other topic stays in the log, and its error asks for an upgrade.

use std::collections::BTreeSet;

use spinetail_client::Client;
use spinetail_client::internal::{ListingName, Queue, QueueEntry};
use spinetail_protocol::Timestamp;

/// The log that the zone of `client` keeps for `reader`.
pub(super) fn log_for(client: &Client, reader: &str) -> Queue {
    Queue::new(client, "zone_log", reader)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Event {
    /// Something has changed on the replica with this id. A later Write of it replaces the earlier,
    /// so the log is bounded by the number of names however long a peer is away.
    Write(String),
    /// The same for a replica of one of the container's shards.
    ShardWrite { shard: ListingName, replica: String },
    /// The instance created at that time has been superseded. Its data lives on in the other.
    Remove(Timestamp),
    /// The name was deleted at that time, and its data goes too.
    Delete(Timestamp),
}

impl Event {
    pub(super) fn parse(topic: &str) -> Result<Self, String> {
        let unknown =
            || format!("its log has an entry {topic:?}, which is unknown here; upgrade this node");
        match topic.split_once('/').unwrap_or((topic, "")) {
            ("" | "write", replica) => Ok(Self::Write(replica.into())),
            ("shard", rest) => match rest.split('/').collect::<Vec<_>>()[..] {
                [replica, account, container] if !account.is_empty() && !container.is_empty() => {
                    let shard = ListingName::new(account, container);
                    Ok(Self::ShardWrite { shard, replica: replica.into() })
                }
                _ => Err(unknown()),
            },
            ("remove", time) => time.parse().map(Self::Remove).map_err(|_| unknown()),
            ("delete", time) => time.parse().map(Self::Delete).map_err(|_| unknown()),
            _ => Err(unknown()),
        }
    }

    /// A Delete's entry has the deletion's own time, so that all replicas log the same row.
    pub(super) fn note(&self, name: &ListingName, now: Timestamp) -> QueueEntry {
        let (topic, at) = match self {
            Self::Write(replica) => (format!("write/{replica}"), now),
            Self::ShardWrite { shard, replica } => {
                (format!("shard/{replica}/{}/{}", shard.account, shard.container), now)
            }
            Self::Remove(time) => (format!("remove/{time}"), now),
            Self::Delete(time) => (format!("delete/{time}"), *time),
        };
        QueueEntry { name: name.clone(), topic, at, count: 0 }
    }
}

/// The time of the last Delete, or zero. Applying that, and then merging the name's present state,
/// has the same effect as applying all of `events` in order.
pub(super) fn last_deletion(events: &[Event]) -> Timestamp {
    let time = |event: &Event| if let Event::Delete(time) = event { Some(*time) } else { None };
    events.iter().filter_map(time).max().unwrap_or_default()
}

/// The shards that `events` name.
pub(super) fn written_shards(events: &[Event]) -> BTreeSet<&ListingName> {
    let shards = events.iter().filter_map(|event| match event {
        Event::ShardWrite { shard, .. } => Some(shard),
        _ => None,
    });
    shards.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_with_no_kind_is_a_write_and_an_unknown_kind_is_refused() {
        let time = Timestamp::from_secs(5).plus_offset(1);
        for (event, stored) in [
            (Event::Write("id".into()), "write/id"),
            (
                Event::ShardWrite {
                    shard: ListingName::new(".shards_a", "c-0"),
                    replica: "id".into(),
                },
                "shard/id/.shards_a/c-0",
            ),
            (Event::Remove(time), "remove/0000000005.00000_0000000000000001"),
            (Event::Delete(time), "delete/0000000005.00000_0000000000000001"),
        ] {
            assert_eq!(event.note(&ListingName::new("a", "c"), time).topic, stored);
            assert_eq!(Event::parse(stored), Ok(event));
        }
        assert_eq!(Event::parse(""), Ok(Event::Write(String::new())));
        assert!(Event::parse("rename/x").is_err() && Event::parse("delete/soon").is_err());
    }

    #[test]
    fn only_a_delete_takes_data() {
        let [early, late] = [1, 2].map(Timestamp::from_secs);
        assert_eq!(
            last_deletion(&[Event::Write(String::new()), Event::Remove(late)]),
            Timestamp::ZERO
        );
        assert_eq!(last_deletion(&[Event::Delete(late), Event::Delete(early)]), late);
    }
}
