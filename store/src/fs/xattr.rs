//! Swift's metadata xattrs: a pickled dictionary in numbered pieces, and its MD5.

use std::fs::File;
use std::path::Path;

use rustix::buffer::spare_capacity;
use rustix::fs::{Mode, XattrFlags, fgetxattr, fsetxattr};
use rustix::io::Errno;
use spinetail_protocol::header::{ETAG, python_text, wire_bytes};
use spinetail_protocol::pickle::{self, Value};
use spinetail_protocol::{Digest, Headers, ObjectName};

use crate::device::files::open_for_reading;
use crate::error::{IoContext, StoreError};
use crate::object::Metadata;

const METADATA: &str = "user.swift.metadata";
const CHECKSUM: &str = "user.swift.metadata_checksum";
/// The most that Linux allows in one attribute.
const PIECE_BYTES: usize = 64 << 10;

fn piece_name(number: usize) -> String {
    if number == 0 { METADATA.to_owned() } else { format!("{METADATA}{number}") }
}

pub(super) fn get(file: &File, name: &str) -> Result<Option<Vec<u8>>, Errno> {
    let read = |capacity| {
        let mut value = Vec::with_capacity(capacity);
        fgetxattr(file, name, spare_capacity(&mut value)).map(|_| value)
    };
    // The kernel clears a buffer of the size asked for, so start small.
    match read(2 << 10)
        .or_else(|error| if error == Errno::RANGE { read(PIECE_BYTES) } else { Err(error) })
    {
        Err(Errno::NODATA) => Ok(None),
        value => value.map(Some),
    }
}

pub(crate) fn read_file_metadata(path: &Path) -> Result<Metadata, StoreError> {
    let file = open_for_reading(|flags| rustix::fs::open(path, flags, Mode::empty()));
    read_metadata(&File::from(file.doing("open", path)?), path)
}

pub(super) fn read_metadata(file: &File, path: &Path) -> Result<Metadata, StoreError> {
    let checksum = get(file, CHECKSUM)
        .doing("read the xattrs of", path)?
        .filter(|checksum| !checksum.is_empty());
    let mut pickle = Vec::new();
    let mut is_whole = false;
    for number in 0.. {
        let Some(piece) = get(file, &piece_name(number)).doing("read the xattrs of", path)? else {
            break;
        };
        pickle.extend(piece);
        is_whole = checksum
            .as_ref()
            .is_some_and(|checksum| checksum == Digest::of(&pickle).hex().as_bytes());
        if is_whole {
            break;
        }
    }
    if checksum.is_some() && !is_whole {
        return Err(StoreError::Damaged("its metadata does not match its checksum".into()));
    }
    decode(&pickle)
        .ok_or_else(|| StoreError::Damaged("its metadata is missing or unreadable".into()))
}

pub(super) fn write_metadata(file: &File, metadata: &Metadata) -> Result<(), Errno> {
    let pickle = encode(metadata);
    for (number, piece) in pickle.chunks(PIECE_BYTES).enumerate() {
        fsetxattr(file, piece_name(number), piece, XattrFlags::empty())?;
    }
    fsetxattr(file, CHECKSUM, Digest::of(&pickle).hex().as_bytes(), XattrFlags::empty())
}

/// Python 3 reads header bytes as Latin-1 and stores that text as UTF-8. The name is plain UTF-8.
pub(super) fn encode(metadata: &Metadata) -> Vec<u8> {
    let stored = |wire: &[u8]| {
        Value::Bytes(if wire.is_ascii() { wire.into() } else { python_text(wire).into() })
    };
    let entry = |(name, value): (&[u8], _)| {
        (
            stored(if name.eq_ignore_ascii_case(ETAG.as_bytes()) { b"ETag" } else { name }),
            stored(value),
        )
    };
    let name = (stored(b"name"), Value::Bytes(metadata.name.as_str().into()));
    pickle::encode(&Value::Dict(metadata.headers.iter().map(entry).chain([name]).collect()))
}

pub(super) fn decode(pickle: &[u8]) -> Option<Metadata> {
    let by_python3 = pickle.windows(14).take(19).any(|window| window == b"_codecs\nencode");
    let wire = |value: &Value| match value {
        Value::Int(number) => Some(number.to_string().into_bytes()),
        Value::Bytes(bytes) if !by_python3 || bytes.is_ascii() => Some(bytes.clone()),
        _ => Some(value.as_str().map_or(value.as_bytes()?.into(), wire_bytes)),
    };
    let stored = pickle::decode(pickle).ok()?;
    let mut headers = Headers::with_capacity(pickle.len());
    for (name, value) in
        stored.as_dict()?.iter().filter(|(name, _)| name.as_bytes() != Some(b"name"))
    {
        headers.extend(wire(name).zip(wire(value)));
    }
    Some(Metadata { name: ObjectName::parse(stored.get("name")?.as_str()?)?, headers })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Metadata {
        let headers =
            Headers::new().with("X-Object-Meta-Café", b"\xff").with(ETAG, "").with("N", "7");
        Metadata { name: ObjectName::parse("/a/c/é\n").unwrap(), headers }
    }

    #[test]
    fn bytes_survive_python_3s_double_encoding() {
        assert_eq!(decode(&encode(&sample())), Some(sample()));
    }

    #[test]
    fn python_2_stored_the_bytes_as_they_came() {
        let pickle = b"\x80\x02}q\x01(U\x04nameU\x08/a/c/\xc3\xa9\nU\x13X-Object-Meta-Caf\xc3\xa9U\x01\xffU\x04ETagU\x00U\x01NK\x07u.";
        assert_eq!(decode(pickle), Some(sample()));
    }
}
