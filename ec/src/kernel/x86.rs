//! AVX2 and AVX-512 vectors. A map is two nibble shuffles, or with GFNI one affine instruction.

#![allow(unsafe_code)]

use std::arch::x86_64::*;

use super::vector::{self, Vector};
use super::{ByteMap, Kernel, Pass};

/// Fastest first.
pub(super) const KERNELS: [Kernel; 3] = [
    Kernel {
        name: "avx512-gfni",
        run: run_avx512_gfni,
        is_supported: || has_avx512() && is_x86_feature_detected!("gfni"),
    },
    Kernel { name: "avx512", run: run_avx512, is_supported: has_avx512 },
    Kernel { name: "avx2", run: run_avx2, is_supported: || is_x86_feature_detected!("avx2") },
];

/// The shuffle that moves the low bytes of a lane's words to its first half.
const LOW_BYTES_FIRST: [u8; 16] = [0, 2, 4, 6, 8, 10, 12, 14, 1, 3, 5, 7, 9, 11, 13, 15];

fn has_avx512() -> bool {
    is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512bw")
}

#[target_feature(enable = "avx512f,avx512bw,gfni")]
fn run_avx512_gfni(pass: Pass) {
    // SAFETY: this function enables the instructions.
    unsafe { vector::run::<Avx512<true>>(pass) }
}

#[target_feature(enable = "avx512f,avx512bw")]
fn run_avx512(pass: Pass) {
    // SAFETY: this function enables the instructions.
    unsafe { vector::run::<Avx512<false>>(pass) }
}

#[target_feature(enable = "avx2")]
fn run_avx2(pass: Pass) {
    // SAFETY: this function enables the instructions.
    unsafe { vector::run::<Avx2>(pass) }
}

#[inline(always)]
fn lane(bytes: &[u8; 16]) -> __m128i {
    // SAFETY: every x86-64 processor has SSE2, and the array is 16 bytes long.
    unsafe { _mm_loadu_si128(bytes.as_ptr().cast()) }
}

#[derive(Clone, Copy)]
struct Avx512<const GFNI: bool>(__m512i);

#[expect(unsafe_op_in_unsafe_fn, reason = "each body needs just what `Vector` requires")]
impl<const GFNI: bool> Vector for Avx512<GFNI> {
    const SIZE: usize = 64;
    const AFFINE: bool = GFNI;

    #[inline(always)]
    unsafe fn zero() -> Self {
        Self(_mm512_setzero_si512())
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        Self(_mm512_loadu_si512(from.cast()))
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        _mm512_storeu_si512(to.cast(), self.0);
    }

    #[inline(always)]
    unsafe fn add_mapped(self, Self(input): Self, map: &ByteMap) -> Self {
        let image = if GFNI {
            _mm512_gf2p8affine_epi64_epi8::<0>(input, _mm512_set1_epi64(map.matrix.cast_signed()))
        } else {
            let nibble = _mm512_set1_epi8(0x0f);
            let low = _mm512_and_si512(input, nibble);
            let high = _mm512_and_si512(_mm512_srli_epi16::<4>(input), nibble);
            _mm512_xor_si512(
                _mm512_shuffle_epi8(_mm512_broadcast_i32x4(lane(&map.low)), low),
                _mm512_shuffle_epi8(_mm512_broadcast_i32x4(lane(&map.high)), high),
            )
        };
        Self(_mm512_xor_si512(self.0, image))
    }

    #[inline(always)]
    unsafe fn split([Self(first), Self(second)]: [Self; 2]) -> [Self; 2] {
        let order = _mm512_broadcast_i32x4(lane(&LOW_BYTES_FIRST));
        let first = _mm512_shuffle_epi8(first, order);
        let second = _mm512_shuffle_epi8(second, order);
        [Self(_mm512_unpacklo_epi64(first, second)), Self(_mm512_unpackhi_epi64(first, second))]
    }

    #[inline(always)]
    unsafe fn join([Self(low), Self(high)]: [Self; 2]) -> [Self; 2] {
        [Self(_mm512_unpacklo_epi8(low, high)), Self(_mm512_unpackhi_epi8(low, high))]
    }
}

#[derive(Clone, Copy)]
struct Avx2(__m256i);

#[expect(unsafe_op_in_unsafe_fn, reason = "each body needs just what `Vector` requires")]
impl Vector for Avx2 {
    const SIZE: usize = 32;

    #[inline(always)]
    unsafe fn zero() -> Self {
        Self(_mm256_setzero_si256())
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> Self {
        Self(_mm256_loadu_si256(from.cast()))
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        _mm256_storeu_si256(to.cast(), self.0);
    }

    #[inline(always)]
    unsafe fn add_mapped(self, Self(input): Self, map: &ByteMap) -> Self {
        let nibble = _mm256_set1_epi8(0x0f);
        let low = _mm256_and_si256(input, nibble);
        let high = _mm256_and_si256(_mm256_srli_epi16::<4>(input), nibble);
        let image = _mm256_xor_si256(
            _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(lane(&map.low)), low),
            _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(lane(&map.high)), high),
        );
        Self(_mm256_xor_si256(self.0, image))
    }

    #[inline(always)]
    unsafe fn split([Self(first), Self(second)]: [Self; 2]) -> [Self; 2] {
        let order = _mm256_broadcastsi128_si256(lane(&LOW_BYTES_FIRST));
        let first = _mm256_shuffle_epi8(first, order);
        let second = _mm256_shuffle_epi8(second, order);
        [Self(_mm256_unpacklo_epi64(first, second)), Self(_mm256_unpackhi_epi64(first, second))]
    }

    #[inline(always)]
    unsafe fn join([Self(low), Self(high)]: [Self; 2]) -> [Self; 2] {
        [Self(_mm256_unpacklo_epi8(low, high)), Self(_mm256_unpackhi_epi8(low, high))]
    }
}
