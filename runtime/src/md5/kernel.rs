//! MD5's compression function (RFC 1321), written once for any width of word.

use std::array::from_fn;
use std::hint::black_box;
use std::sync::LazyLock;

pub(super) const BLOCK_BYTES: usize = 64;
pub(super) const INITIAL_STATE: State = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476];
/// No kernel has more lanes.
pub(super) const MAX_LANES: usize = 32;

pub(super) type State = [u32; 4];
pub(super) type Block = [u8; BLOCK_BYTES];

/// A way to advance several streams by equally many blocks.
#[derive(Clone, Copy)]
pub(super) struct Kernel {
    pub(super) lanes: usize,
    pub(super) compress: fn(&mut [State], &[&[u8]]),
}

/// The kernels that need no vector instructions.
pub(super) const PORTABLE: [Kernel; 2] = [
    Kernel { lanes: 1, compress: |states, inputs| compress(&mut states[0], inputs[0]) },
    Kernel { lanes: 2, compress: compress_lanes::<Pair<u32>> },
];

static SINES: LazyLock<[u32; 64]> =
    LazyLock::new(|| from_fn(|step| (((step + 1) as f64).sin().abs() * 2f64.powi(32)) as u32));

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

/// Two words that go through each step together. Each step waits for the one before it, so the CPU
/// has time to spare for a second chain of them.
#[derive(Clone, Copy)]
pub(super) struct Pair<W>(pub(super) W, pub(super) W);

impl<W: Word> Word for Pair<W> {
    #[inline(always)]
    fn splat(value: u32) -> Self {
        Self(W::splat(value), W::splat(value))
    }

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self(self.0.add(other.0), self.1.add(other.1))
    }

    #[inline(always)]
    fn rotate(self, bits: u32) -> Self {
        Self(self.0.rotate(bits), self.1.rotate(bits))
    }

    #[inline(always)]
    fn add_mix<const ROUND: usize>(self, b: Self, c: Self, d: Self) -> Self {
        Self(self.0.add_mix::<ROUND>(b.0, c.0, d.0), self.1.add_mix::<ROUND>(b.1, c.1, d.1))
    }
}

/// A word whose lanes each belong to one stream.
pub(super) trait Vector: Word {
    const LANES: usize;

    fn from_lanes(lanes: &[u32]) -> Self;
    fn to_lanes(self, lanes: &mut [u32]);
    /// Word `i` of the result holds word `i` of each lane's block number `at`.
    fn transpose(lanes: &[&[Block]], at: usize) -> [Self; 16];
}

impl Vector for u32 {
    const LANES: usize = 1;

    fn from_lanes(lanes: &[u32]) -> Self {
        lanes[0]
    }

    fn to_lanes(self, lanes: &mut [u32]) {
        lanes[0] = self;
    }

    #[inline(always)]
    fn transpose(lanes: &[&[Block]], at: usize) -> [Self; 16] {
        from_fn(|word| u32::from_le_bytes(lanes[0][at].as_chunks().0[word]))
    }
}

impl<V: Vector> Vector for Pair<V> {
    const LANES: usize = 2 * V::LANES;

    #[inline(always)]
    fn from_lanes(lanes: &[u32]) -> Self {
        Self(V::from_lanes(&lanes[..V::LANES]), V::from_lanes(&lanes[V::LANES..]))
    }

    #[inline(always)]
    fn to_lanes(self, lanes: &mut [u32]) {
        self.0.to_lanes(&mut lanes[..V::LANES]);
        self.1.to_lanes(&mut lanes[V::LANES..]);
    }

    #[inline(always)]
    fn transpose(lanes: &[&[Block]], at: usize) -> [Self; 16] {
        let first = V::transpose(&lanes[..V::LANES], at);
        let second = V::transpose(&lanes[V::LANES..], at);
        let mut words = [Self::splat(0); 16];
        for word in 0..16 {
            words[word] = Self(first[word], second[word]);
        }
        words
    }
}

fn sines() -> &'static [u32; 64] {
    // If the compiler knew the constants, it would add them last, on the critical path.
    black_box(&SINES)
}

#[inline(always)]
fn compress_block<W: Word>(state: &mut [W; 4], words: &[W; 16], sines: &[u32; 64]) {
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
    let blocks = blocks.as_chunks().0;
    for at in 0..blocks.len() {
        compress_block(state, &u32::transpose(&[blocks], at), sines);
    }
}

/// Up to `V::LANES` streams, whose `inputs` are equally many whole blocks.
#[inline(always)]
pub(super) fn compress_lanes<V: Vector>(states: &mut [State], inputs: &[&[u8]]) {
    // Spare lanes repeat the last stream, and their results are dropped.
    let stream = |lane: usize| lane.min(states.len() - 1);
    let count = inputs[0].len() / BLOCK_BYTES;
    let mut blocks: [&[Block]; MAX_LANES] = [&[]; MAX_LANES];
    for (lane, blocks) in blocks[..V::LANES].iter_mut().enumerate() {
        *blocks = &inputs[stream(lane)].as_chunks().0[..count];
    }
    let mut state = [V::splat(0); 4];
    for (at, word) in state.iter_mut().enumerate() {
        let lanes: [u32; MAX_LANES] = from_fn(|lane| states[stream(lane)][at]);
        *word = V::from_lanes(&lanes[..V::LANES]);
    }
    let sines = sines();
    for at in 0..count {
        compress_block(&mut state, &V::transpose(&blocks[..V::LANES], at), sines);
    }
    for (at, word) in state.into_iter().enumerate() {
        let mut lanes = [0; MAX_LANES];
        word.to_lanes(&mut lanes[..V::LANES]);
        states.iter_mut().zip(lanes).for_each(|(state, lane)| state[at] = lane);
    }
}
