//! Fragments of an erasure code: their headers, and decoding from sound and from altered ones.
//!
//! The input is a code, a mask of lost fragments, some edits of three bytes each, and a segment.

use bytes::Bytes;
use spinetail_ec::{Codec, DecodeError, Fragment, Header};

const TYPES: [&str; 4] =
    ["liberasurecode_rs_vand", "isa_l_rs_vand", "isa_l_rs_cauchy", "isa_l_rs_vand_inv"];

pub(crate) fn check(input: &[u8]) {
    if let Ok(header) = Header::verify(input) {
        assert_eq!(header.fragment_size(), input.len() as u64);
    }
    let Some((&[kind, data, parity, low, high, edits], rest)) = input.split_first_chunk() else {
        return;
    };
    let (edits, segment) = rest.split_at(rest.len().min(3 * usize::from(edits % 8)));
    let name = TYPES[usize::from(kind) % TYPES.len()];
    let codec = Codec::new(name, 1 + data % 10, 1 + parity % 6).expect("the counts are small");
    let codec = codec.with_legacy_crc(kind >= 0x80);
    let fragments = codec.encode(&Bytes::copy_from_slice(segment)).expect("the segment is small");
    let fragments: Vec<_> = fragments.iter().map(Fragment::to_vec).collect();

    let is_kept = |index: &usize| u16::from_le_bytes([low, high]) >> index & 1 == 0;
    let kept = (0..fragments.len()).filter(is_kept).map(|index| fragments[index].clone());
    let mut kept: Vec<_> = kept.collect();
    match codec.decoder().decode(&kept) {
        Ok(decoded) => {
            assert_eq!(decoded, segment);
            let index = (low ^ high) % fragments.len() as u8;
            assert_eq!(
                codec.decoder().rebuild(index, &kept).as_ref(),
                Ok(&fragments[usize::from(index)])
            );
        }
        Err(DecodeError::Singular { .. }) => assert_eq!(name, "isa_l_rs_vand"),
        Err(error) => assert!(kept.len() < codec.data_count(), "{error}"),
    }
    if !kept.is_empty() {
        edits.as_chunks().0.iter().for_each(|&edit| alter(&mut kept, edit));
        decode_altered(&codec, &kept);
    }
    if !segment.is_empty() {
        damage_is_noticed(&codec, fragments, low.into(), high.into());
    }
}

/// Sets a byte of a header, or past those the fragment's length, and makes the header's CRC right.
fn alter(fragments: &mut [Vec<u8>], [which, at, byte]: [u8; 3]) {
    let fragment = &mut fragments[usize::from(which) % fragments.len()];
    match fragment[..Header::SIZE].get_mut(usize::from(at)) {
        Some(old) => *old = byte,
        None => fragment.resize(Header::SIZE + usize::from(byte), 0),
    }
    let crc = crc32fast::hash(&fragment[..59]);
    let is_big_endian = fragment[59] == 0x0b;
    fragment[67..71].copy_from_slice(&if is_big_endian {
        crc.to_be_bytes()
    } else {
        crc.to_le_bytes()
    });
}

fn decode_altered(codec: &Codec, fragments: &[Vec<u8>]) {
    let mut decoder = codec.decoder();
    let Ok(segment) = decoder.decode(fragments) else { return };
    let rebuilt = decoder.rebuild(0, fragments).expect("what decodes can be rebuilt");
    assert_eq!(Header::verify(&rebuilt).map(|it| it.segment_size()), Ok(segment.len() as u64));
    assert!(matches!(
        decoder.cross_check(fragments),
        Ok(_) | Err(DecodeError::Inconsistent { .. })
    ));
}

fn damage_is_noticed(codec: &Codec, mut all: Vec<Vec<u8>>, which: usize, at: usize) {
    let payload = &mut all[which % codec.fragment_count()][Header::SIZE..];
    payload[at % payload.len()] ^= 1;
    assert!(matches!(codec.decoder().cross_check(&all), Err(DecodeError::Inconsistent { .. })));
}
