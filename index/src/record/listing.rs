//! The record of one container or account: everything but its rows and its metadata.

use std::ops::Range;

use spinetail_protocol::call::Verdict;
use spinetail_protocol::codec::{Decoder, Encode};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::shard;
use spinetail_protocol::{Deadline, Headers, PolicyIndex, Timestamp};

use crate::db::{self, Table, View};
use crate::error::{Fault, Result};
use crate::record::address::{Address, InstanceKey, after_all_under, tier_prefix};
use crate::record::metadata::Metadata;
use crate::record::row::{ContainerRow, Contribution};
use crate::record::sharding::{ShardSummary, Sharding};
use crate::record::totals::Totals;

/// What it takes to create a listing.
#[derive(Clone, Debug)]
pub struct NewListing {
    pub account: String,
    /// Empty for an account.
    pub container: String,
    pub put_at: Timestamp,
    /// Zero for an account.
    pub policy: PolicyIndex,
}

/// A listing at one moment, without its rows.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// When the name was last retired.
    pub instance: Timestamp,
    pub created_at: Timestamp,
    pub status_changed_at: Timestamp,
    /// A container counts the objects of its own policy, or its shards'; an account, those of all.
    pub standing: ContainerRow,
    pub is_deleted: bool,
    pub containers: u64,
    /// Every policy that ever had a row here.
    pub by_policy: Vec<(PolicyIndex, Totals)>,
    /// The items that have a value.
    pub metadata: Headers,
    pub sharding: ShardSummary,
}

/// One instance of a name on this device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Listing {
    /// Never reused on this device. All that the instance owns is keyed by it, so pointing the
    /// address at another number retires the instance whatever its size.
    pub number: u64,
    pub address: Address,
    /// Tells this replica from all others, in their sync points.
    pub id: u128,
    pub account: String,
    pub container: String,
    /// When the name's previous instance was retired; zero if it had none.
    pub instance: Timestamp,
    /// When this one was, and became remove-only; zero while it is in use.
    pub retired_at: Timestamp,
    pub created_at: Timestamp,
    pub put_at: Timestamp,
    pub deleted_at: Timestamp,
    pub status_changed_at: Timestamp,
    /// An account's DELETE, which only a later PUT on another replica undoes.
    pub is_marked_deleted: bool,
    pub policy: PolicyIndex,
    /// The position of the newest entry in the change feed.
    pub last_sequence: u64,
    /// Swift's XOR of every row's digest.
    pub rows_hash: u128,
    /// The same for what Swift's digests leave out, such as deadlines.
    pub details_hash: u64,
    /// The feed up to here has no row under another policy that the reconciler has not been told of.
    pub queued_sequence: u64,
    /// Leaves out the rows whose deadline is at or before `settled_secs`.
    pub totals: Vec<(PolicyIndex, Totals)>,
    pub settled_secs: u64,
    /// Rows with a deadline, passed or not.
    pub expiring_rows: u64,
    /// What the account last acknowledged; the default once another report has gone out.
    pub reported: ContainerRow,
    /// The second under which the work queue has this listing.
    pub due_secs: Option<u64>,
    pub verdict: Option<Verdict>,
    /// Its fingerprint when other zones were last told of it, unless the metadata has changed since.
    pub announced: Option<u64>,
    pub announced_at: Timestamp,
    /// Whether the work queue has it among the changes to announce.
    pub is_unannounced: bool,
    /// Where the work queue has it among the large containers.
    pub size_class: Option<u64>,
    pub sharding: Option<Box<Sharding>>,
}

const MARKED_DELETED: u64 = 1;
const IN_WORK_QUEUE: u64 = 1 << 1;
const IS_RETIRED: u64 = 1 << 2;
const DELETE_TAKEN: u64 = 1 << 3;
const DELETE_REFUSED: u64 = 1 << 4;
const IS_UNANNOUNCED: u64 = 1 << 5;
const ANNOUNCED: u64 = 1 << 6;
const ANNOUNCED_AT: u64 = 1 << 7;
const HAS_SIZE_CLASS: u64 = 1 << 8;
const HAS_SHARDING: u64 = 1 << 9;

impl Listing {
    pub(crate) fn new(
        number: u64,
        instance_key: InstanceKey,
        new: NewListing,
        now: Timestamp,
    ) -> Self {
        Self {
            number,
            address: instance_key.address,
            retired_at: instance_key.retired_at,
            id: u128::from(db::random()) << 64 | u128::from(db::random()),
            account: new.account,
            container: new.container,
            instance: Timestamp::ZERO,
            created_at: now.normal(),
            put_at: new.put_at,
            deleted_at: Timestamp::ZERO,
            status_changed_at: new.put_at,
            is_marked_deleted: false,
            policy: new.policy,
            last_sequence: 0,
            rows_hash: 0,
            details_hash: 0,
            queued_sequence: 0,
            totals: Vec::new(),
            settled_secs: 0,
            expiring_rows: 0,
            reported: ContainerRow::default(),
            due_secs: None,
            verdict: None,
            announced: None,
            announced_at: Timestamp::ZERO,
            is_unannounced: false,
            size_class: None,
            sharding: None,
        }
    }

    pub(crate) fn instance_key(&self) -> InstanceKey {
        InstanceKey { address: self.address, retired_at: self.retired_at }
    }

    pub(crate) fn find(view: View, instance_key: impl Into<InstanceKey>) -> Result<Option<Self>> {
        let number = view.get(Table::Addresses, &instance_key.into().key())?;
        number.map(|number| Self::load(view, Decoder(number).ordered()?)).transpose()
    }

    pub(crate) fn load(view: View, number: u64) -> Result<Self> {
        Self::load_if_stored(view, number)?.ok_or(Fault::Damaged)
    }

    pub(crate) fn load_if_stored(view: View, number: u64) -> Result<Option<Self>> {
        let record = view.get(Table::Listings, &number.to_be_bytes())?;
        record.map(|record| Self::decode(number, &mut Decoder(record))).transpose()
    }

    /// The start of the keys of this listing's rows, or deadlines, under one policy.
    pub(crate) fn key_prefix(&self, policy: PolicyIndex, room: usize) -> Vec<u8> {
        let mut key = Vec::with_capacity(8 + room);
        key.number(self.number);
        key.number(policy.0);
        key
    }

    /// The keys of this listing's rows, feed or deadlines, under all policies.
    pub(crate) fn key_span(&self) -> Range<Vec<u8>> {
        let mut prefix = Vec::new();
        prefix.number(self.number);
        prefix.clone()..after_all_under(prefix)
    }

    /// Rows that were in their place until now are misplaced from now on.
    pub(crate) fn change_policy(&mut self, policy: PolicyIndex, time: Timestamp) {
        self.policy = policy;
        self.status_changed_at = time;
        self.queued_sequence = 0;
    }

    pub(crate) fn add_to_totals(&mut self, policy: PolicyIndex, change: Totals) {
        match self.totals.binary_search_by_key(&policy, |&(policy, _)| policy) {
            Ok(at) => self.totals[at].1.add(change),
            Err(at) => self.totals.insert(at, (policy, change)),
        }
    }

    fn own_totals(&self) -> Totals {
        let of_shards = self.sharding.as_ref().and_then(|sharding| sharding.root_totals());
        of_shards.unwrap_or_else(|| self.row_totals())
    }

    /// Leaves out what a root has in its shards.
    pub(crate) fn row_totals(&self) -> Totals {
        let mut sum = Totals::default();
        for &(policy, totals) in &self.totals {
            if self.address.tier == Tier::Account || policy == self.policy {
                sum.add(totals);
            }
        }
        sum
    }

    pub(crate) fn standing(&self) -> ContainerRow {
        let Totals { objects, bytes, .. } = self.own_totals();
        let Self { put_at, deleted_at, policy, .. } = *self;
        ContainerRow { put_at, deleted_at, objects, bytes, policy }
    }

    /// What its account is told. A shard's objects are in its root's totals already.
    pub(crate) fn account_row(&self) -> ContainerRow {
        let standing = self.standing();
        if self.shard_summary().is_shard {
            ContainerRow { objects: 0, bytes: 0, ..standing }
        } else {
            standing
        }
    }

    pub(crate) fn listed_rows(&self) -> u64 {
        let totals = self.own_totals();
        if self.address.tier == Tier::Account { totals.containers } else { totals.objects }
    }

    /// Under every policy, and in its shards.
    pub(crate) fn is_empty(&self) -> bool {
        self.totals.iter().all(|(_, totals)| totals.containers == 0 && totals.objects == 0)
            && !self.sharding.as_ref().is_some_and(|sharding| sharding.has_objects_elsewhere())
    }

    /// Of any kind, hidden ones too.
    pub(crate) fn has_rows(&self) -> bool {
        self.rows_hash != 0 || self.details_hash != 0
    }

    pub(crate) fn is_deleted(&self) -> bool {
        self.is_marked_deleted || (self.listed_rows() == 0 && self.deleted_at > self.put_at)
    }

    pub(crate) fn summary(&self, view: View) -> Result<Summary> {
        Ok(self.summary_with(&Metadata::load(view, self.number)?))
    }

    pub(crate) fn summary_with(&self, metadata: &Metadata) -> Summary {
        Summary {
            instance: self.instance,
            created_at: self.created_at,
            status_changed_at: self.status_changed_at,
            standing: self.standing(),
            is_deleted: self.is_deleted(),
            containers: self.own_totals().containers,
            by_policy: self.totals.clone(),
            metadata: metadata.headers(),
            sharding: self.shard_summary(),
        }
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut record = Vec::with_capacity(256);
        let unless_zero = |time: Timestamp| Some(time).filter(|time| !time.is_zero());
        let (taken, refused) = match self.verdict {
            Some(Verdict::Taken(time)) => (Some(time), None),
            Some(Verdict::Refused(time)) => (None, Some(time)),
            None => (None, None),
        };
        let times = [
            (IS_RETIRED, unless_zero(self.retired_at)),
            (DELETE_TAKEN, taken),
            (DELETE_REFUSED, refused),
            (ANNOUNCED_AT, unless_zero(self.announced_at)),
        ];
        let flags = [
            (MARKED_DELETED, self.is_marked_deleted),
            (IN_WORK_QUEUE, self.due_secs.is_some()),
            (IS_UNANNOUNCED, self.is_unannounced),
            (ANNOUNCED, self.announced.is_some()),
            (HAS_SIZE_CLASS, self.size_class.is_some()),
            (HAS_SHARDING, self.sharding.is_some()),
        ];
        let flags = flags.into_iter().chain(times.map(|(flag, time)| (flag, time.is_some())));
        record.number(flags.map(|(flag, is_set)| flag * u64::from(is_set)).sum::<u64>());
        record.extend(self.address.key());
        record.extend(self.id.to_be_bytes());
        record.counted(&self.account);
        record.counted(&self.container);
        for time in
            [self.instance, self.created_at, self.put_at, self.deleted_at, self.status_changed_at]
        {
            record.timestamp(time);
        }
        record.number(self.policy.0);
        record.number(self.last_sequence);
        record.extend(self.rows_hash.to_be_bytes());
        record.extend(self.details_hash.to_be_bytes());
        record.number(self.queued_sequence);
        record.number(self.totals.len() as u64);
        for (policy, totals) in &self.totals {
            record.number(policy.0);
            totals.encode(&mut record);
        }
        record.number(self.settled_secs);
        record.number(self.expiring_rows);
        self.reported.encode(&mut record);
        self.due_secs.into_iter().for_each(|secs| record.number(secs));
        self.announced.into_iter().for_each(|fingerprint| record.number(fingerprint));
        times.into_iter().filter_map(|(_, time)| time).for_each(|time| record.timestamp(time));
        self.size_class.into_iter().for_each(|class| record.number(class));
        self.sharding.iter().for_each(|sharding| sharding.encode(&mut record));
        record
    }

    pub(crate) fn decode(number: u64, record: &mut Decoder) -> Result<Self> {
        let flags = record.number()?;
        let time_if = |flag: u64, record: &mut Decoder| {
            (flags & flag != 0).then(|| record.timestamp()).transpose()
        };
        Ok(Self {
            number,
            address: Address::decode(record)?,
            id: u128::from_be_bytes(record.array()?),
            account: record.text()?.to_owned(),
            container: record.text()?.to_owned(),
            instance: record.timestamp()?,
            created_at: record.timestamp()?,
            put_at: record.timestamp()?,
            deleted_at: record.timestamp()?,
            status_changed_at: record.timestamp()?,
            is_marked_deleted: flags & MARKED_DELETED != 0,
            policy: PolicyIndex(record.small_number()?),
            last_sequence: record.number()?,
            rows_hash: u128::from_be_bytes(record.array()?),
            details_hash: record.ordered()?,
            queued_sequence: record.number()?,
            totals: (0..record.number()?)
                .map(|_| Ok((PolicyIndex(record.small_number()?), Totals::decode(record)?)))
                .collect::<Result<_>>()?,
            settled_secs: record.number()?,
            expiring_rows: record.number()?,
            reported: ContainerRow::decode(record)?,
            due_secs: (flags & IN_WORK_QUEUE != 0).then(|| record.number()).transpose()?,
            is_unannounced: flags & IS_UNANNOUNCED != 0,
            announced: (flags & ANNOUNCED != 0).then(|| record.number()).transpose()?,
            retired_at: time_if(IS_RETIRED, record)?.unwrap_or_default(),
            verdict: {
                let taken = time_if(DELETE_TAKEN, record)?.map(Verdict::Taken);
                taken.or(time_if(DELETE_REFUSED, record)?.map(Verdict::Refused))
            },
            announced_at: time_if(ANNOUNCED_AT, record)?.unwrap_or_default(),
            size_class: (flags & HAS_SIZE_CLASS != 0).then(|| record.number()).transpose()?,
            sharding: (flags & HAS_SHARDING != 0)
                .then(|| Sharding::decode(record).map(Box::new))
                .transpose()?,
        })
    }
}

impl Listing {
    /// The table and key of the timer that a row has while it lies in `table`.
    pub(crate) fn timer(
        &self,
        table: Table,
        sequence: u64,
        row: &Contribution,
    ) -> Option<(Table, Vec<u8>)> {
        let key = |time: u64| [time, self.number, sequence].map(u64::to_be_bytes).concat();
        if table == Table::Rows {
            return Some((Table::ExpiringRows, key(row.deadline?.secs())));
        }
        let since = row.deleted_at.or(row.deadline.map(Deadline::timestamp))?;
        Some((
            Table::ReclaimableRows,
            [vec![tier_prefix(self.address.tier)], key(since.ticks())].concat(),
        ))
    }
}

impl Listing {
    pub(crate) fn shard_summary(&self) -> ShardSummary {
        self.sharding.as_ref().map(|sharding| sharding.summary()).unwrap_or_default()
    }

    pub(crate) fn has_shards(&self) -> bool {
        self.shard_summary().has_shards()
    }

    pub(crate) fn sharding_mut(&mut self) -> &mut Sharding {
        self.sharding.get_or_insert_default()
    }

    /// The other container that `metadata` names as this one's root.
    pub(crate) fn root(&self, metadata: &Headers) -> Option<(String, String)> {
        shard::root_of(metadata)
            .filter(|(account, container)| (account, container) != (&self.account, &self.container))
    }
}

impl Listing {
    pub(crate) fn owes_report(&self) -> bool {
        let sharding = self.shard_summary();
        let knows_totals = sharding.is_shard || !sharding.awaits_rows;
        self.address.tier == Tier::Container
            && self.retired_at.is_zero()
            && !self.put_at.is_zero()
            && knows_totals
            && self.account_row() != self.reported
    }
}

impl Listing {
    pub(crate) fn note_verdict(&mut self, deletion: Deletion, verdict: fn(Timestamp) -> Verdict) {
        if deletion.is_zoned && deletion.at >= self.deleted_at {
            self.verdict = Some(verdict(deletion.at));
        }
    }
}

/// A DELETE of a container or an account.
#[derive(Clone, Copy, Debug)]
pub struct Deletion {
    pub at: Timestamp,
    /// Whether the cluster has zones, to which only a DELETE that was taken may spread.
    pub is_zoned: bool,
}

impl From<Timestamp> for Deletion {
    fn from(at: Timestamp) -> Self {
        Self { at, is_zoned: false }
    }
}

impl Listing {
    pub(crate) fn toggle_in_hashes(&mut self, row: &Contribution) {
        self.rows_hash ^= u128::from_be_bytes(row.digest.0);
        self.details_hash ^= row.details;
    }
}
