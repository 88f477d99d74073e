//! Erasure coding beside ISA-L, `reed-solomon-erasure` and liberasurecode, on one thread.
//!
//! `ISAL` and `LIBERASURECODE` name the shared libraries, if the system's won't do.

mod isal;
mod liberasurecode;

use std::env;
use std::error::Error;

use bytes::Bytes;
use spinetail_benches::Table;
use spinetail_ec::{Codec, Fragment, Header, Kernel};

use crate::isal::Isal;
use crate::liberasurecode::Liberasurecode;

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

/// Swift's default.
const SEGMENT_SIZE: usize = 1 << 20;
const SHAPES: [(u8, u8); 4] = [(2, 1), (4, 2), (8, 3), (10, 4)];

/// One segment and its fragments under one code.
struct Case {
    data: usize,
    parity: usize,
    codec: Codec,
    segment: Bytes,
    fragments: Vec<Vec<u8>>,
    /// The segment with padding, for libraries that don't pad it themselves. `segment` is its
    /// start.
    padded: Bytes,
}

impl Case {
    fn all(ec_type: &str) -> Result<Vec<Self>> {
        SHAPES.into_iter().map(|(data, parity)| Self::new(ec_type, data, parity)).collect()
    }

    fn new(ec_type: &str, data: u8, parity: u8) -> Result<Self> {
        let codec = Codec::new(ec_type, data, parity)?;
        let mut buffer = AlignedBuffer::new(SEGMENT_SIZE.next_multiple_of(data.into()));
        fastrand::Rng::with_seed(1).fill(&mut buffer.as_mut()[..SEGMENT_SIZE]);
        let padded = Bytes::from_owner(buffer);
        let segment = padded.slice(..SEGMENT_SIZE);
        let fragments = codec.encode(&segment)?.iter().map(Fragment::to_vec).collect();
        Ok(Self { data: data.into(), parity: parity.into(), codec, segment, fragments, padded })
    }

    fn label(&self, work: &str) -> String {
        format!("{work} {}+{}", self.data, self.parity)
    }

    fn blocks(&self) -> Vec<&[u8]> {
        self.padded.chunks(self.padded.len() / self.data).collect()
    }

    fn payload(&self, index: usize) -> &[u8] {
        &self.fragments[index][Header::SIZE..]
    }

    fn outputs(&self, count: usize) -> Vec<AlignedBuffer> {
        (0..count).map(|_| AlignedBuffer::new(self.payload(0).len())).collect()
    }
}

/// Zeros that start on a cache line, as vector code likes them.
struct AlignedBuffer {
    bytes: Vec<u8>,
    start: usize,
}

impl AlignedBuffer {
    fn new(length: usize) -> Self {
        let mut bytes = vec![0; length + 64];
        let start = bytes.as_ptr().align_offset(64);
        bytes.truncate(start + length);
        Self { bytes, start }
    }
}

impl AsRef<[u8]> for AlignedBuffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

impl AsMut<[u8]> for AlignedBuffer {
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..]
    }
}

fn main() -> Result {
    println!("Segments of {SEGMENT_SIZE} bytes; kernel {}", Kernel::fastest());
    let library = |variable, default: &str| env::var(variable).unwrap_or_else(|_| default.into());
    match Isal::open(&library("ISAL", "libisal.so.2")) {
        Ok(isal) => beside_isal(&isal)?,
        Err(error) => println!("\nSkipping ISA-L ({error}); set ISAL to its shared library"),
    }
    beside_reed_solomon_erasure()?;
    match Liberasurecode::open(&library("LIBERASURECODE", "liberasurecode.so.1")) {
        Ok(library) => beside_liberasurecode(&library)?,
        Err(error) => println!("\nSkipping liberasurecode ({error}); set LIBERASURECODE"),
    }
    beside_portable()
}

fn beside_isal(isal: &Isal) -> Result {
    let table = Table::start("isa_l_rs_cauchy beside ISA-L");
    let cases = Case::all("isa_l_rs_cauchy")?;
    for case in &cases {
        let encoder = isal.encoder(case.data, case.parity);
        let blocks = case.blocks();
        let mut outputs = case.outputs(case.parity);
        let ours = || case.codec.encode(&case.segment);
        let theirs = || encoder.apply(&blocks, &mut outputs);
        table.compare(&case.label("encode"), SEGMENT_SIZE, ours, theirs);
        for (row, output) in outputs.iter().enumerate() {
            assert!(output.as_ref() == case.payload(case.data + row), "ISA-L's parity differs");
        }
    }
    for case in &cases {
        let rebuilder = isal.first_block_rebuilder(case.data);
        let mut decoder = case.codec.decoder();
        let payloads: Vec<_> = (1..=case.data).map(|index| case.payload(index)).collect();
        let mut outputs = case.outputs(1);
        let ours = || decoder.rebuild(0, &case.fragments[1..=case.data]).expect("sound fragments");
        let theirs = || rebuilder.apply(&payloads, &mut outputs);
        table.compare(&case.label("rebuild one of"), SEGMENT_SIZE, ours, theirs);
        assert!(outputs[0].as_ref() == case.payload(0), "ISA-L rebuilt something else");
    }
    Ok(())
}

#[cfg(feature = "reed-solomon-erasure")]
fn beside_reed_solomon_erasure() -> Result {
    let table = Table::start("isa_l_rs_cauchy beside reed-solomon-erasure with simd-accel");
    for case in Case::all("isa_l_rs_cauchy")? {
        let other = reed_solomon_erasure::galois_8::ReedSolomon::new(case.data, case.parity)
            .expect("a usual shape");
        let blocks = case.blocks();
        let mut outputs = case.outputs(case.parity);
        let ours = || case.codec.encode(&case.segment);
        let theirs = || other.encode_sep(&blocks, &mut outputs).expect("blocks of one size");
        table.compare(&case.label("encode"), SEGMENT_SIZE, ours, theirs);
    }
    Ok(())
}

#[cfg(not(feature = "reed-solomon-erasure"))]
fn beside_reed_solomon_erasure() -> Result {
    println!("\nSkipping reed-solomon-erasure; pass --features reed-solomon-erasure");
    Ok(())
}

fn beside_liberasurecode(library: &Liberasurecode) -> Result {
    let table = Table::start("liberasurecode_rs_vand beside liberasurecode");
    for case in Case::all("liberasurecode_rs_vand")? {
        let other = library.rs_vand(case.data, case.parity)?;
        let same = |last: &[u8]| last[Header::SIZE..] == *case.payload(case.fragments.len() - 1);
        assert!(other.encode(&case.segment, same), "liberasurecode's parity differs");
        let ours = || case.codec.encode(&case.segment);
        let theirs = || other.encode(&case.segment, <[u8]>::len);
        table.compare(&case.label("encode"), SEGMENT_SIZE, ours, theirs);
    }
    Ok(())
}

fn beside_portable() -> Result {
    let table = Table::start(if cfg!(feature = "reed-solomon-erasure") {
        "The vector kernels beside the portable one, which in this build has simd-accel for GF(2^8)"
    } else {
        "The vector kernels beside the portable one"
    });
    let mut kernels: Vec<_> = Kernel::available().collect();
    let portable = kernels.pop().ok_or("no kernel")?;
    for (field, ec_type) in [("GF(2^8)", "isa_l_rs_cauchy"), ("GF(2^16)", "liberasurecode_rs_vand")]
    {
        let case = Case::new(ec_type, 10, 4)?;
        for &kernel in &kernels {
            let [fast, slow] =
                [kernel, portable].map(|kernel| case.codec.clone().with_kernel(kernel));
            let work = case.label(&format!("{kernel}, {field}, encode"));
            let segment = &case.segment;
            table.compare(&work, SEGMENT_SIZE, || fast.encode(segment), || slow.encode(segment));
        }
    }
    Ok(())
}
