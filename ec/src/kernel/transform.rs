//! A matrix prepared for the kernels: the safe way to call them.

#![allow(unsafe_code)]

use std::mem::MaybeUninit;

use super::{ByteMap, Kernel, LONGEST_STEP, Pass, ROWS_PER_PASS};
use crate::field::Field;
use crate::matrix::Row;

#[derive(Debug)]
pub(crate) struct Transform {
    field: Field,
    width: usize,
    /// For each row that only copies one input, the index of that input.
    copies: Vec<Option<usize>>,
    /// The maps for the other rows, a pass at a time.
    passes: Vec<Vec<ByteMap>>,
}

impl Transform {
    pub(crate) fn new(field: Field, rows: &[Row]) -> Self {
        let width = rows[0].len();
        let computed: Vec<_> = rows.iter().filter(|row| copied_input(row).is_none()).collect();
        let maps = |rows: &[&Row]| {
            let factors = (0..width).flat_map(|input| rows.iter().map(move |row| row[input]));
            factors.flat_map(|factor| ByteMap::for_factor(field, factor)).collect()
        };
        Self {
            field,
            width,
            copies: rows.iter().map(|row| copied_input(row)).collect(),
            passes: computed.chunks(ROWS_PER_PASS).map(maps).collect(),
        }
    }

    /// Appends a block of `length` bytes for each row. Shorter inputs count as padded with zeros.
    pub(crate) fn append(&self, kernel: Kernel, inputs: &[&[u8]], length: usize, to: &mut Vec<u8>) {
        let word_size = self.field.word_size();
        assert!(inputs.len() == self.width && length.is_multiple_of(word_size));
        if length == 0 {
            return;
        }
        let total = length * self.copies.len();
        to.reserve(total);
        let outputs = &mut to.spare_capacity_mut()[..total];

        // Padding needs a copy, so only the ends of the inputs are padded. An end is at least one
        // step long, so that the vector kernels can take it.
        let shortest = inputs.iter().fold(length, |shortest, input| shortest.min(input.len()));
        let cut = if shortest == length {
            length
        } else {
            (shortest - shortest % word_size).min(length.saturating_sub(LONGEST_STEP))
        };
        if cut > 0 {
            let heads: Vec<_> = inputs.iter().map(|input| &input[..cut]).collect();
            self.write(kernel, &heads, outputs.chunks_mut(length).map(|block| &mut block[..cut]));
        }
        if cut < length {
            let padded = padded_ends(inputs, cut, length - cut);
            let ends: Vec<_> = padded.chunks(length - cut).collect();
            self.write(kernel, &ends, outputs.chunks_mut(length).map(|block| &mut block[cut..]));
        }
        // SAFETY: `total` bytes were reserved, and `write` filled each block on both sides of `cut`.
        unsafe { to.set_len(to.len() + total) };
    }

    /// Fills one output for each row.
    fn write<'a>(
        &self,
        kernel: Kernel,
        inputs: &[&[u8]],
        outputs: impl Iterator<Item = &'a mut [MaybeUninit<u8>]>,
    ) {
        let mut computed = Vec::with_capacity(self.copies.len());
        for (output, copy) in outputs.zip(&self.copies) {
            match copy {
                Some(input) => copy_block(inputs[*input], output),
                None => computed.push(output),
            }
        }
        for (outputs, maps) in computed.chunks_mut(ROWS_PER_PASS).zip(&self.passes) {
            // SAFETY: a `Kernel` leaves this module's parent only once it is known to be supported.
            unsafe { (kernel.run)(Pass { field: self.field, maps, inputs, outputs }) };
        }
    }
}

fn copied_input(row: &[u16]) -> Option<usize> {
    let is_unit = row.iter().filter(|&&factor| factor != 0).eq([&1]);
    row.iter().position(|&factor| is_unit && factor == 1)
}

fn copy_block(from: &[u8], to: &mut [MaybeUninit<u8>]) {
    assert_eq!(from.len(), to.len());
    // SAFETY: the lengths are equal, and a mutable slice overlaps no other.
    unsafe { from.as_ptr().copy_to_nonoverlapping(to.as_mut_ptr().cast(), from.len()) };
}

/// What follows `start` in each input, padded to `length`, end to end.
fn padded_ends(inputs: &[&[u8]], start: usize, length: usize) -> Vec<u8> {
    let mut padded = vec![0; inputs.len() * length];
    for (end, input) in padded.chunks_mut(length).zip(inputs) {
        end[..input.len() - start].copy_from_slice(&input[start..]);
    }
    padded
}

#[cfg(test)]
mod tests {
    use reed_solomon_erasure::galois_8;

    use super::*;

    /// The same product, worked out without the byte maps, passes and steps that kernels use.
    fn reference(field: Field, rows: &[Row], inputs: &[&[u8]], length: usize) -> Vec<u8> {
        let mut output = Vec::new();
        for row in rows {
            let mut sums = vec![0; length];
            for (&factor, input) in row.iter().zip(inputs) {
                let mut padded = input.to_vec();
                padded.resize(length, 0);
                match field {
                    Field::Gf8 => galois_8::mul_slice_xor(factor as u8, &padded, &mut sums),
                    Field::Gf16 => add_gf16_products(factor, &padded, &mut sums),
                }
            }
            output.extend(sums);
        }
        output
    }

    fn add_gf16_products(factor: u16, input: &[u8], sums: &mut [u8]) {
        for (sum, &word) in sums.as_chunks_mut().0.iter_mut().zip(input.as_chunks().0) {
            let product = Field::Gf16.multiply(factor, u16::from_le_bytes(word));
            *sum = (u16::from_le_bytes(*sum) ^ product).to_le_bytes();
        }
    }

    #[test]
    fn every_kernel_agrees_with_reed_solomon_erasure_on_every_factor_and_byte() {
        let input: Vec<u8> = (0..=0xff).collect();
        let rows: Vec<Row> = (0..=0xff).map(|factor| vec![factor]).collect();
        let expected = reference(Field::Gf8, &rows, &[&input], input.len());
        for kernel in Kernel::available() {
            let mut output = Vec::new();
            Transform::new(Field::Gf8, &rows).append(kernel, &[&input], input.len(), &mut output);
            assert!(output == expected, "{kernel}");
        }
    }

    #[test]
    fn every_kernel_agrees_with_the_reference_at_every_length_and_shape() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut bytes = vec![0; 20_000];
        random.fill(&mut bytes);
        for (field, largest) in [(Field::Gf8, 0xff), (Field::Gf16, 0xffff)] {
            for length in (0..600).chain(4090..4104).chain(8190..8196).step_by(field.word_size()) {
                let height = random.usize(1..=9);
                let width = random.usize(1..=6);
                let mut factor = || [0, 1, random.u16(..=largest)][random.usize(..6).min(2)];
                let rows: Vec<Row> =
                    (0..height).map(|_| (0..width).map(|_| factor()).collect()).collect();
                let slack = if random.bool() { 0 } else { length.min(200) };
                let inputs: Vec<_> = (0..width)
                    .map(|_| &bytes[random.usize(..10_000)..][..length - random.usize(..=slack)])
                    .collect();
                let expected = [b"kept", &reference(field, &rows, &inputs, length)[..]].concat();
                for kernel in Kernel::available() {
                    let mut output = b"kept".to_vec();
                    Transform::new(field, &rows).append(kernel, &inputs, length, &mut output);
                    assert!(output == expected, "{kernel}, {field:?}, {length} bytes, {rows:?}");
                }
            }
        }
    }
}
