//! The `ec_type`s that we can code: each one's field, header identity and generator matrix.

use crate::field::Field;
use crate::matrix::{self, Basis, Row};

#[derive(Debug)]
pub(crate) struct Scheme {
    pub(crate) name: &'static str,
    pub(crate) backend_id: u8,
    pub(crate) backend_version: u32,
    pub(crate) field: Field,
    parity_rows: fn(data: usize, total: usize) -> Vec<Row>,
}

static SCHEMES: [Scheme; 4] = [
    Scheme {
        name: "liberasurecode_rs_vand",
        backend_id: 6,
        backend_version: 0x01_00_00,
        field: Field::Gf16,
        parity_rows: liberasurecode_rs_vand,
    },
    Scheme {
        name: "isa_l_rs_vand",
        backend_id: 4,
        backend_version: 0x02_0d_00,
        field: Field::Gf8,
        parity_rows: isa_l_rs_vand,
    },
    Scheme {
        name: "isa_l_rs_cauchy",
        backend_id: 7,
        backend_version: 0x02_0e_01,
        field: Field::Gf8,
        parity_rows: isa_l_rs_cauchy,
    },
    Scheme {
        name: "isa_l_rs_vand_inv",
        backend_id: 9,
        backend_version: 0x01_00_00,
        field: Field::Gf8,
        parity_rows: isa_l_rs_vand_inv,
    },
];

impl Scheme {
    pub(crate) fn named(name: &str) -> Option<&'static Self> {
        SCHEMES.iter().find(|scheme| scheme.name == name)
    }

    pub(crate) fn names() -> String {
        SCHEMES.each_ref().map(|scheme| scheme.name).join(", ")
    }

    /// One row for each fragment index: how that fragment follows from the data blocks.
    pub(crate) fn generator(&self, data: usize, total: usize) -> Vec<Row> {
        let identity = (0..data).map(|index| matrix::unit_row(data, index));
        identity.chain((self.parity_rows)(data, total)).collect()
    }
}

fn liberasurecode_rs_vand(data: usize, total: usize) -> Vec<Row> {
    let field = Field::Gf16;
    let mut rows = systematic_vandermonde(field, data, 0..total as u16);
    // Columns are scaled so that the first parity is a plain XOR.
    let scales: Row = rows[0].iter().map(|&element| field.inverse(element)).collect();
    for row in &mut rows {
        for (element, &scale) in row.iter_mut().zip(&scales) {
            *element = field.multiply(*element, scale);
        }
    }
    rows
}

/// Vandermonde rows simply stacked under the identity, which is why some losses are singular.
fn isa_l_rs_vand(data: usize, total: usize) -> Vec<Row> {
    (0..total - data).map(|row| powers(Field::Gf8, Field::Gf8.power(2, row), data)).collect()
}

fn isa_l_rs_cauchy(data: usize, total: usize) -> Vec<Row> {
    let row = |index| (0..data).map(move |column| Field::Gf8.inverse((index ^ column) as u16));
    (data..total).map(|index| row(index).collect()).collect()
}

fn isa_l_rs_vand_inv(data: usize, total: usize) -> Vec<Row> {
    let points = (1..=total).map(|exponent| Field::Gf8.power(2, exponent));
    systematic_vandermonde(Field::Gf8, data, points)
}

/// The lower rows of a Vandermonde matrix, once its top square has been turned into the identity.
fn systematic_vandermonde(
    field: Field,
    data: usize,
    points: impl Iterator<Item = u16>,
) -> Vec<Row> {
    let rows: Vec<Row> = points.map(|point| powers(field, point, data)).collect();
    let (top, lower) = rows.split_at(data);
    let basis = Basis::find(field, data, top).expect("distinct points give independent rows");
    lower.iter().map(|row| matrix::multiply(field, row, &basis.inverse)).collect()
}

fn powers(field: Field, base: u16, count: usize) -> Row {
    (0..count).map(|exponent| field.power(base, exponent)).collect()
}
