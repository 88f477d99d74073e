//! Reading an object: which stored bytes to fetch, decoding them, and checking the result.

use std::ops::Range;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures::stream::{self, LocalBoxStream};
use futures::{Stream, StreamExt, TryStreamExt};
use spinetail_ec::{DecodeError, Decoder};
use spinetail_protocol::{Status, header};
use spinetail_runtime::Md5;

use super::sources::{Chunk, Sources, WantedVersion};
use super::{Object, ObjectInfo, lookup};
use crate::internal::Code;
use crate::{Error, Replies};

const REPLICA_SPAN_BYTES: u64 = 512 << 10;
/// A version may be replaced between finding it and fetching it.
const MAX_LOOKUPS: usize = 3;

/// Which bytes of an object to read.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Extent {
    /// All of them.
    Whole,
    /// These, as far as the object reaches.
    Range(Range<u64>),
    /// This many from its end, or all of a shorter object.
    Last(u64),
}

impl Extent {
    fn within(&self, length: u64) -> Result<Range<u64>, Error> {
        match self {
            Self::Whole => Ok(0..length),
            Self::Last(count) => Ok(length.saturating_sub(*count)..length),
            Self::Range(range) if range.start >= length => Err(Error::OutOfRange { length }),
            Self::Range(range) => Ok(range.start..range.end.clamp(range.start, length)),
        }
    }
}

/// A stream of one version's bytes, which ends at its first error.
///
/// When it covers the whole object, the last piece comes only if all of it matches the ETag.
pub struct Download {
    info: ObjectInfo,
    range: Range<u64>,
    replies: Replies,
    pieces: LocalBoxStream<'static, Result<Bytes, Error>>,
}

impl Download {
    /// The version that is being read.
    pub fn info(&self) -> &ObjectInfo {
        &self.info
    }

    /// The bytes that the stream gives in all.
    pub fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    /// What each server said when the version was chosen.
    pub fn replies(&self) -> &Replies {
        &self.replies
    }

    /// The rest of the stream, in memory.
    pub async fn bytes(self) -> Result<Bytes, Error> {
        let mut pieces: Vec<Bytes> = self.try_collect().await?;
        Ok(if pieces.len() == 1 { pieces.remove(0) } else { pieces.concat().into() })
    }
}

impl Stream for Download {
    type Item = Result<Bytes, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.pieces.poll_next_unpin(context)
    }
}

pub(super) async fn begin(object: &Object, extent: Extent) -> Result<Download, Error> {
    let code = object.code()?;
    let mut lookups = 1;
    loop {
        match try_begin(object, &extent, code.clone()).await {
            Err(Error::NoQuorum(misses)) if lookups < MAX_LOOKUPS && shows_change(&misses) => {
                lookups += 1;
            }
            outcome => return outcome,
        }
    }
}

fn shows_change(misses: &Replies) -> bool {
    misses.received().any(|reply| {
        reply.status != Status::OK && reply.headers.contains(header::BACKEND_TIMESTAMP)
    })
}

async fn try_begin(
    object: &Object,
    extent: &Extent,
    code: Option<Code>,
) -> Result<Download, Error> {
    let read = object.read()?;
    let width = code.as_ref().map_or(1, |code| code.codec.data_count() + 1);
    let found = lookup::find(&read, if *extent == Extent::Whole { width } else { 0 }).await?;
    let range = extent.within(found.info.length)?;
    let info = found.info;
    let (stored_length, end) = match &code {
        None => (info.length, range.end),
        Some(Code { layout, .. }) => {
            let length = layout.archive_size(info.length);
            let last = *layout.archive_range(range.start..=range.end.saturating_sub(1)).end();
            (length, length.min(last.saturating_add(1)))
        }
    };
    let wanted = WantedVersion { read, info: info.clone(), stored_length, end };
    let mut reader = Reader {
        sources: Sources::new(wanted, found.sources),
        decoding: code.map(|code| (code.codec.decoder(), code)),
        md5: (range == (0..info.length)).then(Md5::default),
        left: range.clone(),
    };
    let first = reader.first_piece().await?;
    let next =
        async |mut reader: Reader| Ok(reader.next_piece().await?.map(|piece| (piece, reader)));
    let pieces = stream::iter(first.map(Ok)).chain(stream::try_unfold(reader, next)).boxed_local();
    Ok(Download { info, range, replies: found.replies, pieces })
}

struct Reader {
    sources: Sources,
    decoding: Option<(Decoder, Code)>,
    /// Of what has been read, if that will be the whole object.
    md5: Option<Md5>,
    left: Range<u64>,
}

impl Reader {
    /// The caller has received nothing yet. So if an object of one piece fails its ETag, another
    /// replica can be tried.
    async fn first_piece(&mut self) -> Result<Option<Bytes>, Error> {
        let whole = self.left.clone();
        let mut damage = None;
        loop {
            match self.next_piece().await {
                Err(error @ Error::Corrupt(_)) if self.decoding.is_none() && !whole.is_empty() => {
                    self.left = whole.clone();
                    self.md5 = Some(Md5::default());
                    damage = Some(error);
                }
                outcome => return outcome.map_err(|error| damage.unwrap_or(error)),
            }
        }
    }

    async fn next_piece(&mut self) -> Result<Option<Bytes>, Error> {
        let mut piece = None;
        if !self.left.is_empty() {
            let bytes = self.fetch().await?;
            self.left.start += bytes.len() as u64;
            if let Some(md5) = &mut self.md5 {
                md5.update(bytes.clone()).await;
            }
            piece = Some(bytes);
        }
        if let Some(md5) = self.md5.take_if(|_| self.left.is_empty()) {
            let found = md5.finish().await;
            let etag = self.sources.wanted.info.etag;
            if found != etag {
                self.sources.suspect_current(usize::from(self.decoding.is_none()));
                return Err(Error::Corrupt(format!("its MD5 is {found}, but its ETag is {etag}")));
            }
        }
        Ok(piece)
    }

    async fn fetch(&mut self) -> Result<Bytes, Error> {
        let Self { sources, left, .. } = self;
        let Some((decoder, Code { codec, layout, .. })) = &mut self.decoding else {
            let span = left.start..left.end.min(left.start.saturating_add(REPLICA_SPAN_BYTES));
            let mut chunks = Vec::new();
            sources.gather(&mut chunks, &span, 1, 1).await?;
            let bytes = chunks[0].bytes.clone();
            sources.keep_sources(chunks);
            return Ok(bytes);
        };
        let start = layout.archive_offset(left.start);
        let span =
            start..sources.wanted.end.min(start.saturating_add(layout.fragment_size() as u64));
        let segment = decode(sources, decoder, &span, codec.data_count()).await?;
        let offset = layout.object_offset(start);
        let expected = (sources.wanted.info.length - offset).min(layout.segment_size() as u64);
        if segment.len() as u64 != expected {
            return Err(Error::Corrupt("its fragments don't add up to its length".into()));
        }
        Ok(segment
            .slice((left.start - offset) as usize..(left.end - offset).min(expected) as usize))
    }
}

/// Fragments carry no checksum of their payload. So one more than `needed` is read, which detects
/// damage. If there is damage, another is read to find the bad fragment.
async fn decode(
    sources: &mut Sources,
    decoder: &mut Decoder,
    span: &Range<u64>,
    needed: usize,
) -> Result<Bytes, Error> {
    let corrupt = |error: DecodeError| Error::Corrupt(error.to_string());
    let mut chunks = Vec::new();
    sources.gather(&mut chunks, span, needed, needed + 1).await?;
    while let Err(error) = decoder.cross_check(&chunks) {
        if let Some(at) = find_inconsistent(decoder, &chunks).or(error.position()) {
            sources.reject(chunks.swap_remove(at));
            sources.gather(&mut chunks, span, needed, needed + 1).await?;
        } else {
            let more = chunks.len() + 1;
            sources.gather(&mut chunks, span, more, more).await.map_err(|_| corrupt(error))?;
        }
    }
    let segment = decoder.decode(&chunks).map_err(corrupt)?;
    sources.keep_sources(chunks);
    Ok(segment.into())
}

/// The fragment without which the others are consistent with each other.
fn find_inconsistent(decoder: &mut Decoder, chunks: &[Chunk]) -> Option<usize> {
    (0..chunks.len()).find(|&at| {
        let others: Vec<_> = chunks[..at].iter().chain(&chunks[at + 1..]).collect();
        decoder.cross_check(&others).is_ok_and(|spares| spares > 0)
    })
}
