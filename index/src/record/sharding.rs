//! The part of a container's record that is about sharding. Most containers have none.
//!
//! It sums the container's ranges, so that no request has to read them for its totals.

use spinetail_protocol::Timestamp;
use spinetail_protocol::codec::{Decoder, Encode};
use spinetail_protocol::shard::{ShardRange, ShardState, ShardingState};
use xxhash_rust::xxh3::xxh3_64;

use crate::error::{Fault, Result};
use crate::record::totals::Totals;

/// How far one replica has come with moving its rows. No peer is told.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ShardProgress {
    pub state: ShardingState,
    /// The own range's, when this replica began to shard.
    pub epoch: Option<Timestamp>,
    /// The upper bound up to which it has cleaved. It is empty at the start.
    pub cursor: String,
    /// The sharder's place in the feed.
    pub moved_sequence: u64,
    /// Whether it has fetched, in this epoch, the rows that only other replicas had.
    pub has_peer_rows: bool,
}

/// What a replica knows of sharding, without its ranges.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShardSummary {
    pub state: ShardingState,
    pub own_state: Option<ShardState>,
    pub is_shard: bool,
    pub is_opted_in: bool,
    /// It is new and has not had a whole copy yet, so a listing of its rows may be short.
    pub awaits_rows: bool,
    /// All that are stored.
    pub ranges: u64,
    /// Those that are neither deleted nor its own.
    pub other_ranges: u64,
    /// The length of all their names and bounds.
    pub range_bytes: u64,
}

impl ShardSummary {
    pub fn has_shards(&self) -> bool {
        self.other_ranges > 0
    }

    /// Whether its rows belong in other containers. They then no longer replicate.
    pub fn is_cleaving(&self) -> bool {
        self.has_shards() && self.own_state.is_some_and(ShardState::is_leaving)
    }

    /// Whether replication has made it, and not yet told it what it is.
    pub fn awaits_ranges(&self) -> bool {
        self.awaits_rows && self.ranges == 0
    }

    /// Whether it has its copy of the rows, and has not given them to other containers.
    pub fn holds_rows(&self) -> bool {
        // A root that is active again takes back the rows of its shrinking shards.
        let has_moved_them = self.state == ShardingState::Sharded
            && self.has_shards()
            && self.own_state != Some(ShardState::Active);
        !self.awaits_rows && !has_moved_them
    }
}

/// What the record repeats of the container's own range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct OwnRange {
    pub state: ShardState,
    pub epoch: Option<Timestamp>,
    pub is_deleted: bool,
    pub totals: Totals,
}

/// Sums over the stored ranges. They wrap, as [`Totals`] do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct RangeSums {
    pub own: Option<OwnRange>,
    pub count: u64,
    pub text_bytes: u64,
    /// Equal on replicas whose ranges are, apart from being reported.
    pub hash: u64,
    /// This and what follows leave out deleted ranges and the own one.
    pub others: u64,
    pub listing_others: u64,
    pub totals: Totals,
}

fn totals_of(range: &ShardRange) -> Totals {
    Totals { containers: 0, objects: range.object_count, bytes: range.bytes_used }
}

fn hash_of(range: &ShardRange) -> u64 {
    let mut bytes = Vec::new();
    [&range.name, &range.bounds.lower, &range.bounds.upper].iter().for_each(|it| bytes.counted(it));
    let epoch = range.epoch.unwrap_or_default();
    for time in [range.timestamp, range.meta_timestamp, range.state_timestamp, epoch] {
        bytes.timestamp(time);
    }
    bytes.extend([range.state.number(), range.is_deleted.into()]);
    totals_of(range).encode(&mut bytes);
    xxh3_64(&bytes)
}

impl RangeSums {
    pub(crate) fn add(&mut self, range: &ShardRange, is_own: bool) {
        if is_own {
            let ShardRange { state, epoch, is_deleted, .. } = *range;
            self.own = Some(OwnRange { state, epoch, is_deleted, totals: totals_of(range) });
        }
        self.count_with(range, is_own, u64::wrapping_add);
    }

    pub(crate) fn remove(&mut self, range: &ShardRange, is_own: bool) {
        self.own.take_if(|_| is_own);
        self.count_with(range, is_own, u64::wrapping_sub);
    }

    fn count_with(&mut self, range: &ShardRange, is_own: bool, apply: fn(u64, u64) -> u64) {
        let text_bytes = range.name.len() + range.bounds.lower.len() + range.bounds.upper.len();
        self.count = apply(self.count, 1);
        self.text_bytes = apply(self.text_bytes, text_bytes as u64);
        self.hash ^= hash_of(range);
        if is_own || range.is_deleted {
            return;
        }
        self.others = apply(self.others, 1);
        self.listing_others = apply(self.listing_others, range.state.is_listing().into());
        if range.state.is_counted() {
            self.totals.objects = apply(self.totals.objects, range.object_count);
            self.totals.bytes = apply(self.totals.bytes, range.bytes_used);
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sharding {
    pub progress: ShardProgress,
    pub awaits_rows: bool,
    /// Whether its metadata names another container as its root.
    pub has_root: bool,
    pub is_opted_in: bool,
    /// Whether the work queue has it among the sharder's containers.
    pub is_queued: bool,
    pub sums: RangeSums,
}

impl Sharding {
    pub(crate) fn summary(&self) -> ShardSummary {
        ShardSummary {
            state: self.progress.state,
            own_state: self.sums.own.map(|own| own.state),
            is_shard: self.is_shard(),
            is_opted_in: self.is_opted_in,
            awaits_rows: self.awaits_rows,
            ranges: self.sums.count,
            other_ranges: self.sums.others,
            range_bytes: self.sums.text_bytes,
        }
    }

    /// Older versions of Swift blanked a deleted shard's root. No root deletes its own range.
    pub(crate) fn is_shard(&self) -> bool {
        self.has_root || self.sums.own.is_some_and(|own| own.is_deleted)
    }

    pub(crate) fn needs_sharder(&self) -> bool {
        self.is_opted_in || self.has_root || self.sums.count > 0
    }

    /// A root's totals, where they are not those of its rows.
    pub(crate) fn root_totals(&self) -> Option<Totals> {
        let own = self.sums.own;
        match self.progress.state {
            _ if self.is_shard() || self.sums.others == 0 => None,
            ShardingState::Sharded => Some(self.sums.totals),
            ShardingState::Sharding => match own? {
                // Another replica has finished, so every range has its counts.
                OwnRange { state: ShardState::Sharded, .. } => Some(self.sums.totals),
                // These are from when the sharding began.
                OwnRange { totals, .. } => self.awaits_rows.then_some(totals),
            },
            ShardingState::Unsharded | ShardingState::Collapsed => None,
        }
    }

    /// Whether, as a root, it may have objects that are not among its rows.
    pub(crate) fn has_objects_elsewhere(&self) -> bool {
        let summary = self.summary();
        let has_ranges_in_use = summary.is_cleaving() || summary.state.lists_ranges();
        !summary.is_shard
            && summary.has_shards()
            && has_ranges_in_use
            && (self.sums.totals.objects > 0 || self.awaits_rows)
    }

    /// Brings the replica's state in line with its ranges, where that takes no moving of rows.
    pub(crate) fn follow_ranges(&mut self) {
        let summary = self.summary();
        let epoch = self.sums.own.and_then(|own| own.epoch);
        let is_at_rest = summary.own_state == Some(ShardState::Active) && !summary.is_shard;
        let state = match summary.state {
            ShardingState::Collapsed if summary.is_cleaving() || epoch != self.progress.epoch => {
                if is_at_rest {
                    ShardingState::Collapsed
                } else {
                    ShardingState::Unsharded
                }
            }
            _ if summary.has_shards() => return,
            ShardingState::Sharded => ShardingState::Collapsed,
            // The root has sharded and collapsed without this replica.
            ShardingState::Unsharded | ShardingState::Sharding if is_at_rest && epoch.is_some() => {
                ShardingState::Collapsed
            }
            _ => return,
        };
        let epoch = epoch.filter(|_| state == ShardingState::Collapsed);
        self.progress = ShardProgress { state, epoch, ..ShardProgress::default() };
    }

    /// Once a peer has cleaved, only the ranges lead to all rows. So this replica lists by them at
    /// once, and does not wait for its sharder.
    pub(crate) fn follow_peer(&mut self, has_had_rows: bool) {
        let summary = self.summary();
        let Some(OwnRange { state: own_state, epoch: Some(epoch), .. }) = self.sums.own else {
            return;
        };
        let is_leaving = own_state.is_leaving();
        let is_under_way = matches!(own_state, ShardState::Sharding | ShardState::Shrinking);
        // A shrinking shard has its acceptor's range long before the acceptor has its rows.
        if summary.state == ShardingState::Sharded
            || self.sums.listing_others == 0
            || own_state == ShardState::Shrinking
            || (summary.is_shard && !is_leaving)
        {
            return;
        }
        let is_new = !has_had_rows && summary.state != ShardingState::Collapsed;
        let state = if is_new && !is_under_way {
            ShardingState::Sharded
        } else if is_leaving && summary.state == ShardingState::Unsharded {
            ShardingState::Sharding
        } else {
            return;
        };
        let needs_rows = state == ShardingState::Sharding || !is_leaving;
        self.awaits_rows = needs_rows && (self.awaits_rows || is_new);
        self.progress = ShardProgress { state, epoch: Some(epoch), ..ShardProgress::default() };
    }
}

const AWAITS_ROWS: u64 = 1;
const HAS_ROOT: u64 = 1 << 1;
const OPTED_IN: u64 = 1 << 2;
const QUEUED: u64 = 1 << 3;
const HAS_PEER_ROWS: u64 = 1 << 4;
const HAS_EPOCH: u64 = 1 << 5;
const HAS_OWN: u64 = 1 << 6;
const OWN_DELETED: u64 = 1 << 7;
const OWN_HAS_EPOCH: u64 = 1 << 8;

/// Each is stored as its place here.
const STATES: [ShardingState; 4] = [
    ShardingState::Unsharded,
    ShardingState::Sharding,
    ShardingState::Sharded,
    ShardingState::Collapsed,
];

impl Sharding {
    pub(crate) fn encode(&self, record: &mut Vec<u8>) {
        let Self { progress, sums, .. } = self;
        let flags = [
            (AWAITS_ROWS, self.awaits_rows),
            (HAS_ROOT, self.has_root),
            (OPTED_IN, self.is_opted_in),
            (QUEUED, self.is_queued),
            (HAS_PEER_ROWS, progress.has_peer_rows),
            (HAS_EPOCH, progress.epoch.is_some()),
            (HAS_OWN, sums.own.is_some()),
            (OWN_DELETED, sums.own.is_some_and(|own| own.is_deleted)),
            (OWN_HAS_EPOCH, sums.own.is_some_and(|own| own.epoch.is_some())),
        ];
        record.number(flags.iter().map(|&(flag, is_set)| flag * u64::from(is_set)).sum::<u64>());
        record.number(STATES.iter().take_while(|&&state| state != progress.state).count() as u64);
        progress.epoch.into_iter().for_each(|epoch| record.timestamp(epoch));
        record.counted(&progress.cursor);
        record.number(progress.moved_sequence);
        if let Some(own) = sums.own {
            record.number(own.state.number());
            own.epoch.into_iter().for_each(|epoch| record.timestamp(epoch));
            own.totals.encode(record);
        }
        for sum in [sums.count, sums.text_bytes, sums.hash, sums.others, sums.listing_others] {
            record.number(sum);
        }
        sums.totals.encode(record);
    }

    pub(crate) fn decode(record: &mut Decoder) -> Result<Self> {
        let flags = record.number()?;
        let has = |flag| flags & flag != 0;
        let progress = ShardProgress {
            state: *STATES.get(record.small_number()? as usize).ok_or(Fault::Damaged)?,
            epoch: has(HAS_EPOCH).then(|| record.timestamp()).transpose()?,
            cursor: record.text()?.into(),
            moved_sequence: record.number()?,
            has_peer_rows: has(HAS_PEER_ROWS),
        };
        let own = has(HAS_OWN).then(|| {
            Ok::<_, Fault>(OwnRange {
                state: ShardState::from_number(record.number()?).ok_or(Fault::Damaged)?,
                epoch: has(OWN_HAS_EPOCH).then(|| record.timestamp()).transpose()?,
                is_deleted: has(OWN_DELETED),
                totals: Totals::decode(record)?,
            })
        });
        let sums = RangeSums {
            own: own.transpose()?,
            count: record.number()?,
            text_bytes: record.number()?,
            hash: record.number()?,
            others: record.number()?,
            listing_others: record.number()?,
            totals: Totals::decode(record)?,
        };
        Ok(Self {
            progress,
            awaits_rows: has(AWAITS_ROWS),
            has_root: has(HAS_ROOT),
            is_opted_in: has(OPTED_IN),
            is_queued: has(QUEUED),
            sums,
        })
    }
}
