//! MD5 in 8 lanes with AVX2, and in 8 or 16 with AVX-512.
//!
//! The vector types here are made only inside functions that [`kernels`] hands out after checking
//! the CPU. That is what makes their methods sound.
#![allow(unsafe_code)]

use std::arch::x86_64::*;
use std::array::from_fn;
use std::mem::transmute;

use super::kernel::{BLOCK_BYTES, State, Word, compress_block, sines};
use super::lanes::Kernel;

type Block = [u8; BLOCK_BYTES];

pub(super) fn kernels() -> impl Iterator<Item = Kernel> {
    let avx2 = Kernel {
        lanes: 8,
        // SAFETY: offered only where the CPU has AVX2.
        compress: |states, inputs| unsafe { compress_avx2(states, inputs) },
    };
    let narrow_avx512 = Kernel {
        lanes: 8,
        // SAFETY: offered only where the CPU has AVX-512 for short vectors, and so AVX2.
        compress: |states, inputs| unsafe { compress_narrow_avx512(states, inputs) },
    };
    let avx512 = Kernel {
        lanes: 16,
        // SAFETY: offered only where the CPU has AVX-512.
        compress: |states, inputs| unsafe { compress_avx512(states, inputs) },
    };
    let has_avx512 = is_x86_feature_detected!("avx512f");
    let offers = [
        (has_avx512 && is_x86_feature_detected!("avx512vl"), narrow_avx512),
        (is_x86_feature_detected!("avx2"), avx2),
        (has_avx512, avx512),
    ];
    offers.into_iter().filter_map(|(supported, kernel)| supported.then_some(kernel))
}

#[target_feature(enable = "avx2")]
fn compress_avx2(states: &mut [State], inputs: &[&[u8]]) {
    compress_lanes::<8, Avx2>(states, inputs);
}

/// The compiler turns the same code into rotations and three-way logic.
#[target_feature(enable = "avx512f,avx512vl")]
fn compress_narrow_avx512(states: &mut [State], inputs: &[&[u8]]) {
    compress_lanes::<8, Avx2>(states, inputs);
}

#[target_feature(enable = "avx512f")]
fn compress_avx512(states: &mut [State], inputs: &[&[u8]]) {
    compress_lanes::<16, Avx512>(states, inputs);
}

trait Vector<const LANES: usize>: Word {
    fn from_lanes(lanes: [u32; LANES]) -> Self;
    fn lanes(self) -> [u32; LANES];
    /// Word `i` of the result holds word `i` of each lane's block number `at`.
    fn transpose(lanes: &[&[Block]; LANES], at: usize) -> [Self; 16];
}

#[inline(always)]
fn compress_lanes<const LANES: usize, V: Vector<LANES>>(states: &mut [State], inputs: &[&[u8]]) {
    // Spare lanes repeat the last stream, and their results are dropped.
    let stream = |lane: usize| lane.min(states.len() - 1);
    let blocks: [&[Block]; LANES] = from_fn(|lane| inputs[stream(lane)].as_chunks().0);
    let mut state = [V::splat(0); 4];
    for (at, word) in state.iter_mut().enumerate() {
        *word = V::from_lanes(from_fn(|lane| states[stream(lane)][at]));
    }
    let sines = sines();
    for at in 0..blocks[0].len() {
        compress_block(&mut state, &V::transpose(&blocks, at), sines);
    }
    for (at, word) in state.into_iter().enumerate() {
        states.iter_mut().zip(word.lanes()).for_each(|(state, lane)| state[at] = lane);
    }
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
        Self::from_lanes([value; 8])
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

impl Vector<8> for Avx2 {
    #[inline(always)]
    fn from_lanes(lanes: [u32; 8]) -> Self {
        // SAFETY: both types are 32 plain bytes.
        Self(unsafe { transmute::<[u32; 8], __m256i>(lanes) })
    }

    #[inline(always)]
    fn lanes(self) -> [u32; 8] {
        // SAFETY: as in `from_lanes`.
        unsafe { transmute(self.0) }
    }

    #[inline(always)]
    fn transpose(lanes: &[&[Block]; 8], at: usize) -> [Self; 16] {
        let mut words = [Self::splat(0); 16];
        for (half, words) in words.as_chunks_mut::<8>().0.iter_mut().enumerate() {
            // SAFETY: the CPU has AVX2, and any 32 bytes are a vector.
            unsafe {
                let mut rows = [Self::splat(0).0; 8];
                for (row, lane) in rows.iter_mut().zip(lanes) {
                    *row = transmute::<[u8; 32], __m256i>(lane[at].as_chunks().0[half]);
                }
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
        Self::from_lanes([value; 16])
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

impl Vector<16> for Avx512 {
    #[inline(always)]
    fn from_lanes(lanes: [u32; 16]) -> Self {
        // SAFETY: both types are 64 plain bytes.
        Self(unsafe { transmute::<[u32; 16], __m512i>(lanes) })
    }

    #[inline(always)]
    fn lanes(self) -> [u32; 16] {
        // SAFETY: as in `from_lanes`.
        unsafe { transmute(self.0) }
    }

    #[inline(always)]
    fn transpose(lanes: &[&[Block]; 16], at: usize) -> [Self; 16] {
        use _mm512_shuffle_i32x4 as columns;
        const EVEN: i32 = 0b10_00_10_00;
        const ODD: i32 = 0b11_01_11_01;
        let mut words = [Self::splat(0); 16];
        // SAFETY: the CPU has AVX-512, and any 64 bytes are a vector.
        unsafe {
            let mut rows = [Self::splat(0).0; 16];
            for (row, lane) in rows.iter_mut().zip(lanes) {
                *row = transmute::<Block, __m512i>(lane[at]);
            }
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
