//! Multiplying blocks of bytes by a matrix, with the best instructions that the processor has.
//!
//! Multiplication by a constant is linear over GF(2). So in GF(2^8) it is one [`ByteMap`], and in
//! GF(2^16) it is four: from each byte of a little-endian word to each byte of the product. The
//! vector kernels only apply these maps, and do no field arithmetic of their own.

mod byte_map;
mod portable;
mod transform;
#[cfg(target_arch = "x86_64")]
mod vector;
#[cfg(target_arch = "x86_64")]
mod x86;

use std::fmt;
use std::mem::MaybeUninit;

use byte_map::ByteMap;
pub(crate) use transform::Transform;

use crate::field::Field;

/// The most outputs computed in one pass over the inputs: what fits in AVX2's registers.
const ROWS_PER_PASS: usize = 4;

/// The most bytes that any kernel handles at once. Shorter blocks may take the portable path.
const LONGEST_STEP: usize = 128;

/// One pass: each output becomes a sum of multiples of the inputs. All blocks have one length.
struct Pass<'a, 'b> {
    field: Field,
    /// Ordered by input, then by output, then as [`ByteMap::for_factor`] orders them.
    maps: &'a [ByteMap],
    inputs: &'a [&'a [u8]],
    outputs: &'a mut [&'b mut [MaybeUninit<u8>]],
}

/// A set of instructions that this processor has, for field arithmetic.
#[derive(Clone, Copy, Debug)]
pub struct Kernel {
    name: &'static str,
    /// Writes every byte of every output. It is safe to call if `is_supported` returns true.
    run: unsafe fn(Pass),
    is_supported: fn() -> bool,
}

impl Kernel {
    const PORTABLE: Self = Self { name: "portable", run: portable::run, is_supported: || true };

    /// The kernels that run here, fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        #[cfg(target_arch = "x86_64")]
        let vector = x86::KERNELS;
        #[cfg(not(target_arch = "x86_64"))]
        let vector: [Self; 0] = [];
        vector.into_iter().chain([Self::PORTABLE]).filter(|kernel| (kernel.is_supported)())
    }

    /// The kernel that a new codec uses.
    pub fn fastest() -> Self {
        Self::available().next().unwrap_or(Self::PORTABLE)
    }
}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name)
    }
}
