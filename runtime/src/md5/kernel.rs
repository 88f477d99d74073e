//! MD5's compression function (RFC 1321), written once for any width of word.

use std::hint::black_box;
use std::sync::LazyLock;

pub(super) const BLOCK_BYTES: usize = 64;
pub(super) const INITIAL_STATE: State = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476];

pub(super) type State = [u32; 4];

static SINES: LazyLock<[u32; 64]> = LazyLock::new(|| {
    std::array::from_fn(|step| (((step + 1) as f64).sin().abs() * 2f64.powi(32)) as u32)
});

/// A 32-bit word in each of some lanes.
pub(super) trait Word: Copy {
    fn splat(value: u32) -> Self;
    fn add(self, other: Self) -> Self;
    fn rotate(self, bits: u32) -> Self;
    /// `self` plus the given round's function of `b`, `c` and `d`. `b` is the last to be ready.
    fn add_mix<const ROUND: usize>(self, b: Self, c: Self, d: Self) -> Self;
}

impl Word for u32 {
    fn splat(value: u32) -> Self {
        value
    }

    fn add(self, other: Self) -> Self {
        self.wrapping_add(other)
    }

    fn rotate(self, bits: u32) -> Self {
        self.rotate_left(bits)
    }

    fn add_mix<const ROUND: usize>(self, b: Self, c: Self, d: Self) -> Self {
        match ROUND {
            0 => self.add(d ^ (b & (c ^ d))),
            1 => self.add(c & !d).add(b & d),
            2 => self.add(b ^ (c ^ d)),
            _ => self.add(c ^ (b | !d)),
        }
    }
}

pub(super) fn sines() -> &'static [u32; 64] {
    // If the compiler knew the constants, it would add them last, on the critical path.
    black_box(&SINES)
}

#[inline(always)]
pub(super) fn compress_block<W: Word>(state: &mut [W; 4], words: &[W; 16], sines: &[u32; 64]) {
    let [mut a, mut b, mut c, mut d] = *state;
    macro_rules! round {
        ($round:literal, $first_word:literal, $stride:literal, $shifts:expr) => {
            round!($round, $first_word, $stride, $shifts, 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15)
        };
        ($round:literal, $first_word:literal, $stride:literal, $shifts:expr, $($step:literal)*) => {$(
            let step: usize = $step;
            let input = words[($first_word + $stride * step) % 16].add(W::splat(sines[$round * 16 + step]));
            let next = a.add(input).add_mix::<$round>(b, c, d).rotate($shifts[step % 4]).add(b);
            (a, b, c, d) = (d, next, b, c);
        )*};
    }
    round!(0, 0, 1, [7, 12, 17, 22]);
    round!(1, 1, 5, [5, 9, 14, 20]);
    round!(2, 5, 3, [4, 11, 16, 23]);
    round!(3, 0, 7, [6, 10, 15, 21]);
    *state = [state[0].add(a), state[1].add(b), state[2].add(c), state[3].add(d)];
}

/// One stream, without vectors. `blocks` is whole blocks.
pub(super) fn compress(state: &mut State, blocks: &[u8]) {
    let sines = sines();
    for block in blocks.as_chunks::<BLOCK_BYTES>().0 {
        let words = std::array::from_fn(|at| u32::from_le_bytes(block.as_chunks().0[at]));
        compress_block(state, &words, sines);
    }
}
