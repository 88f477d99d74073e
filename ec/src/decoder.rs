//! Getting a segment, or a lost fragment, back from the fragments that survive.

use std::collections::BTreeMap;

use crate::field::Field;
use crate::kernel::Transform;
use crate::matrix::{self, Basis};
use crate::{Codec, Header, HeaderError};

/// Why some fragments can't be decoded. A `position` counts in the slice that was passed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages explain the fields")]
pub enum DecodeError {
    /// A fragment fails [`Header::verify`].
    #[error("source {position} is damaged: {cause}")]
    Damaged { position: usize, cause: HeaderError },
    /// An undamaged fragment that this codec could not have written.
    #[error(
        "source {position} was written with another ec_type, other fragment counts or another byte order; check the policy"
    )]
    Foreign { position: usize },
    /// The fragments disagree on the length of their segment.
    #[error("source {position} belongs to a segment of another size than the first source's")]
    MixedSegments { position: usize },
    /// An index occurs twice, as it may with an `ec_duplication_factor`. Pass only one of them.
    #[error("source {position} repeats fragment {index}")]
    Duplicate { position: usize, index: u8 },
    /// There are fewer fragments than the code has data fragments.
    #[error("only {found} fragments are at hand, and it takes {needed}")]
    TooFew { found: usize, needed: usize },
    /// There are enough fragments, but no choice among them can be solved. This happens with
    /// `isa_l_rs_vand` at some sizes; a fragment with another index may help.
    #[error(
        "this ec_type can't recover a segment from fragments {indexes:?}; it needs another one"
    )]
    Singular { indexes: Vec<u8> },
    /// The index to rebuild is not one of this code's.
    #[error("can't rebuild fragment {index} of a code that has only {count}")]
    NoSuchIndex { index: u8, count: usize },
    /// A spare fragment is not what the others imply. The fault may lie in any of them.
    #[error(
        "fragment {spare} contradicts the others; one of them is damaged or from another object"
    )]
    Inconsistent { spare: u8 },
}

impl DecodeError {
    /// The position of the fragment to replace, if the error points to one.
    pub fn position(&self) -> Option<usize> {
        match self {
            Self::Damaged { position, .. }
            | Self::Foreign { position }
            | Self::MixedSegments { position }
            | Self::Duplicate { position, .. } => Some(*position),
            _ => None,
        }
    }
}

/// Decodes and rebuilds, a segment at a time.
///
/// Each method takes whole fragments of one segment, in any order, and checks all their headers.
/// Matrices are worked out again only when the set of indexes changes.
#[derive(Debug)]
pub struct Decoder {
    codec: Codec,
    plan: Option<Plan>,
}

impl Codec {
    /// A decoder, to keep for as long as fragments come from the same sources.
    pub fn decoder(&self) -> Decoder {
        Decoder { codec: self.clone(), plan: None }
    }
}

impl Decoder {
    /// The segment that `fragments` were encoded from.
    pub fn decode(&mut self, fragments: &[impl AsRef<[u8]>]) -> Result<Vec<u8>, DecodeError> {
        let stripe = Stripe::check(&self.codec, fragments)?;
        let mut segment = Vec::new();
        self.plan(&stripe)?.append(Target::Segment, &stripe, &mut segment);
        segment.truncate(stripe.segment_size);
        Ok(segment)
    }

    /// Fragment `index` of the same segment, header included.
    pub fn rebuild(
        &mut self,
        index: u8,
        fragments: &[impl AsRef<[u8]>],
    ) -> Result<Vec<u8>, DecodeError> {
        let count = self.codec.fragment_count();
        if usize::from(index) >= count {
            return Err(DecodeError::NoSuchIndex { index, count });
        }
        let stripe = Stripe::check(&self.codec, fragments)?;
        let mut fragment = Vec::with_capacity(self.codec.fragment_size(stripe.segment_size));
        fragment.extend(self.codec.header_writer(stripe.segment_size).header(index.into()));
        self.plan(&stripe)?.append(Target::Fragment(index), &stripe, &mut fragment);
        Ok(fragment)
    }

    /// Checks every fragment that decoding would not use against those it would, and returns how
    /// many such spares there were. With none, payloads have not been checked at all.
    pub fn cross_check(&mut self, fragments: &[impl AsRef<[u8]>]) -> Result<usize, DecodeError> {
        let stripe = Stripe::check(&self.codec, fragments)?;
        let plan = self.plan(&stripe)?;
        let mut expected = Vec::new();
        for (at, &(spare, payload)) in stripe.payloads.iter().enumerate() {
            if plan.basis.chosen.contains(&at) {
                continue;
            }
            expected.clear();
            plan.append(Target::Fragment(spare), &stripe, &mut expected);
            if expected != payload {
                return Err(DecodeError::Inconsistent { spare });
            }
        }
        Ok(stripe.payloads.len() - plan.basis.chosen.len())
    }

    fn plan(&mut self, stripe: &Stripe) -> Result<&mut Plan, DecodeError> {
        let plan = match self.plan.take() {
            Some(plan) if stripe.indexes().eq(plan.indexes.iter().copied()) => plan,
            _ => Plan::new(&self.codec, stripe.indexes().collect())?,
        };
        Ok(self.plan.insert(plan))
    }
}

/// Enough fragments of one segment, with valid headers that agree.
struct Stripe<'a> {
    segment_size: usize,
    /// In index order, so that data fragments, which need no arithmetic, are preferred.
    payloads: Vec<(u8, &'a [u8])>,
}

impl<'a> Stripe<'a> {
    fn check(codec: &Codec, fragments: &'a [impl AsRef<[u8]>]) -> Result<Self, DecodeError> {
        let mut payloads: Vec<(u8, &[u8])> = Vec::with_capacity(codec.fragment_count());
        let mut segment_size = None;
        for (position, fragment) in fragments.iter().map(AsRef::as_ref).enumerate() {
            let header = Header::verify(fragment)
                .map_err(|cause| DecodeError::Damaged { position, cause })?;
            if !could_have_written(codec, &header) {
                return Err(DecodeError::Foreign { position });
            }
            if *segment_size.get_or_insert(header.segment_size()) != header.segment_size() {
                return Err(DecodeError::MixedSegments { position });
            }
            let index = header.index() as u8;
            match payloads.binary_search_by_key(&index, |(index, _)| *index) {
                Ok(_) => return Err(DecodeError::Duplicate { position, index }),
                Err(at) => payloads.insert(at, (index, &fragment[Header::SIZE..])),
            }
        }
        let found = payloads.len();
        let needed = codec.data_count();
        match segment_size {
            Some(size) if found >= needed => Ok(Self { segment_size: size as usize, payloads }),
            _ => Err(DecodeError::TooFew { found, needed }),
        }
    }

    fn indexes(&self) -> impl Iterator<Item = u8> {
        self.payloads.iter().map(|(index, _)| *index)
    }
}

fn could_have_written(codec: &Codec, header: &Header) -> bool {
    // A big-endian host's 16-bit words would decode, wrongly and silently, as little-endian.
    let words_swapped = header.big_endian && codec.scheme.field == Field::Gf16;
    header.backend_id == codec.scheme.backend_id
        && !words_swapped
        && (header.index() as usize) < codec.fragment_count()
        && header.segment_size() <= Codec::MAX_SEGMENT_SIZE as u64
        && header.fragment_size() == codec.fragment_size(header.segment_size() as usize) as u64
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Target {
    Segment,
    Fragment(u8),
}

/// The matrices for one set of surviving indexes.
#[derive(Debug)]
struct Plan {
    codec: Codec,
    indexes: Vec<u8>,
    basis: Basis,
    transforms: BTreeMap<Target, Transform>,
}

impl Plan {
    fn new(codec: &Codec, indexes: Vec<u8>) -> Result<Self, DecodeError> {
        let rows = indexes.iter().map(|&index| &codec.generator[usize::from(index)]);
        let Some(basis) = Basis::find(codec.scheme.field, codec.data_count(), rows) else {
            return Err(DecodeError::Singular { indexes });
        };
        Ok(Self { codec: codec.clone(), indexes, basis, transforms: BTreeMap::new() })
    }

    fn append(&mut self, target: Target, stripe: &Stripe, output: &mut Vec<u8>) {
        let field = self.codec.scheme.field;
        let inverse = &self.basis.inverse;
        let transform = self.transforms.entry(target).or_insert_with(|| match target {
            Target::Segment => Transform::new(field, inverse),
            Target::Fragment(index) => {
                let row = &self.codec.generator[usize::from(index)];
                Transform::new(field, &[matrix::multiply(field, row, inverse)])
            }
        });
        let inputs: Vec<_> = self.basis.chosen.iter().map(|&at| stripe.payloads[at].1).collect();
        transform.append(self.codec.kernel, &inputs, inputs[0].len(), output);
    }
}
