//! The name, size and content of each numbered object. They are the same in every run, so a
//! reader can verify what any earlier one stored, and at the cost of a comparison.

use bytes::{Buf, Bytes};

/// Content repeats after this many bytes. Being prime, it is no multiple of any block size.
const PERIOD: usize = 1_000_003;
/// So many consecutive numbers get neighbouring names, which lets a listing be filled quickly.
pub(super) const GROUP: u64 = 10_000;
/// Numbers from here on are those of the writes that are measured. Their names fall anywhere.
pub(super) const FIRST_MEASURED: u64 = 1 << 40;

/// A bijection that makes a count look random: the finaliser of SplitMix64.
pub(super) fn scatter(number: u64) -> u64 {
    let mix = |it: u64, shift: u32, factor: u64| (it ^ (it >> shift)).wrapping_mul(factor);
    let first = mix(number.wrapping_add(0x9e37_79b9_7f4a_7c15), 30, 0xbf58_476d_1ce4_e5b9);
    mix(mix(first, 27, 0x94d0_49bb_1331_11eb), 31, 1)
}

pub(super) struct Catalog {
    sizes: Vec<u64>,
    groups: u64,
    noise: Bytes,
}

impl Catalog {
    /// `objects` is how many are stored before the measurement.
    pub(super) fn new(sizes: Vec<u64>, objects: u64) -> Self {
        let noise = (0..).flat_map(|word| scatter(word).to_le_bytes()).take(PERIOD).collect();
        Self { sizes, groups: objects.div_ceil(GROUP), noise }
    }

    pub(super) fn name(&self, number: u64) -> String {
        let scattered = scatter(number);
        let group = if number < FIRST_MEASURED { number / GROUP } else { scattered % self.groups };
        format!("{group:05x}{scattered:016x}")
    }

    pub(super) fn sizes(&self) -> &[u64] {
        &self.sizes
    }

    pub(super) fn size(&self, number: u64) -> u64 {
        self.sizes[(number % self.sizes.len() as u64) as usize]
    }

    pub(super) fn content(&self, number: u64) -> Vec<Bytes> {
        self.noise_at(scatter(number), self.size(number))
    }

    /// `length` bytes of the endless noise.
    pub(super) fn noise_at(&self, offset: u64, mut length: u64) -> Vec<Bytes> {
        let mut start = (offset % PERIOD as u64) as usize;
        let mut pieces = Vec::new();
        while length > 0 {
            let count = length.min((PERIOD - start) as u64);
            pieces.push(self.noise.slice(start..start + count as usize));
            start = 0;
            length -= count;
        }
        pieces
    }
}

/// Compares a body with what it should be, as it arrives.
pub(super) struct Verifier {
    rest: std::vec::IntoIter<Bytes>,
    current: Bytes,
    verified: u64,
}

impl Verifier {
    pub(super) fn new(expected: Vec<Bytes>) -> Self {
        Self { rest: expected.into_iter(), current: Bytes::new(), verified: 0 }
    }

    /// False at the end of what is expected.
    fn has_more(&mut self) -> bool {
        if self.current.is_empty() {
            self.current = self.rest.find(|piece| !piece.is_empty()).unwrap_or_default();
        }
        !self.current.is_empty()
    }

    pub(super) fn check(&mut self, mut bytes: &[u8]) -> anyhow::Result<()> {
        while !bytes.is_empty() {
            anyhow::ensure!(self.has_more(), "the body goes on after {} bytes", self.verified);
            let count = bytes.len().min(self.current.len());
            let is_same = bytes[..count] == self.current[..count];
            anyhow::ensure!(is_same, "the body is wrong after byte {}", self.verified);
            bytes = &bytes[count..];
            self.current.advance(count);
            self.verified += count as u64;
        }
        Ok(())
    }

    /// Returns the body's length.
    pub(super) fn finish(mut self) -> anyhow::Result<u64> {
        anyhow::ensure!(!self.has_more(), "the body ends early, after {} bytes", self.verified);
        Ok(self.verified)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_objects_own_whole_content_passes() {
        let catalog = Catalog::new(vec![2_500_000], 1);
        let verify = |body: &[u8]| {
            let mut verifier = Verifier::new(catalog.content(7));
            body.chunks(70_001).try_for_each(|chunk| verifier.check(chunk)).ok()?;
            verifier.finish().ok()
        };
        let mut body = catalog.content(7).concat();
        assert_eq!(verify(&body), Some(2_500_000));
        assert_eq!(verify(&body[..body.len() - 1]), None);
        assert_eq!(verify(&[&body[..], b"x"].concat()), None);
        assert_eq!(verify(&catalog.content(8).concat()), None);
        body[2_499_999] ^= 1;
        assert_eq!(verify(&body), None);
    }

    /// A later release must find what `--keep` has left.
    #[test]
    fn names_and_content_never_change() {
        let catalog = Catalog::new(vec![4], 1);
        assert_eq!(catalog.name(0), "00000e220a8397b1dcdaf");
        assert_eq!(catalog.noise_at(0, 4).concat(), [0xaf, 0xcd, 0x1d, 0x7b]);
    }
}
