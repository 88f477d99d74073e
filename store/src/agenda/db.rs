//! The agenda's two tables, and how their keys and values are encoded.

use std::ops::Bound;

use heed::{Env, RoTxn, RwTxn, WithoutTls};
use spinetail_protocol::{Deadline, Digest, NameHash, Partition, PolicyIndex};

use super::{Bookmark, Reminder};
use crate::lmdb::{self, Fault, Table};

const FORMAT_VERSION: u32 = 1;
const STATE_KEY: &[u8] = b"state";

impl Reminder {
    pub(super) fn key(&self) -> Vec<u8> {
        [
            &self.at.secs().to_be_bytes()[..],
            &self.policy.0.to_be_bytes(),
            &self.partition.0.to_be_bytes(),
            self.hash.bytes(),
        ]
        .concat()
    }

    fn from_key(key: &[u8]) -> Option<Self> {
        let (at, rest) = key.split_first_chunk()?;
        let (&policy, rest) = rest.split_first_chunk()?;
        let (&partition, hash) = rest.split_first_chunk()?;
        let at = Some(Deadline::from_secs(u64::from_be_bytes(*at)))
            .filter(|read| read.secs().to_be_bytes() == *at)?;
        let (policy, partition) =
            (PolicyIndex(u32::from_be_bytes(policy)), Partition(u32::from_be_bytes(partition)));
        Some(Self { at, policy, partition, hash: NameHash(Digest(hash.try_into().ok()?)) })
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct State {
    /// Each reminder bears the round of the scrub in which it was last written.
    pub round: u32,
    pub bookmark: Bookmark,
}

pub(super) struct Db {
    pub env: Env<WithoutTls>,
    pub state: Table,
    pub reminders: Table,
    pub _lock: std::fs::File,
}

impl Db {
    /// A new file is given its version here.
    pub(super) fn check_version(&self) -> Result<(), Fault> {
        let mut txn = self.env.write_txn()?;
        if self.state.is_empty(&txn)? {
            self.set_state(&mut txn, State::default())?;
        }
        self.state(&txn)?;
        Ok(txn.commit()?)
    }

    pub(super) fn state(&self, txn: &RoTxn) -> Result<State, Fault> {
        let Some(stored) = lmdb::get(self.state, txn, STATE_KEY)? else {
            return Ok(State::default());
        };
        match stored.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect::<Vec<_>>()[..] {
            [FORMAT_VERSION, round, policy, partition, slice] => Ok(State {
                round,
                bookmark: Bookmark {
                    policy: PolicyIndex(policy),
                    partition: Partition(partition),
                    slice: slice as u16,
                },
            }),
            [found, ..] if found > FORMAT_VERSION => {
                Err(Fault::Newer { format: "agenda", found, known: FORMAT_VERSION })
            }
            _ => Err(Fault::Damaged),
        }
    }

    pub(super) fn set_state(
        &self,
        txn: &mut RwTxn,
        State { round, bookmark }: State,
    ) -> Result<(), Fault> {
        let fields =
            [FORMAT_VERSION, round, bookmark.policy.0, bookmark.partition.0, bookmark.slice.into()];
        lmdb::put(self.state, txn, STATE_KEY, fields.map(u32::to_le_bytes).as_flattened())
    }

    /// Up to `limit` reminders after `after`, each with its round.
    pub(super) fn page(
        &self,
        txn: &RoTxn,
        after: Option<Reminder>,
        limit: usize,
    ) -> Result<Vec<(Reminder, u32)>, Fault> {
        let after = after.map(|reminder| reminder.key());
        let range = (after.as_deref().map_or(Bound::Unbounded, Bound::Excluded), Bound::Unbounded);
        let decode = |(key, stored): (&[u8], &[u8])| {
            let round = lmdb::verified(key, stored).ok()?.try_into().ok()?;
            Some((Reminder::from_key(key)?, u32::from_le_bytes(round)))
        };
        self.reminders
            .range(txn, &range)?
            .take(limit)
            .map(|entry| decode(entry?).ok_or(Fault::Damaged))
            .collect()
    }
}
