//! How much of each peer's feed a listing has taken in.
//!
//! Only the receiver keeps this, in the transaction that stores the rows. So a replica that is
//! wiped or restored can't claim more than it holds.

use std::collections::BTreeMap;

use spinetail_protocol::Timestamp;
use spinetail_protocol::codec::{Decoder, Encode};

use crate::db::Table;
use crate::edit::batch::Editor;
use crate::error::{Rejection, Result};

/// Beyond this many the stalest is forgotten, which at worst has its rows sent again.
const MAX_POINTS: usize = 128;
/// A point that is in use but stands still is written this often, so that it is not reclaimed.
const REFRESH_SECS: u64 = 86_400;

/// Every row of the replica `id`, up to `sequence` in its feed, is here.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SyncPoint {
    pub id: String,
    pub sequence: u64,
}

/// The replica that something comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    pub id: String,
    /// How much of its feed it believes to be here. Stock Swift does not say, which is zero.
    pub after: u64,
}

/// By id, the sequence and the second at which it was last confirmed.
type Points = BTreeMap<String, (u64, u64)>;

pub(crate) fn encode_points(points: &Points) -> Vec<u8> {
    let mut record = Vec::new();
    for (id, &(sequence, secs)) in points {
        record.counted(id);
        record.number(sequence);
        record.number(secs);
    }
    record
}

pub(crate) fn decode_points(record: &[u8]) -> Result<Points> {
    let mut record = Decoder(record);
    let mut points = Points::new();
    while !record.is_empty() {
        points.insert(record.text()?.into(), (record.number()?, record.number()?));
    }
    Ok(points)
}

impl Editor<'_, '_> {
    pub(crate) fn sync_points(&self) -> Result<Vec<SyncPoint>> {
        let points = self.load_points()?.into_iter();
        Ok(points.map(|(id, (sequence, _))| SyncPoint { id, sequence }).collect())
    }

    pub(crate) fn sync_point(&self, id: &str) -> Result<u64> {
        Ok(self.load_points()?.get(id).map_or(0, |&(sequence, _)| sequence))
    }

    /// The listing may have been lost and made anew since `source` last asked.
    pub(crate) fn check_continuity(&self, source: &Source) -> Result<()> {
        if self.sync_point(&source.id)? < source.after {
            Err(Rejection::FeedGap.into())
        } else {
            Ok(())
        }
    }

    pub(crate) fn advance_points(
        &mut self,
        reached: impl IntoIterator<Item = SyncPoint>,
    ) -> Result<()> {
        let now_secs = self.now.secs();
        self.change_points(|points| {
            for SyncPoint { id, sequence } in reached.into_iter().filter(|point| point.sequence > 0)
            {
                let known = points.entry(id).or_default();
                if sequence > known.0 || (sequence == known.0 && now_secs >= known.1 + REFRESH_SECS)
                {
                    *known = (sequence, now_secs);
                }
                if points.len() > MAX_POINTS {
                    let stalest = points.iter().min_by_key(|(_, (_, secs))| *secs);
                    stalest.map(|(id, _)| id.clone()).and_then(|id| points.remove(&id));
                }
            }
        })
    }

    pub(crate) fn reclaim_points(&mut self, cutoff: Timestamp) -> Result<()> {
        self.change_points(|points| {
            points.retain(|_, (_, secs)| *secs + REFRESH_SECS >= cutoff.secs())
        })
    }

    fn load_points(&self) -> Result<Points> {
        let record = self.txn.view().get(Table::SyncPoints, &self.listing.number.to_be_bytes())?;
        decode_points(record.unwrap_or_default())
    }

    fn change_points(&mut self, change: impl FnOnce(&mut Points)) -> Result<()> {
        let stored = self.load_points()?;
        let mut points = stored.clone();
        change(&mut points);
        if points == stored {
            return Ok(());
        }
        let record = encode_points(&points);
        self.txn.put(Table::SyncPoints, &self.listing.number.to_be_bytes(), &record)
    }
}
