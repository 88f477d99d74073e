//! The kernel for any processor: a table look-up for each byte.

use std::array;

use super::{ByteMap, Pass};
use crate::field::Field;

/// Sums are gathered in pieces that stay in the first-level cache.
const PIECE: usize = 4096;

pub(super) fn run(pass: Pass) {
    match pass.field {
        Field::Gf8 => multiply::<1>(pass),
        Field::Gf16 => multiply::<2>(pass),
    }
}

fn multiply<const WORD: usize>(Pass { maps, inputs, outputs, .. }: Pass) {
    let rows = outputs.len();
    let mut buffer = [0; PIECE];
    for (row, output) in outputs.iter_mut().enumerate() {
        let factors = maps.chunks_exact(WORD * WORD).skip(row).step_by(rows);
        let tables: Vec<_> = factors.map(product_tables::<WORD>).collect();
        for (number, piece) in output.chunks_mut(PIECE).enumerate() {
            let sums = &mut buffer[..piece.len()];
            sums.fill(0);
            for (input, tables) in inputs.iter().zip(&tables) {
                add_products(sums, &input[number * PIECE..], tables);
            }
            for (byte, &sum) in piece.iter_mut().zip(&*sums) {
                byte.write(sum);
            }
        }
    }
}

/// For each byte of a word, what each of its values adds to the product.
fn product_tables<const WORD: usize>(maps: &[ByteMap]) -> [[[u8; WORD]; 256]; WORD] {
    array::from_fn(|from| {
        let tables: [_; WORD] = array::from_fn(|to| maps[to * WORD + from].table());
        array::from_fn(|value| array::from_fn(|to| tables[to][value]))
    })
}

fn add_products<const WORD: usize>(
    sums: &mut [u8],
    input: &[u8],
    tables: &[[[u8; WORD]; 256]; WORD],
) {
    for (sum, word) in sums.as_chunks_mut::<WORD>().0.iter_mut().zip(input.as_chunks::<WORD>().0) {
        for (table, &byte) in tables.iter().zip(word) {
            let product = table[usize::from(byte)];
            *sum = array::from_fn(|at| sum[at] ^ product[at]);
        }
    }
}
