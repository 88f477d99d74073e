//! The 80 bytes that open every liberasurecode fragment, whatever its `ec_type`.
//!
//! The constants below give the bytes of each field, and all other bytes are zero. Numbers are in
//! the byte order of the host that wrote them, which the magic number reveals. We write
//! little-endian.

use std::ops::Range;

use crate::scheme::Scheme;

const INDEX: Range<usize> = 0..4;
const PAYLOAD_SIZE: Range<usize> = 4..8;
const BACKEND_METADATA_SIZE: Range<usize> = 8..12;
const SEGMENT_SIZE: Range<usize> = 12..20;
const CHECKSUM_TYPE: usize = 20;
const PAYLOAD_CRC: Range<usize> = 21..25;
const BACKEND_ID: usize = 54;
const BACKEND_VERSION: Range<usize> = 55..59;
const MAGIC: Range<usize> = 59..63;
const LIBRARY_VERSION: Range<usize> = 63..67;
const HEADER_CRC: Range<usize> = 67..71;
const COVERED_BY_CRC: Range<usize> = 0..59;

const MAGIC_NUMBER: u32 = 0x0b0c_5ecc;
const NO_CHECKSUM: u8 = 1;
const CRC32_CHECKSUM: u8 = 2;
const VERSION_WRITTEN: u32 = 0x01_08_00;
const FIRST_VERSION_WITH_CRC: u32 = 0x01_02_00;

/// Why some bytes are not a valid fragment.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum HeaderError {
    /// There are fewer bytes than a header takes.
    #[error("fragment ends inside its header, at byte {0}")]
    Truncated(usize),
    /// The magic number or the library version is missing.
    #[error("no liberasurecode header where a fragment should start")]
    NotAFragment,
    /// Neither kind of CRC matches the header.
    #[error("fragment header fails its CRC")]
    HeaderCrc,
    /// The header carries a payload CRC, and it does not match.
    #[error("fragment payload fails its CRC")]
    PayloadCrc,
    /// The fragment is not as long as its header says.
    #[error("fragment is {actual} bytes long, but its header says {declared}")]
    Length {
        /// The length by the header.
        declared: u64,
        /// The length given.
        actual: u64,
    },
}

/// A fragment header that has passed its checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    index: u32,
    fragment_size: u64,
    segment_size: u64,
    payload_size: u32,
    payload_crc: Option<u32>,
    pub(crate) backend_id: u8,
    pub(crate) big_endian: bool,
}

impl Header {
    /// A header's length in bytes.
    pub const SIZE: usize = 80;

    /// Reads and checks the header at the start of `bytes`. The payload need not follow.
    pub fn parse(bytes: &[u8]) -> Result<Self, HeaderError> {
        let bytes = bytes.get(..Self::SIZE).ok_or(HeaderError::Truncated(bytes.len()))?;
        let big_endian = bytes[MAGIC] == MAGIC_NUMBER.to_be_bytes();
        let long = |field: Range<usize>| integer(&bytes[field], big_endian);
        let word = |field| long(field) as u32;
        if word(MAGIC) != MAGIC_NUMBER || word(LIBRARY_VERSION) == 0 {
            return Err(HeaderError::NotAFragment);
        }
        let has_crc = word(LIBRARY_VERSION) >= FIRST_VERSION_WITH_CRC;
        if has_crc && !either_crc_matches(&bytes[COVERED_BY_CRC], word(HEADER_CRC)) {
            return Err(HeaderError::HeaderCrc);
        }
        Ok(Self {
            index: word(INDEX),
            fragment_size: Self::SIZE as u64 + long(PAYLOAD_SIZE) + long(BACKEND_METADATA_SIZE),
            segment_size: long(SEGMENT_SIZE),
            payload_size: word(PAYLOAD_SIZE),
            payload_crc: (bytes[CHECKSUM_TYPE] == CRC32_CHECKSUM).then(|| word(PAYLOAD_CRC)),
            backend_id: bytes[BACKEND_ID],
            big_endian,
        })
    }

    /// Checks one whole fragment: its header, its length and, if it has one, its payload CRC.
    ///
    /// Swift writes no payload CRC, so only the archive's checksum or
    /// [`Decoder::cross_check`](crate::Decoder::cross_check) finds damage in its payloads.
    pub fn verify(fragment: &[u8]) -> Result<Self, HeaderError> {
        let header = Self::parse(fragment)?;
        let declared = header.fragment_size;
        let actual = fragment.len() as u64;
        if declared != actual {
            return Err(HeaderError::Length { declared, actual });
        }
        let payload = &fragment[Self::SIZE..][..header.payload_size as usize];
        match header.payload_crc {
            Some(crc) if !either_crc_matches(payload, crc) => Err(HeaderError::PayloadCrc),
            _ => Ok(header),
        }
    }

    /// The fragment's index. Data fragments come first, then parity.
    pub fn index(&self) -> u32 {
        self.index
    }

    /// The fragment's length, header included: the distance to the next header in an archive.
    pub fn fragment_size(&self) -> u64 {
        self.fragment_size
    }

    /// The length of the segment that was encoded, without padding.
    pub fn segment_size(&self) -> u64 {
        self.segment_size
    }
}

/// Writes the headers for one segment's fragments.
pub(crate) struct HeaderWriter {
    pub(crate) scheme: &'static Scheme,
    pub(crate) legacy_crc: bool,
    pub(crate) segment_size: usize,
    pub(crate) payload_size: usize,
}

impl HeaderWriter {
    pub(crate) fn header(&self, index: usize) -> [u8; Header::SIZE] {
        let mut bytes = [0; Header::SIZE];
        bytes[INDEX].copy_from_slice(&(index as u32).to_le_bytes());
        bytes[PAYLOAD_SIZE].copy_from_slice(&(self.payload_size as u32).to_le_bytes());
        bytes[SEGMENT_SIZE].copy_from_slice(&(self.segment_size as u64).to_le_bytes());
        bytes[CHECKSUM_TYPE] = NO_CHECKSUM;
        bytes[BACKEND_ID] = self.scheme.backend_id;
        bytes[BACKEND_VERSION].copy_from_slice(&self.scheme.backend_version.to_le_bytes());
        bytes[MAGIC].copy_from_slice(&MAGIC_NUMBER.to_le_bytes());
        bytes[LIBRARY_VERSION].copy_from_slice(&VERSION_WRITTEN.to_le_bytes());
        let covered = &bytes[COVERED_BY_CRC];
        let crc = if self.legacy_crc { legacy_crc(covered) } else { crc32fast::hash(covered) };
        bytes[HEADER_CRC].copy_from_slice(&crc.to_le_bytes());
        bytes
    }
}

fn integer(bytes: &[u8], big_endian: bool) -> u64 {
    let push = |value: u64, byte: &u8| value << 8 | u64::from(*byte);
    if big_endian { bytes.iter().fold(0, push) } else { bytes.iter().rev().fold(0, push) }
}

fn either_crc_matches(bytes: &[u8], crc: u32) -> bool {
    crc32fast::hash(bytes) == crc || legacy_crc(bytes) == crc
}

/// Old liberasurecode's CRC-32, which kept its state in a signed integer and so shifted ones in.
fn legacy_crc(bytes: &[u8]) -> u32 {
    let shift_bit = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * 0xedb8_8320);
    !bytes.iter().fold(!0, |crc: u32, &byte| {
        let remainder = (0..8).fold(u32::from(crc as u8 ^ byte), shift_bit);
        remainder ^ (crc.cast_signed() >> 8).cast_unsigned()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Codec, DecodeError};

    /// A fragment of a 2+1 code with the payload `abcd`, edited and then given a correct CRC.
    fn fragment(ec_type: &str, edit: impl FnOnce(&mut [u8])) -> Vec<u8> {
        let scheme = Scheme::named(ec_type).unwrap();
        let writer = HeaderWriter { scheme, legacy_crc: false, segment_size: 7, payload_size: 4 };
        let mut bytes = [&writer.header(2)[..], b"abcd"].concat();
        edit(&mut bytes);
        let crc = crc32fast::hash(&bytes[COVERED_BY_CRC]);
        let big_endian = bytes[MAGIC] == MAGIC_NUMBER.to_be_bytes();
        let crc = if big_endian { crc.to_be_bytes() } else { crc.to_le_bytes() };
        bytes[HEADER_CRC].copy_from_slice(&crc);
        bytes
    }

    fn swap_byte_order(bytes: &mut [u8]) {
        for field in [INDEX, PAYLOAD_SIZE, SEGMENT_SIZE, BACKEND_VERSION, MAGIC, LIBRARY_VERSION] {
            bytes[field].reverse();
        }
    }

    #[test]
    fn big_endian_headers_are_read_but_their_16_bit_payloads_are_refused() {
        let bytes = fragment("liberasurecode_rs_vand", swap_byte_order);
        let header = Header::verify(&bytes).unwrap();
        assert_eq!((header.index(), header.segment_size(), header.fragment_size()), (2, 7, 84));
        let mut decoder = Codec::new("liberasurecode_rs_vand", 2, 1).unwrap().decoder();
        assert_eq!(decoder.decode(&[bytes]), Err(DecodeError::Foreign { position: 0 }));
    }

    #[test]
    fn headers_from_before_the_crc_need_none() {
        let mut bytes = fragment("isa_l_rs_vand", |_| {});
        bytes[HEADER_CRC].fill(0);
        assert_eq!(Header::parse(&bytes), Err(HeaderError::HeaderCrc));
        bytes[LIBRARY_VERSION].copy_from_slice(&0x01_01_00_u32.to_le_bytes());
        assert_eq!(Header::parse(&bytes).unwrap().index(), 2);
        bytes[LIBRARY_VERSION].fill(0);
        assert_eq!(Header::parse(&bytes), Err(HeaderError::NotAFragment));
    }

    #[test]
    fn a_payload_crc_is_checked_when_there_is_one() {
        let mut bytes = fragment("isa_l_rs_vand", |bytes| {
            bytes[CHECKSUM_TYPE] = CRC32_CHECKSUM;
            bytes[PAYLOAD_CRC].copy_from_slice(&crc32fast::hash(b"abcd").to_le_bytes());
        });
        assert!(Header::verify(&bytes).is_ok());
        bytes[Header::SIZE] ^= 1;
        assert_eq!(Header::verify(&bytes), Err(HeaderError::PayloadCrc));
    }

    #[test]
    fn absurd_fields_under_a_correct_crc_are_errors() {
        let mut decoder = Codec::new("isa_l_rs_vand", 2, 1).unwrap().decoder();
        for field in [INDEX, PAYLOAD_SIZE, BACKEND_METADATA_SIZE, SEGMENT_SIZE] {
            let bytes = fragment("isa_l_rs_vand", |bytes| bytes[field].fill(0xff));
            assert_eq!(decoder.decode(&[bytes]).unwrap_err().position(), Some(0));
        }
    }
}
