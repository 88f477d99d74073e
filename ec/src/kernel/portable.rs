//! The kernel for any processor: a table look-up for each byte.
//!
//! In GF(2^8), `reed-solomon-erasure` does the work. It has no code for liberasurecode's GF(2^16).

use std::array;
use std::mem::MaybeUninit;

use reed_solomon_erasure::galois_8;

use super::{ByteMap, Pass};
use crate::field::Field;

/// Sums are gathered in pieces that stay in the first-level cache.
const PIECE: usize = 4096;

/// For the low and the high byte of a word, what each of its values adds to the product.
type ProductTables = [[[u8; 2]; 256]; 2];

pub(super) fn run(Pass { field, maps, inputs, outputs }: Pass) {
    let rows = outputs.len();
    for (row, output) in outputs.iter_mut().enumerate() {
        match field {
            Field::Gf8 => sum_in_pieces(output, |start, sums| {
                for (input, map) in inputs.iter().zip(maps.iter().skip(row).step_by(rows)) {
                    galois_8::mul_slice_xor(map.gf8_factor(), &input[start..][..sums.len()], sums);
                }
            }),
            Field::Gf16 => {
                let factors = maps.as_chunks().0.iter().skip(row).step_by(rows);
                let tables: Vec<_> = factors.map(product_tables).collect();
                sum_in_pieces(output, |start, sums| {
                    for (input, tables) in inputs.iter().zip(&tables) {
                        add_gf16_products(tables, &input[start..], sums);
                    }
                });
            }
        }
    }
}

/// Fills `output`. `add_products` gets the offset of each piece, and zeros to add to.
fn sum_in_pieces(output: &mut [MaybeUninit<u8>], add_products: impl Fn(usize, &mut [u8])) {
    let mut buffer = [0; PIECE];
    for (number, piece) in output.chunks_mut(PIECE).enumerate() {
        let sums = &mut buffer[..piece.len()];
        sums.fill(0);
        add_products(number * PIECE, sums);
        for (byte, &sum) in piece.iter_mut().zip(&*sums) {
            byte.write(sum);
        }
    }
}

fn product_tables(maps: &[ByteMap; 4]) -> ProductTables {
    array::from_fn(|from| {
        let to_low = maps[from].table();
        let to_high = maps[2 + from].table();
        array::from_fn(|value| [to_low[value], to_high[value]])
    })
}

fn add_gf16_products(tables: &ProductTables, input: &[u8], sums: &mut [u8]) {
    for (sum, &[low, high]) in sums.as_chunks_mut().0.iter_mut().zip(input.as_chunks().0) {
        let of_low = u16::from_le_bytes(tables[0][usize::from(low)]);
        let of_high = u16::from_le_bytes(tables[1][usize::from(high)]);
        *sum = (u16::from_le_bytes(*sum) ^ of_low ^ of_high).to_le_bytes();
    }
}
