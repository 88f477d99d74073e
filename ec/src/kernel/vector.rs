//! The loop that every vector kernel shares.
//!
//! Everything here is inlined into a function that enables the instructions it needs. Closures
//! would not inherit those, so there are none.

#![allow(unsafe_code)]

use super::{ByteMap, Pass, ROWS_PER_PASS, portable};
use crate::field::Field;

/// A vector register's worth of bytes.
///
/// # Safety
///
/// Every method needs the implementation's instructions to be supported. `load` and `store` also
/// need `SIZE` bytes, of any alignment, at their pointer.
pub(super) trait Vector: Copy {
    const SIZE: usize;
    /// Whether a map takes just one instruction.
    const AFFINE: bool = false;

    unsafe fn zero() -> Self;
    unsafe fn load(from: *const u8) -> Self;
    unsafe fn store(self, to: *mut u8);
    /// Adds the image of each byte of `input`.
    unsafe fn add_mapped(self, input: Self, map: &ByteMap) -> Self;
    /// Sorts 16-bit words into their low bytes and their high bytes.
    unsafe fn split(words: [Self; 2]) -> [Self; 2];
    /// Undoes `split`.
    unsafe fn join(bytes: [Self; 2]) -> [Self; 2];
}

/// # Safety
///
/// `V`'s instructions must be supported.
#[inline(always)]
pub(super) unsafe fn run<V: Vector>(pass: Pass) {
    if pass.inputs[0].len() < 2 * V::SIZE {
        return portable::run(pass);
    }
    // SAFETY: the caller vouches for the instructions.
    unsafe {
        match (pass.field, pass.outputs.len()) {
            (Field::Gf8, 1) => multiply_blocks::<V, 1, 1>(pass),
            (Field::Gf8, 2) => multiply_blocks::<V, 1, 2>(pass),
            (Field::Gf8, 3) => multiply_blocks::<V, 1, 3>(pass),
            (Field::Gf8, _) => multiply_blocks::<V, 1, ROWS_PER_PASS>(pass),
            (Field::Gf16, 1) => multiply_blocks::<V, 4, 1>(pass),
            (Field::Gf16, 2) => multiply_blocks::<V, 4, 2>(pass),
            (Field::Gf16, 3) => multiply_blocks::<V, 4, 3>(pass),
            (Field::Gf16, _) => multiply_blocks::<V, 4, ROWS_PER_PASS>(pass),
        }
    }
}

/// How many vectors one step handles. 16-bit words need two. Bytes also get two, which halves the
/// cost of fetching a map. The exception is GFNI with many rows: there the cache is the limit, and
/// one vector measures faster.
#[inline(always)]
const fn vectors_per_step<V: Vector>(maps: usize, rows: usize) -> usize {
    if maps == 1 && V::AFFINE && rows > 2 { 1 } else { 2 }
}

/// Walks the blocks a step at a time. Each factor has `MAPS` maps.
#[inline(always)]
unsafe fn multiply_blocks<V: Vector, const MAPS: usize, const ROWS: usize>(pass: Pass) {
    let Pass { maps, inputs, outputs, .. } = pass;
    let vectors = vectors_per_step::<V>(MAPS, ROWS);
    let length = inputs[0].len();
    let step = vectors * V::SIZE;
    let factors = maps.as_chunks::<MAPS>().0.as_chunks::<ROWS>().0;
    assert!(length >= step && outputs.len() == ROWS && factors.len() == inputs.len());
    for input in inputs {
        assert_eq!(input.len(), length);
    }
    let mut targets = [std::ptr::null_mut::<u8>(); ROWS];
    for (target, output) in targets.iter_mut().zip(outputs) {
        assert_eq!(output.len(), length);
        *target = output.as_mut_ptr().cast();
    }
    for start in (0..length).step_by(step) {
        // The last step overlaps the one before, and writes the same bytes there again.
        let offset = start.min(length - step);
        // SAFETY: the caller vouches for the instructions. Every block is `length` long, as
        // asserted above, and `offset + step <= length`.
        unsafe {
            let sums = sums_at::<V, MAPS, ROWS>(offset, inputs, factors);
            for (target, sum) in targets.into_iter().zip(sums) {
                let pair = if MAPS == 1 { sum } else { V::join(sum) };
                for (at, vector) in pair[..vectors].iter().enumerate() {
                    vector.store(target.add(offset + at * V::SIZE));
                }
            }
        }
    }
}

#[inline(always)]
unsafe fn sums_at<V: Vector, const MAPS: usize, const ROWS: usize>(
    offset: usize,
    inputs: &[&[u8]],
    factors: &[[[ByteMap; MAPS]; ROWS]],
) -> [[V; 2]; ROWS] {
    let vectors = vectors_per_step::<V>(MAPS, ROWS);
    // SAFETY: the caller vouches for the instructions, and for a step's bytes at `offset`.
    unsafe {
        let mut sums = [[V::zero(); 2]; ROWS];
        for (input, column) in inputs.iter().zip(factors) {
            let mut pair = [V::zero(); 2];
            for (at, vector) in pair[..vectors].iter_mut().enumerate() {
                *vector = V::load(input.as_ptr().add(offset + at * V::SIZE));
            }
            let pair = if MAPS == 1 { pair } else { V::split(pair) };
            for (sum, maps) in sums.iter_mut().zip(column) {
                for half in 0..vectors {
                    sum[half] = if MAPS == 1 {
                        sum[half].add_mapped(pair[half], &maps[0])
                    } else {
                        let partial = sum[half].add_mapped(pair[0], &maps[2 * half]);
                        partial.add_mapped(pair[1], &maps[2 * half + 1])
                    };
                }
            }
        }
        sums
    }
}
