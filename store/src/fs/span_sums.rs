//! The xattr `user.spinetail.sums`: checksums of a file's content, which stock Swift ignores.
//!
//! An xattr is small, so block sums are added up over *spans*, which double until they fit.
//!
//! A file without the xattr, or with a damaged one, is checked by its MD5.
//!
//! | Bytes | Field |
//! |---|---|
//! | 1 | Version: 1 |
//! | 1 | 1 if stock Swift wrote the file and the sums were added later, else 0 |
//! | 1 | Doublings *d*: a span is 16 KiB × 2^*d* |
//! | 8 each | For each span, at most 1,024, the wrapping sum of its block sums |
//! | 8 | xxh3 of the above |
//!
//! Numbers are little-endian.

use std::fs::File;
use std::path::Path;

use rustix::fs::{XattrFlags, fsetxattr};
use rustix::io::Errno;
use xxhash_rust::xxh3::xxh3_64;

use super::xattr;
use crate::device::block_sums::{BLOCK_BYTES, block_sums};
use crate::error::{IoContext, StoreError};

const XATTR: &str = "user.spinetail.sums";
const FORMAT_VERSION: u8 = 1;
const MAX_SPANS: usize = 1024;
const MAX_DOUBLINGS: u8 = 40;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct SpanSums {
    /// Stock Swift wrote the file, and we added these once its MD5 had matched.
    pub(super) is_inherited: bool,
    doublings: u8,
    sums: Vec<u64>,
}

impl SpanSums {
    pub(super) fn span_bytes(&self) -> u64 {
        (BLOCK_BYTES as u64) << self.doublings
    }

    pub(super) fn len(&self) -> usize {
        self.sums.len()
    }

    /// The sum of the span that holds the byte at `offset`.
    pub(super) fn at(&self, offset: u64) -> Option<u64> {
        self.sums.get((offset / self.span_bytes()) as usize).copied()
    }

    /// Takes in the content's next bytes, which start at `offset`.
    pub(super) fn add(&mut self, offset: u64, bytes: &[u8]) {
        for (sum, offset) in block_sums(offset, bytes).zip((offset..).step_by(BLOCK_BYTES)) {
            if offset / self.span_bytes() == MAX_SPANS as u64 {
                self.double();
            }
            match self
                .sums
                .last_mut()
                .filter(|_| offset % ((BLOCK_BYTES as u64) << self.doublings) != 0)
            {
                Some(span) => *span = span.wrapping_add(sum),
                None => self.sums.push(sum),
            }
        }
    }

    fn double(&mut self) {
        self.sums = self
            .sums
            .chunks(2)
            .map(|pair| pair.iter().fold(0, |a: u64, b| a.wrapping_add(*b)))
            .collect();
        self.doublings += 1;
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut value = vec![FORMAT_VERSION, self.is_inherited.into(), self.doublings];
        value.extend(self.sums.iter().flat_map(|sum| sum.to_le_bytes()));
        value.extend(xxh3_64(&value).to_le_bytes());
        value
    }

    /// `None` if the value is damaged or is not for content of that length.
    pub(super) fn decode(
        value: &[u8],
        length: u64,
        path: &Path,
    ) -> Result<Option<Self>, StoreError> {
        let checked =
            value.split_last_chunk().filter(|(body, check)| xxh3_64(body).to_le_bytes() == **check);
        match checked.map(|(body, _)| body) {
            Some(&[FORMAT_VERSION, origin, doublings @ ..=MAX_DOUBLINGS, ref sums @ ..]) => {
                let sums = Self {
                    is_inherited: origin == 1,
                    doublings,
                    sums: sums.as_chunks().0.iter().map(|sum| u64::from_le_bytes(*sum)).collect(),
                };
                Ok((sums.len() as u64 == length.div_ceil(sums.span_bytes())).then_some(sums))
            }
            Some(&[found, ..]) if found > FORMAT_VERSION => Err(StoreError::NewerFormat {
                path: path.into(),
                format: XATTR,
                found: found.into(),
                known: FORMAT_VERSION.into(),
            }),
            _ => Ok(None),
        }
    }

    /// `None` where the content must be checked by its MD5, as for a file that stock Swift wrote.
    pub(super) fn read(file: &File, length: u64, path: &Path) -> Result<Option<Self>, StoreError> {
        let value = xattr::get(file, XATTR).doing("read the xattrs of", path)?;
        value.map_or(Ok(None), |value| Self::decode(&value, length, path))
    }

    /// Doubles the spans until the sums fit beside the metadata: ext4 gives all of a file's xattrs
    /// one block.
    pub(super) fn write(mut self, file: &File) -> Result<(), Errno> {
        loop {
            match fsetxattr(file, XATTR, &self.encode(), XattrFlags::empty()) {
                Err(Errno::NOSPC | Errno::TOOBIG | Errno::RANGE) if self.len() > 1 => self.double(),
                Err(Errno::NOSPC) => return Ok(()),
                written => return written,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIXTURE: &[u8] = include_bytes!("../../tests/fixtures/span-sums-v1.bin");

    fn sums_of(length: usize, piece_bytes: usize) -> SpanSums {
        let content = vec![7; length];
        let mut sums = SpanSums::default();
        content
            .chunks(piece_bytes)
            .zip((0..).step_by(piece_bytes))
            .for_each(|(piece, at)| sums.add(at, piece));
        sums
    }

    #[test]
    fn version_1_opens() {
        assert_eq!(
            SpanSums::decode(FIXTURE, 40_000, Path::new("f")).unwrap(),
            Some(sums_of(40_000, BLOCK_BYTES))
        );
    }

    #[test]
    fn damage_falls_back_and_a_newer_version_is_refused_by_name() {
        assert_eq!(
            SpanSums::decode(&[&[2], &FIXTURE[1..]].concat(), 40_000, Path::new("f")).unwrap(),
            None
        );
        assert_eq!(SpanSums::decode(FIXTURE, 80_000, Path::new("f")).unwrap(), None);
        let newer = [&[2][..], &xxh3_64(&[2]).to_le_bytes()].concat();
        let refusal = SpanSums::decode(&newer, 0, Path::new("f")).unwrap_err().to_string();
        assert!(refusal.contains("version 2 of the user.spinetail.sums format"), "{refusal}");
    }

    #[test]
    fn spans_double_to_stay_few() {
        let length = BLOCK_BYTES * (MAX_SPANS + 1);
        let sums = sums_of(length, BLOCK_BYTES * 3);
        let first_two = block_sums(0, &[7; 2 * BLOCK_BYTES]).fold(0, u64::wrapping_add);
        assert_eq!(
            (sums.len(), sums.span_bytes(), sums.at(1)),
            (513, 2 * BLOCK_BYTES as u64, Some(first_two))
        );
    }
}
