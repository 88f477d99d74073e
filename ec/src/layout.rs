//! Where an object's bytes lie in its fragment archives.

use std::ops::RangeInclusive;

use crate::{Codec, CodecError};

/// A policy's size arithmetic, as Swift's proxy does it.
///
/// Every segment is full but the last, however short that is. (pyeclib's `get_segment_info` would
/// join a very short one to its neighbour; Swift never does.) Results saturate at `u64::MAX`.
#[derive(Clone, Debug)]
pub struct Layout {
    codec: Codec,
    segment_size: u64,
    fragment_size: u64,
}

impl Layout {
    /// The layout for a policy's `ec_object_segment_size`.
    pub fn new(codec: &Codec, segment_size: usize) -> Result<Self, CodecError> {
        if !(1..=Codec::MAX_SEGMENT_SIZE).contains(&segment_size) {
            return Err(CodecError::SegmentSize(segment_size));
        }
        let fragment_size = codec.fragment_size(segment_size) as u64;
        Ok(Self { codec: codec.clone(), segment_size: segment_size as u64, fragment_size })
    }

    /// The length of a full segment.
    pub fn segment_size(&self) -> usize {
        self.segment_size as usize
    }

    /// The length of a full segment's fragments, header included.
    pub fn fragment_size(&self) -> usize {
        self.fragment_size as usize
    }

    /// The length of each of an object's archives. An empty object's are empty.
    pub fn archive_size(&self, object_size: u64) -> u64 {
        let last_fragment = match object_size % self.segment_size {
            0 => 0,
            rest => self.codec.fragment_size(rest as usize) as u64,
        };
        self.archive_offset(object_size).saturating_add(last_fragment)
    }

    /// The start, in an archive, of the fragment that holds an object's byte.
    pub fn archive_offset(&self, object_offset: u64) -> u64 {
        (object_offset / self.segment_size).saturating_mul(self.fragment_size)
    }

    /// The start, in the object, of the segment that an archive's byte belongs to.
    pub fn object_offset(&self, archive_offset: u64) -> u64 {
        (archive_offset / self.fragment_size).saturating_mul(self.segment_size)
    }

    /// The whole fragments to request for a range of an object. Like any HTTP range, the result
    /// may reach past the end.
    pub fn archive_range(&self, object_range: RangeInclusive<u64>) -> RangeInclusive<u64> {
        let last = self.archive_offset(*object_range.end()).saturating_add(self.fragment_size - 1);
        self.archive_offset(*object_range.start())..=last
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn layout(segment_size: usize) -> Result<Layout, CodecError> {
        Layout::new(&Codec::new("liberasurecode_rs_vand", 4, 2)?, segment_size)
    }

    #[test]
    fn a_short_last_segment_has_a_fragment_of_its_own() {
        let layout = layout(1000).unwrap();
        let sizes = [0, 1, 999, 1000, 1001, 2009].map(|size| layout.archive_size(size));
        assert_eq!(sizes, [0, 82, 330, 330, 412, 744]);
    }

    #[test]
    fn ranges_widen_to_whole_fragments() {
        let layout = layout(1000).unwrap();
        assert_eq!(layout.archive_range(0..=999), 0..=329);
        assert_eq!(layout.archive_range(999..=1000), 0..=659);
        assert_eq!(layout.archive_range(2000..=2000), 660..=989);
        assert_eq!([659, 660].map(|offset| layout.object_offset(offset)), [1000, 2000]);
    }

    #[test]
    fn extreme_sizes_saturate_or_are_refused() {
        assert_eq!(layout(0).unwrap_err(), CodecError::SegmentSize(0));
        assert_eq!(layout(1 << 31).unwrap_err(), CodecError::SegmentSize(1 << 31));
        let layout = layout(1).unwrap();
        assert_eq!(layout.archive_size(u64::MAX), u64::MAX);
        assert_eq!(layout.archive_range(1..=u64::MAX), 82..=u64::MAX);
    }
}
