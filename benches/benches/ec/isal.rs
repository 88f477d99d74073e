//! ISA-L's Cauchy code, loaded at run time so that building needs no C library.

#![allow(unsafe_code)]

use std::ffi::c_int;

use libloading::Library;

use crate::Result;

type EncodeData =
    unsafe extern "C" fn(c_int, c_int, c_int, *const u8, *const *const u8, *const *mut u8);

pub(crate) struct Isal {
    cauchy_matrix: unsafe extern "C" fn(*mut u8, c_int, c_int),
    invert_matrix: unsafe extern "C" fn(*mut u8, *mut u8, c_int) -> c_int,
    init_tables: unsafe extern "C" fn(c_int, c_int, *const u8, *mut u8),
    encode_data: EncodeData,
    _library: Library,
}

impl Isal {
    pub(crate) fn open(path: &str) -> Result<Self> {
        // SAFETY: the types are those of ISA-L's `erasure_code.h`, and the library is kept loaded.
        unsafe {
            let library = Library::new(path)?;
            Ok(Self {
                cauchy_matrix: *library.get(b"gf_gen_cauchy1_matrix")?,
                invert_matrix: *library.get(b"gf_invert_matrix")?,
                init_tables: *library.get(b"ec_init_tables")?,
                encode_data: *library.get(b"ec_encode_data")?,
                _library: library,
            })
        }
    }

    pub(crate) fn encoder(&self, data: usize, parity: usize) -> Tables<'_> {
        self.tables(data, &self.generator(data, parity)[data * data..])
    }

    /// Finds block 0 from blocks 1 to `data`.
    pub(crate) fn first_block_rebuilder(&self, data: usize) -> Tables<'_> {
        let mut survivors = self.generator(data, 1).split_off(data);
        let mut inverse = vec![0; data * data];
        // SAFETY: both matrices hold `data * data` bytes.
        let status = unsafe {
            (self.invert_matrix)(survivors.as_mut_ptr(), inverse.as_mut_ptr(), data as c_int)
        };
        assert_eq!(status, 0);
        self.tables(data, &inverse[..data])
    }

    fn generator(&self, data: usize, parity: usize) -> Vec<u8> {
        let mut matrix = vec![0; (data + parity) * data];
        // SAFETY: the matrix has the size that is passed.
        unsafe {
            (self.cauchy_matrix)(matrix.as_mut_ptr(), (data + parity) as c_int, data as c_int)
        };
        matrix
    }

    fn tables(&self, width: usize, matrix: &[u8]) -> Tables<'_> {
        let height = matrix.len() / width;
        let mut bytes = vec![0; 32 * matrix.len()];
        // SAFETY: ISA-L writes at most 32 bytes for each factor.
        unsafe {
            (self.init_tables)(width as c_int, height as c_int, matrix.as_ptr(), bytes.as_mut_ptr())
        };
        Tables { isal: self, width, height, bytes }
    }
}

/// A matrix as ISA-L expands it.
pub(crate) struct Tables<'a> {
    isal: &'a Isal,
    width: usize,
    height: usize,
    bytes: Vec<u8>,
}

impl Tables<'_> {
    pub(crate) fn apply(&self, inputs: &[&[u8]], outputs: &mut [impl AsMut<[u8]>]) {
        let length = inputs[0].len();
        let inputs: Vec<_> = inputs.iter().map(|input| input[..length].as_ptr()).collect();
        let outputs: Vec<_> =
            outputs.iter_mut().map(|o| o.as_mut()[..length].as_mut_ptr()).collect();
        assert_eq!((inputs.len(), outputs.len()), (self.width, self.height));
        // SAFETY: there are as many blocks as the tables were made for, each `length` long.
        unsafe {
            (self.isal.encode_data)(
                length as c_int,
                self.width as c_int,
                self.height as c_int,
                self.bytes.as_ptr(),
                inputs.as_ptr(),
                outputs.as_ptr(),
            );
        }
    }
}
