//! Checks of the `packed` engine's parsers, for the fuzz targets. Checksums are made right here.

use bytes::Bytes;
use spinetail_protocol::codec::{Decoder, Encode};
use spinetail_protocol::{Headers, ObjectName, Timestamp};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::change::{Change, Entry, Location, Row};
use super::format::{self, FIRST_RECORD, HEADER_BYTES, VolumeHeader, VolumeScan};
use super::hash_cache;
use super::key::RowKey;
use super::payload::{ChecksumSeed, Payload};
use super::scan::scan;
use super::usage::Usage;
use crate::device::block_sums::block_sums;
use crate::object::{Kind, Metadata};

const KEY: RowKey = RowKey([7; 20]);
const TIME: Timestamp = Timestamp::ZERO;

/// The input is a list of steps, each a tag and counted bytes. By its tag a step writes its bytes
/// as they are, as the label of a record, or as the content of a sound one that follows its label
/// or lies apart; or it writes a sync marker.
pub(crate) fn volume(input: &[u8]) {
    // A secret that changes with the input keeps the fuzzer from forging a frame.
    let header = VolumeHeader { number: 1, secret: xxh3_64(input), base_power: None };
    let mut volume = vec![0; FIRST_RECORD as usize];
    let mut steps = Decoder(input);
    let mut sound = Vec::new();
    let mut has_forged_labels = false;
    while let (Ok([tag]), Ok(bytes)) = (steps.array(), steps.counted()) {
        let end = volume.len() as u64;
        match tag % 5 {
            0 => volume.extend(bytes),
            1 => {
                header.frame(&mut volume, 0, |out| out.extend(bytes));
                has_forged_labels = true;
            }
            2 => {
                let (mut change, payload) = upload(bytes);
                sound.push((header.append(&mut volume, 0, &mut change, Some(&payload)), change));
            }
            3 => header.append_sync_marker(&mut volume, 0, None),
            _ => {
                let (mut change, payload) = upload(bytes);
                let location = Location { volume: header.number, offset: end };
                change.added.iter_mut().for_each(|entry| entry.location = location);
                volume.extend(payload.concat());
                header.append_sync_marker(&mut volume, 0, Some(end));
                sound.push((header.append(&mut volume, 0, &mut change, None), change));
            }
        }
    }
    let scan = scan(header, &mut volume).expect("it is in memory");
    let end = volume.len() as u64;
    check_scan(&scan, end);
    // A forged record may claim those after it as its payload.
    assert!(has_forged_labels || scan.changes == sound, "garbage hid a record, or made one");

    let read = |directory: &[u8]| {
        header.read_directory(end, &[directory, &header.trailer(end, directory)].concat())
    };
    let mut directory = Vec::new();
    for (offset, change) in &scan.changes {
        format::list_in_directory(&mut directory, *offset, change);
    }
    assert_eq!(read(&directory).map(|listed| listed.changes), Some(scan.changes));
    read(input).inspect(|listed| check_scan(listed, end));
}

fn upload(content: &[u8]) -> (Change, Payload) {
    let seed = ChecksumSeed::new(KEY.hash(), TIME);
    let name = ObjectName::parse("/a/c/o").expect("it has three parts");
    let metadata = seed.encode_metadata(&Metadata { name, headers: Headers::new() });
    let entry = Entry {
        version: Kind::Data.at(TIME),
        location: Location::default(),
        metadata_bytes: metadata.len() as u32,
        length: content.len() as u64,
        extent: None,
        waiting_since: None,
    };
    let payload = [metadata, content.into(), seed.encode_sums(block_sums(0, content))];
    (
        Change { added: Some(entry), ..Change::none(KEY) },
        payload.into_iter().map(Bytes::from).collect(),
    )
}

/// Readers size their buffers by what a scan says, so it must say nothing past the volume's end.
fn check_scan(scan: &VolumeScan, end: u64) {
    assert!(scan.used_bytes() <= end);
    assert!(scan.damage.iter().all(|gap| gap.start < gap.end && gap.end <= end));
    let mut row = Row::default();
    let mut usage = Usage::default();
    for (offset, change) in &scan.changes {
        assert!((FIRST_RECORD..=end).contains(offset));
        assert!(change.payload_range().is_none_or(|payload| payload.end <= end));
        usage.count(1, change, &change.apply(&mut row), TIME);
    }
    assert_eq!(Row::decode(&row.encode()), Ok(row));
}

pub(crate) fn records(input: &[u8]) {
    let location = Location::default();
    if let Ok(change) = Change::decode(input, location) {
        let label = encoded(|out| change.encode(out, change.placement(location.offset)));
        assert_eq!(Change::decode(&label, location), Ok(change));
    }
    if let Ok(row) = Row::decode(input) {
        assert_eq!(Row::decode(&row.encode()), Ok(row));
    }
    if let Ok(usage) = Usage::decode(&mut Decoder(input)) {
        assert_eq!(Usage::decode(&mut Decoder(&encoded(|out| usage.encode(out)))), Ok(usage));
    }
    if let Ok(known) = hash_cache::decode(input) {
        assert_eq!(hash_cache::decode(&hash_cache::encode(&known)), Ok(known));
    }
    header(input);
    metadata(input);
}

fn encoded(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut out = Vec::new();
    write(&mut out);
    out
}

fn header(input: &[u8]) {
    let decode = |bytes: &[u8]| VolumeHeader::decode(bytes.first_chunk()?).ok();
    let fields = input.get(..HEADER_BYTES - 8).unwrap_or_default();
    if let Some(header) = decode(&[fields, &xxh3_64(fields).to_le_bytes()].concat()) {
        assert_eq!(decode(&header.encode()), Some(header));
    }
}

fn metadata(fields: &[u8]) {
    let seed = ChecksumSeed::new(KEY.hash(), TIME);
    let mut stored = encoded(|out| out.counted("/a/c/o"));
    stored.extend(fields);
    stored.extend(xxh3_64_with_seed(&stored, seed.0).to_le_bytes());
    if let Ok(metadata) = seed.decode_metadata(&stored) {
        assert_eq!(seed.decode_metadata(&seed.encode_metadata(&metadata)).ok(), Some(metadata));
    }
}
