//! MD5 in 8 or 16 lanes with AVX2, and in 8, 16 or 32 with AVX-512.
//!
//! The vector types here are made only inside functions that [`kernels`] hands out after checking
//! the CPU. That is what makes their methods sound.
#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::mem::transmute;

use super::kernel::{Block, Kernel, Pair, State, Vector, Word, compress_lanes};

/// Narrowest first. Of two with the same width, the faster is first.
pub(super) fn kernels() -> impl Iterator<Item = Kernel> {
    macro_rules! offer {
        ($vector:ty, $($feature:tt),+) => {{
            $(#[target_feature(enable = $feature)])+
            fn compress(states: &mut [State], inputs: &[&[u8]]) {
                compress_lanes::<$vector>(states, inputs);
            }
            ($(is_x86_feature_detected!($feature))&&+).then_some(Kernel {
                lanes: <$vector>::LANES,
                // SAFETY: offered only where the CPU has the features that it is compiled for.
                compress: |states, inputs| unsafe { compress(states, inputs) },
            })
        }};
    }
    let offers = [
        // The compiler turns the code for AVX2 into rotations and three-way logic.
        offer!(Avx2, "avx512f", "avx512vl"),
        offer!(Avx2, "avx2"),
        offer!(Avx512, "avx512f"),
        offer!(Pair<Avx2>, "avx2"),
        offer!(Pair<Avx512>, "avx512f"),
    ];
    offers.into_iter().flatten()
}

/// An array with a value for each lane. The compiler might keep a loop, and the array in memory.
macro_rules! for_lanes {
    ($($number:literal)*, |$lane:ident| $value:expr) => {
        [$({
            let $lane: usize = $number;
            $value
        }),*]
    };
}

/// Transposes each 4 by 4 square of words that four rows hold in one 128-bit column.
macro_rules! transpose_squares {
    ($rows:expr, $low32:ident, $high32:ident, $low64:ident, $high64:ident) => {
        for [a, b, c, d] in $rows.as_chunks_mut::<4>().0 {
            let low_ab = $low32(*a, *b);
            let high_ab = $high32(*a, *b);
            let low_cd = $low32(*c, *d);
            let high_cd = $high32(*c, *d);
            *a = $low64(low_ab, low_cd);
            *b = $high64(low_ab, low_cd);
            *c = $low64(high_ab, high_cd);
            *d = $high64(high_ab, high_cd);
        }
    };
}

#[derive(Clone, Copy)]
struct Avx2(__m256i);

impl Word for Avx2 {
    #[inline(always)]
    fn splat(value: u32) -> Self {
        Self::from_lanes(&[value; 8])
    }

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        // SAFETY: the CPU has AVX2; see the module's note.
        Self(unsafe { _mm256_add_epi32(self.0, other.0) })
    }

    #[inline(always)]
    fn rotate(self, bits: u32) -> Self {
        let left = Self::splat(bits).0;
        let right = Self::splat(32 - bits).0;
        // SAFETY: as in `add`.
        Self(unsafe {
            _mm256_or_si256(_mm256_sllv_epi32(self.0, left), _mm256_srlv_epi32(self.0, right))
        })
    }

    #[inline(always)]
    fn add_mix<const ROUND: usize>(self, Self(b): Self, Self(c): Self, Self(d): Self) -> Self {
        use {_mm256_and_si256 as and, _mm256_or_si256 as or, _mm256_xor_si256 as xor};
        // SAFETY: as in `add`.
        unsafe {
            match ROUND {
                0 => self.add(Self(xor(d, and(b, xor(c, d))))),
                1 => self.add(Self(_mm256_andnot_si256(d, c))).add(Self(and(b, d))),
                2 => self.add(Self(xor(b, xor(c, d)))),
                _ => self.add(Self(xor(c, or(b, xor(d, Self::splat(!0).0))))),
            }
        }
    }
}

impl Vector for Avx2 {
    const LANES: usize = 8;

    #[inline(always)]
    fn from_lanes(lanes: &[u32]) -> Self {
        // SAFETY: both types are 32 plain bytes.
        Self(unsafe { transmute::<[u32; 8], __m256i>(lanes.as_chunks().0[0]) })
    }

    #[inline(always)]
    fn to_lanes(self, lanes: &mut [u32]) {
        // SAFETY: as in `from_lanes`.
        lanes.copy_from_slice(&unsafe { transmute::<__m256i, [u32; 8]>(self.0) });
    }

    #[inline(always)]
    fn transpose(lanes: &[&[Block]], at: usize) -> [Self; 16] {
        let mut words = [Self::splat(0); 16];
        for (half, words) in words.as_chunks_mut::<8>().0.iter_mut().enumerate() {
            // SAFETY: the CPU has AVX2, and any 32 bytes are a vector.
            unsafe {
                let mut rows = for_lanes!(0 1 2 3 4 5 6 7, |lane| {
                    transmute::<[u8; 32], __m256i>(lanes[lane][at].as_chunks().0[half])
                });
                transpose_squares!(
                    rows,
                    _mm256_unpacklo_epi32,
                    _mm256_unpackhi_epi32,
                    _mm256_unpacklo_epi64,
                    _mm256_unpackhi_epi64
                );
                for at in 0..4 {
                    words[at] = Self(_mm256_permute2x128_si256::<0x20>(rows[at], rows[at + 4]));
                    words[at + 4] = Self(_mm256_permute2x128_si256::<0x31>(rows[at], rows[at + 4]));
                }
            }
        }
        words
    }
}

#[derive(Clone, Copy)]
struct Avx512(__m512i);

impl Word for Avx512 {
    #[inline(always)]
    fn splat(value: u32) -> Self {
        Self::from_lanes(&[value; 16])
    }

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        // SAFETY: the CPU has AVX-512; see the module's note.
        Self(unsafe { _mm512_add_epi32(self.0, other.0) })
    }

    #[inline(always)]
    fn rotate(self, bits: u32) -> Self {
        // SAFETY: as in `add`.
        Self(unsafe { _mm512_rolv_epi32(self.0, Self::splat(bits).0) })
    }

    #[inline(always)]
    fn add_mix<const ROUND: usize>(self, Self(b): Self, Self(c): Self, Self(d): Self) -> Self {
        // SAFETY: as in `add`. Each constant is the truth table of that round's function.
        self.add(Self(unsafe {
            match ROUND {
                0 => _mm512_ternarylogic_epi32::<0xca>(b, c, d),
                1 => _mm512_ternarylogic_epi32::<0xe4>(b, c, d),
                2 => _mm512_ternarylogic_epi32::<0x96>(b, c, d),
                _ => _mm512_ternarylogic_epi32::<0x39>(b, c, d),
            }
        }))
    }
}

impl Vector for Avx512 {
    const LANES: usize = 16;

    #[inline(always)]
    fn from_lanes(lanes: &[u32]) -> Self {
        // SAFETY: both types are 64 plain bytes.
        Self(unsafe { transmute::<[u32; 16], __m512i>(lanes.as_chunks().0[0]) })
    }

    #[inline(always)]
    fn to_lanes(self, lanes: &mut [u32]) {
        // SAFETY: as in `from_lanes`.
        lanes.copy_from_slice(&unsafe { transmute::<__m512i, [u32; 16]>(self.0) });
    }

    #[inline(always)]
    fn transpose(lanes: &[&[Block]], at: usize) -> [Self; 16] {
        use _mm512_shuffle_i32x4 as columns;
        const EVEN: i32 = 0b10_00_10_00;
        const ODD: i32 = 0b11_01_11_01;
        let mut words = [Self::splat(0); 16];
        // SAFETY: the CPU has AVX-512, and any 64 bytes are a vector.
        unsafe {
            let mut rows = for_lanes!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15, |lane| {
                transmute::<Block, __m512i>(lanes[lane][at])
            });
            transpose_squares!(
                rows,
                _mm512_unpacklo_epi32,
                _mm512_unpackhi_epi32,
                _mm512_unpacklo_epi64,
                _mm512_unpackhi_epi64
            );
            for at in 0..4 {
                let a = rows[at];
                let b = rows[at + 4];
                let c = rows[at + 8];
                let d = rows[at + 12];
                let even_ab = columns::<EVEN>(a, b);
                let even_cd = columns::<EVEN>(c, d);
                let odd_ab = columns::<ODD>(a, b);
                let odd_cd = columns::<ODD>(c, d);
                words[at] = Self(columns::<EVEN>(even_ab, even_cd));
                words[at + 4] = Self(columns::<EVEN>(odd_ab, odd_cd));
                words[at + 8] = Self(columns::<ODD>(even_ab, even_cd));
                words[at + 12] = Self(columns::<ODD>(odd_ab, odd_cd));
            }
        }
        words
    }
}
