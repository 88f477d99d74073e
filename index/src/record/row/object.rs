//! A container's row for one object: its data, content type and metadata each have their own time.

use spinetail_protocol::codec::{Decoder, Encode};
use spinetail_protocol::{Deadline, Digest, PolicyIndex, Timestamp, content_type};

use super::merge::{Contribution, Row, details};
use crate::error::Result;
use crate::record::totals::Totals;

/// When a row leaves its listing. If two updates have the same metadata time, the greater of
/// these wins. So one that knows the expiry beats one that doesn't, and the later deadline wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Expiry {
    /// The row came from stock Swift, which does not say.
    Unknown,
    At(Deadline),
    Never,
}

impl Expiry {
    pub(crate) fn deadline(self) -> Option<Deadline> {
        if let Self::At(deadline) = self { Some(deadline) } else { None }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Etag<S> {
    /// The usual case, in half the space.
    Md5(Digest),
    Text(S),
}

impl Etag<String> {
    fn new(text: &str) -> Self {
        let md5 = Digest::from_hex(text).filter(|digest| digest.hex().as_str() == text);
        md5.map_or_else(|| Self::Text(text.to_owned()), Self::Md5)
    }
}

/// `S` is `&str` for a row that is read where it lies.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ObjectRow<S = String> {
    pub data_at: Timestamp,
    pub is_deleted: bool,
    pub size: u64,
    /// The size to list instead, for a large object's manifest.
    pub swift_bytes: Option<u64>,
    pub etag: Etag<S>,

    pub content_type_at: Timestamp,
    /// Without `swift_bytes`.
    pub content_type: S,

    pub meta_at: Timestamp,
    pub expiry: Expiry,
}

const DELETED: u64 = 1;
const MD5_ETAG: u64 = 1 << 1;
const SWIFT_BYTES: u64 = 1 << 2;
const LATER_TIMES: u64 = 1 << 3;
const DEADLINE: u64 = 1 << 4;
const NO_DEADLINE: u64 = 1 << 5;

impl ObjectRow {
    /// The row of an upload that nothing has changed since.
    pub fn new(time: Timestamp, size: u64, content_type: &str, etag: &str) -> Self {
        let (content_type, swift_bytes) = content_type::split_swift_bytes(content_type);
        Self {
            data_at: time,
            is_deleted: false,
            size,
            swift_bytes: swift_bytes.and_then(|digits| digits.parse().ok()),
            etag: Etag::new(etag),
            content_type_at: time,
            content_type: content_type.into_owned(),
            meta_at: time,
            expiry: Expiry::Unknown,
        }
    }

    pub fn tombstone(time: Timestamp) -> Self {
        Self { is_deleted: true, ..Self::new(time, 0, "application/deleted", "noetag") }
    }

    /// A new content type is new metadata too, unless that has a time of its own.
    #[must_use]
    pub fn with_later_times(self, typed: Option<Timestamp>, meta: Option<Timestamp>) -> Self {
        let content_type_at = typed.unwrap_or(self.content_type_at);
        Self { content_type_at, meta_at: meta.or(typed).unwrap_or(self.meta_at), ..self }
    }

    /// The three times, as Swift's `created_at` column spells them.
    pub fn times_text(&self) -> String {
        match (self.has_later_times(), self.data_at.offset()) {
            (false, 0) => self.data_at.text().as_str().to_owned(),
            (false, _) => self.data_at.encode_with(&[]),
            (true, _) => self.data_at.encode_with(&[self.content_type_at, self.meta_at]),
        }
    }

    /// Swift stores the later times as deltas, which can't hold an offset of their own. Replicas
    /// agree only if ours are as coarse.
    pub(crate) fn coarsened(self) -> Self {
        let follow = |base: Timestamp, time: Timestamp| {
            if time.ticks() == base.ticks() { base } else { time.normal() }
        };
        let content_type_at = follow(self.data_at, self.content_type_at);
        Self { content_type_at, meta_at: follow(content_type_at, self.meta_at), ..self }
    }
}

impl<S> ObjectRow<S> {
    pub(crate) fn has_expired(&self, now: Timestamp) -> bool {
        self.expiry.deadline().is_some_and(|deadline| deadline.has_passed(now))
    }

    fn has_later_times(&self) -> bool {
        self.content_type_at != self.data_at || self.meta_at != self.data_at
    }
}

impl<'a, S: From<&'a str>> ObjectRow<S> {
    #[inline]
    pub(crate) fn read(record: &mut Decoder<'a>) -> Result<Self> {
        let flags = record.number()?;
        let has = |flag| flags & flag != 0;
        let data_at = record.timestamp()?;
        Ok(Self {
            data_at,
            content_type_at: if has(LATER_TIMES) { record.timestamp()? } else { data_at },
            meta_at: if has(LATER_TIMES) { record.timestamp()? } else { data_at },
            is_deleted: has(DELETED),
            size: record.number()?,
            swift_bytes: has(SWIFT_BYTES).then(|| record.number()).transpose()?,
            etag: match has(MD5_ETAG) {
                true => Etag::Md5(Digest(record.array()?)),
                false => Etag::Text(record.text()?.into()),
            },
            content_type: record.text()?.into(),
            expiry: match (has(DEADLINE), has(NO_DEADLINE)) {
                (true, _) => Expiry::At(Deadline::from_secs(record.number()?)),
                (_, true) => Expiry::Never,
                _ => Expiry::Unknown,
            },
        })
    }
}

impl Row for ObjectRow {
    /// Ties keep what is there, as in Swift.
    fn merged(&self, update: Self) -> Self {
        let typed = if update.content_type_at > self.content_type_at { &update } else { self };
        let content_type_at = typed.content_type_at;
        let content_type = typed.content_type.clone();
        let (meta_at, expiry) = (self.meta_at, self.expiry).max((update.meta_at, update.expiry));
        let data = if update.data_at > self.data_at { update } else { self.clone() };
        Self { content_type_at, content_type, meta_at, expiry, ..data }.coarsened()
    }

    fn contribution(&self, name: &str, policy: PolicyIndex) -> Contribution {
        let live = Totals { containers: 0, objects: 1, bytes: self.size };
        Contribution {
            policy,
            totals: if self.is_deleted { Totals::default() } else { live },
            deadline: self.expiry.deadline().filter(|_| !self.is_deleted),
            deleted_at: self.is_deleted.then_some(self.data_at),
            digest: Digest::of([name, "-", &self.times_text()].concat()),
            details: details(name, policy, |record| self.encode(record)),
        }
    }

    fn encode(&self, record: &mut Vec<u8>) {
        let flags = [
            (DELETED, self.is_deleted),
            (MD5_ETAG, matches!(self.etag, Etag::Md5(_))),
            (SWIFT_BYTES, self.swift_bytes.is_some()),
            (LATER_TIMES, self.has_later_times()),
            (DEADLINE, self.expiry.deadline().is_some()),
            (NO_DEADLINE, self.expiry == Expiry::Never),
        ];
        record.number(flags.iter().map(|&(flag, is_set)| flag * u64::from(is_set)).sum::<u64>());
        record.timestamp(self.data_at);
        if self.has_later_times() {
            record.timestamp(self.content_type_at);
            record.timestamp(self.meta_at);
        }
        record.number(self.size);
        self.swift_bytes.into_iter().for_each(|bytes| record.number(bytes));
        match &self.etag {
            Etag::Md5(digest) => record.extend_from_slice(&digest.0),
            Etag::Text(text) => record.counted(text),
        }
        record.counted(&self.content_type);
        self.expiry.deadline().into_iter().for_each(|deadline| record.number(deadline.secs()));
    }

    fn decode(record: &mut Decoder) -> Result<Self> {
        Self::read(record)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Rows of one object's history: the same time always comes with the same values.
    fn row() -> impl Strategy<Value = ObjectRow> {
        let expiry = prop_oneof![
            Just(Expiry::Unknown),
            Just(Expiry::Never),
            (1..4u64).prop_map(|secs| Expiry::At(Deadline::from_secs(secs))),
        ];
        (1..5u64, 0..3u64, 0..3u64, expiry).prop_map(|(data, typed, meta, expiry)| {
            let content_type = format!("type/{};swift_bytes={data}", data + typed);
            let etag = if data == 1 { "text".into() } else { Digest::of([data as u8]).to_string() };
            ObjectRow {
                is_deleted: data == 3,
                content_type_at: Timestamp::from_secs(data + typed),
                meta_at: Timestamp::from_secs(data + typed + meta),
                expiry,
                ..ObjectRow::new(Timestamp::from_secs(data), data, &content_type, &etag)
            }
        })
    }

    proptest! {
        #[test]
        fn replicas_converge_in_any_order(a in row(), b in row(), c in row()) {
            prop_assert_eq!(a.merged(b.clone()), b.merged(a.clone()));
            prop_assert_eq!(a.merged(b.clone()).merged(c.clone()), a.merged(b.merged(c)));
            prop_assert_eq!(a.merged(b.clone()).merged(b.clone()), a.merged(b));
        }

        #[test]
        fn a_row_reads_back_and_a_cut_one_is_damaged(row in row(), cut in 1..10usize) {
            let mut record = Vec::new();
            row.encode(&mut record);
            prop_assert_eq!(ObjectRow::decode(&mut Decoder(&record)), Ok(row));
            prop_assert!(ObjectRow::decode(&mut Decoder(&record[..record.len() - cut])).is_err());
        }
    }

    #[test]
    fn the_deadline_follows_the_metadata_time() {
        let row = |meta, expiry| ObjectRow {
            meta_at: Timestamp::from_secs(meta),
            expiry,
            ..ObjectRow::new(Timestamp::from_secs(1), 0, "", "")
        };
        let soon = Expiry::At(Deadline::from_secs(9));
        assert_eq!(row(2, Expiry::Unknown).merged(row(2, soon)).expiry, soon);
        assert_eq!(row(2, soon).merged(row(1, Expiry::Never)).expiry, soon);
        assert_eq!(row(2, soon).merged(row(3, Expiry::Unknown)).expiry, Expiry::Unknown);
    }

    #[test]
    fn the_digest_spells_times_as_swift_does() {
        let digest = |row: ObjectRow| row.coarsened().contribution("o", PolicyIndex(0)).digest;
        let row = ObjectRow::new(Timestamp::from_secs(1).plus_offset(2), 0, "", "");
        assert_eq!(digest(row.clone()), Digest::of("o-0000000001.00000_2"));
        let posted = ObjectRow { meta_at: Timestamp::from_secs(2).plus_offset(1), ..row };
        assert_eq!(digest(posted), Digest::of("o-0000000001.00000_2+0+186a0"));
    }

    #[test]
    fn an_etag_keeps_its_case() {
        let upper = "D41D8CD98F00B204E9800998ECF8427E";
        assert_eq!(Etag::new(upper), Etag::Text(upper.into()));
        assert_eq!(Etag::new(&upper.to_lowercase()), Etag::Md5(Digest::of("")));
    }
}
