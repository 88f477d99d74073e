//! One policy's code, and encoding with it.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use crate::header::HeaderWriter;
use crate::kernel::Transform;
use crate::matrix::Row;
use crate::scheme::Scheme;
use crate::{Header, Kernel};

const MAX_FRAGMENTS: usize = 256;
const CACHE_LINE: usize = 64;
const PAGE: usize = 4096;

/// Enough for any segment: padding is under one two-byte word for each data fragment.
static PADDING: [u8; 2 * MAX_FRAGMENTS] = [0; _];

/// Why a policy or a segment can't be coded.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CodecError {
    /// Fragments of this `ec_type` can be stored and served, but not made or decoded.
    #[error("ec_type {0:?} can't be coded or rebuilt here; these can: {names}", names = Scheme::names())]
    UnsupportedType(String),
    /// No such code exists.
    #[error(
        "can't code {data}+{parity} fragments; use at least 1 of each kind and at most {MAX_FRAGMENTS} in all"
    )]
    FragmentCounts {
        /// Data fragments asked for.
        data: u8,
        /// Parity fragments asked for.
        parity: u8,
    },
    /// The segment size is out of range.
    #[error(
        "can't code segments of {0} bytes; ec_object_segment_size must be above 0 and under 2 GiB"
    )]
    SegmentSize(usize),
}

/// An erasure code: an `ec_type` with its fragment counts. Cheap to clone and to share.
#[derive(Clone)]
pub struct Codec {
    pub(crate) scheme: &'static Scheme,
    pub(crate) generator: Arc<[Row]>,
    pub(crate) kernel: Kernel,
    parity: Arc<Transform>,
    legacy_crc: bool,
}

impl Codec {
    /// liberasurecode holds sizes in an `int`.
    pub(crate) const MAX_SEGMENT_SIZE: usize = i32::MAX as usize;

    /// The code for a policy's `ec_type`, `ec_num_data_fragments` and `ec_num_parity_fragments`.
    pub fn new(ec_type: &str, data: u8, parity: u8) -> Result<Self, CodecError> {
        let scheme =
            Scheme::named(ec_type).ok_or_else(|| CodecError::UnsupportedType(ec_type.into()))?;
        let total = usize::from(data) + usize::from(parity);
        if data == 0 || parity == 0 || total > MAX_FRAGMENTS {
            return Err(CodecError::FragmentCounts { data, parity });
        }
        let generator = scheme.generator(data.into(), total);
        Ok(Self {
            scheme,
            parity: Arc::new(Transform::new(scheme.field, &generator[data.into()..])),
            generator: generator.into(),
            kernel: Kernel::fastest(),
            legacy_crc: false,
        })
    }

    /// Whether headers get old liberasurecode's CRC (Swift's `write_legacy_ec_crc`). Both kinds
    /// are always read.
    #[must_use]
    pub fn with_legacy_crc(self, legacy_crc: bool) -> Self {
        Self { legacy_crc, ..self }
    }

    /// Uses `kernel` in place of the fastest. All give the same bytes.
    #[must_use]
    pub fn with_kernel(self, kernel: Kernel) -> Self {
        Self { kernel, ..self }
    }

    /// The number of data fragments, which is how many it takes to decode.
    pub fn data_count(&self) -> usize {
        self.generator[0].len()
    }

    /// The number of distinct fragments, data and parity together.
    pub fn fragment_count(&self) -> usize {
        self.generator.len()
    }

    /// The fragment that a partition's `node_index`th primary holds. With an
    /// `ec_duplication_factor` above one, several primaries hold each.
    pub fn fragment_index(&self, node_index: usize) -> u8 {
        (node_index % self.fragment_count()) as u8
    }

    /// The length, header included, of each fragment of a segment of this size.
    pub fn fragment_size(&self, segment_size: usize) -> usize {
        self.payload_size(segment_size).saturating_add(Header::SIZE)
    }

    /// Encodes a segment into all its fragments, in index order. Data fragments share the
    /// segment's memory.
    ///
    /// An empty object has no segments: Swift stores empty archives for it.
    pub fn encode(&self, segment: &Bytes) -> Result<Vec<Fragment>, CodecError> {
        if segment.len() > Self::MAX_SEGMENT_SIZE {
            return Err(CodecError::SegmentSize(segment.len()));
        }
        let size = self.payload_size(segment.len());
        let boundary = |index: usize| (index * size).min(segment.len());
        let mut payloads = Vec::with_capacity(self.fragment_count());
        payloads
            .extend((0..self.data_count()).map(|at| segment.slice(boundary(at)..boundary(at + 1))));
        payloads.extend(self.parity_payloads(&payloads, size));

        let headers = self.headers(segment.len());
        let fragments = payloads.into_iter().enumerate().map(|(index, payload)| Fragment {
            header: headers.slice(index * Header::SIZE..(index + 1) * Header::SIZE),
            padding: &PADDING[..size - payload.len()],
            payload,
        });
        Ok(fragments.collect())
    }

    /// Each parity starts on a cache line, so that no vector store straddles two.
    fn parity_payloads(&self, data: &[Bytes], size: usize) -> impl Iterator<Item = Bytes> + use<> {
        let count = self.fragment_count() - self.data_count();
        let stride = parity_stride(size);
        let mut buffer = Vec::<u8>::with_capacity(CACHE_LINE + count * stride);
        let start = buffer.as_ptr().addr().wrapping_neg() % CACHE_LINE;
        buffer.resize(start, 0);
        let blocks: Vec<&[u8]> = data.iter().map(Bytes::as_ref).collect();
        self.parity.append(self.kernel, &blocks, stride, &mut buffer);
        let buffer = Bytes::from(buffer);
        (0..count).map(move |row| buffer.slice_ref(&buffer[start + row * stride..][..size]))
    }

    fn headers(&self, segment_size: usize) -> Bytes {
        let writer = self.header_writer(segment_size);
        let headers: Vec<_> =
            (0..self.fragment_count()).map(|index| writer.header(index)).collect();
        headers.into_flattened().into()
    }

    pub(crate) fn header_writer(&self, segment_size: usize) -> HeaderWriter {
        let payload_size = self.payload_size(segment_size);
        HeaderWriter {
            scheme: self.scheme,
            legacy_crc: self.legacy_crc,
            segment_size,
            payload_size,
        }
    }

    fn payload_size(&self, segment_size: usize) -> usize {
        let word_size = self.scheme.field.word_size();
        segment_size.div_ceil(self.data_count() * word_size).saturating_mul(word_size)
    }
}

/// Blocks a whole number of pages apart compete for the same cache sets, so those are staggered.
fn parity_stride(size: usize) -> usize {
    let stride = size.next_multiple_of(CACHE_LINE);
    if stride >= PAGE && stride.is_multiple_of(PAGE) { stride + 17 * CACHE_LINE } else { stride }
}

impl fmt::Debug for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Codec({self}, {})", self.kernel)
    }
}

/// As in `X-Object-Sysmeta-Ec-Scheme`: `isa_l_rs_cauchy 4+2`.
impl fmt::Display for Codec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let data = self.data_count();
        write!(f, "{} {data}+{}", self.scheme.name, self.fragment_count() - data)
    }
}

/// An encoded fragment, in pieces so that it can be sent without a copy. Cheap to clone.
#[derive(Clone, Debug)]
pub struct Fragment {
    header: Bytes,
    payload: Bytes,
    padding: &'static [u8],
}

impl Fragment {
    /// The pieces to write, in order. None is empty, so each may go as an HTTP chunk.
    pub fn pieces(&self) -> impl Iterator<Item = Bytes> + use<> {
        let pieces = [self.header.clone(), self.payload.clone(), Bytes::from_static(self.padding)];
        pieces.into_iter().filter(|piece| !piece.is_empty())
    }

    /// A contiguous copy.
    pub fn to_vec(&self) -> Vec<u8> {
        [&self.header[..], &self.payload, self.padding].concat()
    }
}
