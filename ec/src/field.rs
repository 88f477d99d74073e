//! Arithmetic on single field elements. It builds matrices and tables; kernels do the bulk work.
//!
//! GF(2^8) comes from `reed-solomon-erasure`, which uses the same polynomial as ISA-L. That crate's
//! 16-bit field is not liberasurecode's, so GF(2^16) is written here.

use reed_solomon_erasure::galois_8;

/// x^16 + x^12 + x^3 + x + 1, as in liberasurecode.
const GF16_POLYNOMIAL: u32 = 0x1_100b;

/// A binary field. Addition is XOR, and elements of either field are held in a `u16`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Field {
    Gf8,
    Gf16,
}

impl Field {
    /// Bytes in one element.
    pub(crate) fn word_size(self) -> usize {
        match self {
            Self::Gf8 => 1,
            Self::Gf16 => 2,
        }
    }

    pub(crate) fn multiply(self, left: u16, right: u16) -> u16 {
        match self {
            Self::Gf8 => galois_8::mul(left as u8, right as u8).into(),
            Self::Gf16 => multiply_modulo(GF16_POLYNOMIAL, left, right),
        }
    }

    pub(crate) fn power(self, base: u16, exponent: usize) -> u16 {
        match self {
            Self::Gf8 => galois_8::exp(base as u8, exponent).into(),
            Self::Gf16 => gf16_power(base, exponent),
        }
    }

    pub(crate) fn inverse(self, element: u16) -> u16 {
        assert_ne!(element, 0, "zero has no inverse");
        match self {
            Self::Gf8 => galois_8::div(1, element as u8).into(),
            // Every element but zero, raised to the power 2^16 - 1, gives one.
            Self::Gf16 => gf16_power(element, (1 << 16) - 2),
        }
    }
}

/// Multiplies by shifting and adding, in the field that `polynomial` defines.
fn multiply_modulo(polynomial: u32, left: u16, mut right: u16) -> u16 {
    let overflow = 1 << polynomial.ilog2();
    let mut product = 0;
    let mut multiple = u32::from(left);
    while right != 0 {
        if right & 1 != 0 {
            product ^= multiple;
        }
        right >>= 1;
        multiple <<= 1;
        if multiple & overflow != 0 {
            multiple ^= polynomial;
        }
    }
    product as u16
}

fn gf16_power(mut base: u16, mut exponent: usize) -> u16 {
    let mut result = 1;
    while exponent != 0 {
        if exponent & 1 != 0 {
            result = Field::Gf16.multiply(result, base);
        }
        base = Field::Gf16.multiply(base, base);
        exponent >>= 1;
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_8_bit_field_has_isa_ls_polynomial() {
        for left in 0..=0xff {
            for right in 0..=0xff {
                assert_eq!(Field::Gf8.multiply(left, right), multiply_modulo(0x11d, left, right));
            }
        }
    }

    #[test]
    fn every_element_times_its_inverse_is_one() {
        for (field, largest) in [(Field::Gf8, 0xff), (Field::Gf16, 0xffff)] {
            for element in 1..=largest {
                assert_eq!(field.multiply(element, field.inverse(element)), 1);
            }
        }
    }
}
