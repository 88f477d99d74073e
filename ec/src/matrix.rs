//! The linear algebra that finds coding coefficients.

use crate::field::Field;

pub(crate) type Row = Vec<u16>;

pub(crate) fn unit_row(width: usize, one_at: usize) -> Row {
    (0..width).map(|column| u16::from(column == one_at)).collect()
}

/// The product of a row and a square matrix.
pub(crate) fn multiply(field: Field, row: &[u16], matrix: &[Row]) -> Row {
    let mut product = vec![0; row.len()];
    for (&factor, other) in row.iter().zip(matrix) {
        add_multiple(field, &mut product, factor, other);
    }
    product
}

fn add_multiple(field: Field, sum: &mut [u16], factor: u16, row: &[u16]) {
    for (sum, &element) in sum.iter_mut().zip(row) {
        *sum ^= field.multiply(element, factor);
    }
}

/// Independent rows that make a square matrix, and that matrix's inverse.
#[derive(Debug)]
pub(crate) struct Basis {
    /// Positions among the candidates, ascending.
    pub(crate) chosen: Vec<usize>,
    pub(crate) inverse: Vec<Row>,
}

impl Basis {
    /// Gauss-Jordan elimination, a row at a time. A row that depends on earlier ones is passed
    /// over, so this fails only if no choice of `width` candidates is invertible.
    pub(crate) fn find<'a>(
        field: Field,
        width: usize,
        candidates: impl IntoIterator<Item = &'a Row>,
    ) -> Option<Self> {
        let mut chosen = Vec::new();
        let mut reduced: Vec<(usize, Row)> = Vec::new();
        for (position, candidate) in candidates.into_iter().enumerate() {
            let mut row = [candidate.clone(), unit_row(width, chosen.len())].concat();
            for (pivot, earlier) in &reduced {
                eliminate(field, &mut row, *pivot, earlier);
            }
            let Some(pivot) = row[..width].iter().position(|&element| element != 0) else {
                continue;
            };
            let scale = field.inverse(row[pivot]);
            row.iter_mut().for_each(|element| *element = field.multiply(*element, scale));
            for (_, earlier) in &mut reduced {
                eliminate(field, earlier, pivot, &row);
            }
            reduced.push((pivot, row));
            chosen.push(position);
            if chosen.len() == width {
                reduced.sort_unstable_by_key(|(pivot, _)| *pivot);
                let inverse = reduced.iter().map(|(_, row)| row[width..].to_vec()).collect();
                return Some(Self { chosen, inverse });
            }
        }
        None
    }
}

/// Clears `row[pivot]`, using a row that has a one there.
fn eliminate(field: Field, row: &mut [u16], pivot: usize, pivot_row: &[u16]) {
    add_multiple(field, row, row[pivot], pivot_row);
}
