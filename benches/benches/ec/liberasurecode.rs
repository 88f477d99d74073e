//! liberasurecode's own Reed-Solomon code, loaded at run time.

#![allow(unsafe_code)]

use std::ffi::c_int;
use std::{ptr, slice};

use libloading::Library;

use crate::Result;

const RS_VAND_BACKEND: c_int = 6;
const NO_CHECKSUM: c_int = 1;

/// `struct ec_args`.
#[derive(Default)]
#[repr(C)]
struct Arguments {
    data: c_int,
    parity: c_int,
    word_bits: c_int,
    distance: c_int,
    private: [u64; 5],
    checksum_type: c_int,
}

type Fragments = *mut *mut u8;

pub(crate) struct Liberasurecode {
    create: unsafe extern "C" fn(c_int, *mut Arguments) -> c_int,
    encode: unsafe extern "C" fn(
        c_int,
        *const u8,
        u64,
        *mut Fragments,
        *mut Fragments,
        *mut u64,
    ) -> c_int,
    clean_up: unsafe extern "C" fn(c_int, Fragments, Fragments) -> c_int,
    _library: Library,
}

impl Liberasurecode {
    pub(crate) fn open(path: &str) -> Result<Self> {
        // SAFETY: the types are those of `erasurecode.h`, and the library is kept loaded.
        unsafe {
            let library = Library::new(path)?;
            Ok(Self {
                create: *library.get(b"liberasurecode_instance_create")?,
                encode: *library.get(b"liberasurecode_encode")?,
                clean_up: *library.get(b"liberasurecode_encode_cleanup")?,
                _library: library,
            })
        }
    }

    pub(crate) fn rs_vand(&self, data: usize, parity: usize) -> Result<Instance<'_>> {
        let mut arguments = Arguments {
            data: data as c_int,
            parity: parity as c_int,
            distance: parity as c_int,
            checksum_type: NO_CHECKSUM,
            ..Arguments::default()
        };
        // SAFETY: the arguments outlive the call.
        let descriptor = unsafe { (self.create)(RS_VAND_BACKEND, &mut arguments) };
        if descriptor <= 0 {
            return Err(format!("liberasurecode refused {data}+{parity}: {descriptor}").into());
        }
        Ok(Instance { library: self, descriptor, parity })
    }
}

pub(crate) struct Instance<'a> {
    library: &'a Liberasurecode,
    descriptor: c_int,
    parity: usize,
}

impl Instance<'_> {
    /// Encodes a segment, and shows its last fragment to `inspect`.
    pub(crate) fn encode<T>(&self, segment: &[u8], inspect: impl FnOnce(&[u8]) -> T) -> T {
        let mut data = ptr::null_mut();
        let mut parity = ptr::null_mut();
        let mut size = 0;
        let start = segment.as_ptr();
        let length = segment.len() as u64;
        // SAFETY: on success there are `self.parity` fragments of `size` bytes until the clean-up.
        unsafe {
            let status = (self.library.encode)(
                self.descriptor,
                start,
                length,
                &mut data,
                &mut parity,
                &mut size,
            );
            assert_eq!(status, 0);
            let seen = inspect(slice::from_raw_parts(*parity.add(self.parity - 1), size as usize));
            (self.library.clean_up)(self.descriptor, data, parity);
            seen
        }
    }
}
