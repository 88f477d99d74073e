//! Arithmetic on single field elements. It builds matrices and tables; kernels do the bulk work.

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

    pub(crate) fn multiply(self, left: u16, mut right: u16) -> u16 {
        let (polynomial, overflow) = match self {
            Self::Gf8 => (0x11d, 0x100),
            Self::Gf16 => (0x1_100b, 0x1_0000),
        };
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

    pub(crate) fn power(self, mut base: u16, mut exponent: usize) -> u16 {
        let mut result = 1;
        while exponent != 0 {
            if exponent & 1 != 0 {
                result = self.multiply(result, base);
            }
            base = self.multiply(base, base);
            exponent >>= 1;
        }
        result
    }

    pub(crate) fn inverse(self, element: u16) -> u16 {
        assert_ne!(element, 0, "zero has no inverse");
        self.power(element, (1 << (8 * self.word_size())) - 2)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_element_times_its_inverse_is_one() {
        for (field, largest) in [(Field::Gf8, 0xff), (Field::Gf16, 0xffff)] {
            for element in 1..=largest {
                assert_eq!(field.multiply(element, field.inverse(element)), 1);
            }
        }
    }
}
