//! Linear functions from byte to byte, in the forms that kernels apply them.

use std::array;

use crate::field::Field;

#[derive(Clone, Debug)]
pub(super) struct ByteMap {
    /// The image of each low nibble.
    pub(super) low: [u8; 16],
    /// The image of each high nibble.
    pub(super) high: [u8; 16],
    /// GFNI's bit matrix: byte `7 - n` selects the input bits that make output bit `n`.
    #[cfg_attr(not(target_arch = "x86_64"), expect(dead_code))]
    pub(super) matrix: u64,
}

impl ByteMap {
    /// The maps that multiply a word by `factor`. There is one for each byte of the product and
    /// each byte of the word, in that order.
    pub(super) fn for_factor(field: Field, factor: u16) -> impl Iterator<Item = Self> {
        let size = field.word_size();
        (0..size * size).map(move |map| {
            let to = map / size;
            let from = map % size;
            let image =
                |bit: usize| field.multiply(factor, 1 << (8 * from + bit)).to_le_bytes()[to];
            Self::from_bit_images(array::from_fn(image))
        })
    }

    fn from_bit_images(images: [u8; 8]) -> Self {
        let apply = |byte: usize| {
            (0..8).filter(|bit| byte >> bit & 1 != 0).fold(0, |sum, bit| sum ^ images[bit])
        };
        let selector = |to| (0..8).fold(0, |bits, from| bits | (images[from] >> to & 1) << from);
        Self {
            low: array::from_fn(apply),
            high: array::from_fn(|nibble| apply(nibble << 4)),
            matrix: u64::from_be_bytes(array::from_fn(selector)),
        }
    }

    /// The factor that a GF(2^8) map multiplies by, which is the image of one.
    pub(super) fn gf8_factor(&self) -> u8 {
        self.low[1]
    }

    /// The image of every byte.
    pub(super) fn table(&self) -> [u8; 256] {
        let mut table = [0; 256];
        for (row, high) in table.chunks_exact_mut(16).zip(self.high) {
            row.copy_from_slice(&self.low.map(|low| low ^ high));
        }
        table
    }
}
