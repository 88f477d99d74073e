//! Decoding and rebuilding after losses, and refusing fragments that can't be trusted.

#![cfg(test)]

use bytes::Bytes;
use spinetail_ec::{Codec, CodecError, DecodeError, Decoder, Fragment, Header, HeaderError};

const EC_TYPES: [&str; 4] =
    ["liberasurecode_rs_vand", "isa_l_rs_vand", "isa_l_rs_cauchy", "isa_l_rs_vand_inv"];

fn encode(codec: &Codec, size: usize) -> (Bytes, Vec<Vec<u8>>) {
    let mut random = fastrand::Rng::with_seed(size as u64);
    let segment = (0..size).map(|_| random.u8(..)).collect();
    let fragments = codec.encode(&segment).unwrap().iter().map(Fragment::to_vec).collect();
    (segment, fragments)
}

/// The fragments whose bits are clear in `lost`, last first.
fn survivors(fragments: &[Vec<u8>], lost: u32) -> Vec<&Vec<u8>> {
    let kept = (0..fragments.len()).rev().filter(|index| lost >> index & 1 == 0);
    kept.map(|index| &fragments[index]).collect()
}

fn losses(total: u8, most: u8) -> impl Iterator<Item = u32> {
    (0..1_u32 << total).filter(move |lost| lost.count_ones() <= most.into())
}

fn cauchy() -> Codec {
    Codec::new("isa_l_rs_cauchy", 4, 2).unwrap()
}

#[test]
fn every_loss_up_to_the_parity_count_decodes_and_rebuilds() {
    for ec_type in EC_TYPES {
        for (data, parity) in [(2, 1), (4, 2), (8, 3), (10, 4)] {
            let codec = Codec::new(ec_type, data, parity).unwrap();
            let (segment, fragments) = encode(&codec, 1501);
            let mut decoder = codec.decoder();
            for lost in losses(data + parity, parity) {
                let left = survivors(&fragments, lost);
                assert!(decoder.decode(&left).unwrap() == segment, "{codec} without {lost:b}");
                assert_eq!(decoder.cross_check(&left), Ok(left.len() - usize::from(data)));
                for index in (0..data + parity).filter(|index| lost >> index & 1 == 1) {
                    let rebuilt = decoder.rebuild(index, &left).unwrap();
                    assert!(rebuilt == fragments[usize::from(index)], "{codec} without {lost:b}");
                }
            }
        }
    }
}

#[test]
fn one_decoder_serves_segments_of_every_size() {
    for ec_type in EC_TYPES {
        let codec = Codec::new(ec_type, 4, 2).unwrap();
        let mut decoder = codec.decoder();
        for size in 0..600 {
            let (segment, fragments) = encode(&codec, size);
            assert_eq!(decoder.decode(&fragments[2..]).unwrap(), segment);
        }
    }
}

#[test]
fn a_singular_choice_fails_clearly_unless_a_spare_can_stand_in() {
    let codec = Codec::new("isa_l_rs_vand", 10, 6).unwrap();
    let (segment, fragments) = encode(&codec, 1501);
    let mut decoder = codec.decoder();
    let mut saved_by_a_spare = 0;
    for lost in losses(15, 5).filter(|lost| lost.count_ones() == 5) {
        match decoder.decode(&survivors(&fragments[..15], lost)) {
            Ok(decoded) => assert!(decoded == segment),
            Err(DecodeError::Singular { .. }) => {
                assert!(decoder.decode(&survivors(&fragments, lost)).unwrap() == segment);
                saved_by_a_spare += 1;
            }
            Err(other) => panic!("{other}"),
        }
    }
    assert!(saved_by_a_spare > 0);
}

#[test]
fn one_spare_exposes_a_damaged_payload_in_any_fragment() {
    for ec_type in EC_TYPES {
        let codec = Codec::new(ec_type, 4, 2).unwrap();
        for damaged in 1..6 {
            let (_, mut fragments) = encode(&codec, 1501);
            fragments[damaged][200] ^= 4;
            let outcome = codec.decoder().cross_check(&fragments[1..]);
            assert_eq!(outcome, Err(DecodeError::Inconsistent { spare: 5 }));
        }
    }
}

#[test]
fn damage_to_any_checked_header_bit_is_caught_under_either_crc() {
    for legacy in [false, true] {
        let (_, fragments) = encode(&cauchy().with_legacy_crc(legacy), 100);
        assert_eq!(Header::parse(&fragments[3][..Header::SIZE]).unwrap().index(), 3);
        // Bytes 63 to 66 hold the library version, which the format leaves outside the CRC.
        for bit in (0..63 * 8).chain(67 * 8..71 * 8) {
            let mut fragment = fragments[3].clone();
            fragment[bit / 8] ^= 1 << (bit % 8);
            let in_magic = (59..63).contains(&(bit / 8));
            let expected =
                if in_magic { HeaderError::NotAFragment } else { HeaderError::HeaderCrc };
            assert_eq!(Header::parse(&fragment), Err(expected));
        }
    }
}

#[test]
fn a_fragment_that_does_not_belong_is_named() {
    let (_, fragments) = encode(&cauchy(), 1000);
    let other = |ec_type, data, parity, size, index: usize| {
        encode(&Codec::new(ec_type, data, parity).unwrap(), size).1.remove(index)
    };
    let position = 3;
    let damaged = |cause| DecodeError::Damaged { position, cause };
    let length = |actual| damaged(HeaderError::Length { declared: 330, actual });
    let cases = [
        (fragments[3][..79].to_vec(), damaged(HeaderError::Truncated(79))),
        (fragments[3][..329].to_vec(), length(329)),
        (fragments[3].repeat(2), length(660)),
        (vec![0; 330], damaged(HeaderError::NotAFragment)),
        (fragments[1].clone(), DecodeError::Duplicate { position, index: 1 }),
        (other("isa_l_rs_vand", 4, 2, 1000, 3), DecodeError::Foreign { position }),
        (other("isa_l_rs_cauchy", 5, 2, 1000, 3), DecodeError::Foreign { position }),
        (other("isa_l_rs_cauchy", 4, 3, 1000, 6), DecodeError::Foreign { position }),
        (other("isa_l_rs_cauchy", 4, 2, 999, 3), DecodeError::MixedSegments { position }),
    ];
    for (bad_fragment, error) in cases {
        let sources = [&fragments[..3], &[bad_fragment]].concat();
        assert_eq!(cauchy().decoder().decode(&sources), Err(error.clone()));
        assert_eq!(cauchy().decoder().rebuild(5, &sources), Err(error));
    }
}

#[test]
fn impossible_requests_are_errors() {
    let (_, fragments) = encode(&cauchy(), 1000);
    let mut decoder = cauchy().decoder();
    for found in 0..4 {
        let error = DecodeError::TooFew { found, needed: 4 };
        assert_eq!(decoder.decode(&fragments[..found]), Err(error));
    }
    assert_eq!(
        decoder.rebuild(6, &fragments),
        Err(DecodeError::NoSuchIndex { index: 6, count: 6 })
    );
    let unsupported = Codec::new("flat_xor_hd_3", 4, 2).unwrap_err();
    assert_eq!(unsupported, CodecError::UnsupportedType("flat_xor_hd_3".into()));
    for (data, parity) in [(0, 2), (4, 0), (200, 57), (255, 255)] {
        let error = Codec::new("isa_l_rs_cauchy", data, parity).unwrap_err();
        assert_eq!(error, CodecError::FragmentCounts { data, parity });
    }
}

#[test]
fn duplicated_nodes_repeat_the_fragment_indexes() {
    assert_eq!([0, 5, 6, 11, 600].map(|node| cauchy().fragment_index(node)), [0, 5, 0, 5, 0]);
}

const _: () = {
    const fn can_cross_threads<T: Send + Sync>() {}
    can_cross_threads::<Codec>();
    can_cross_threads::<Decoder>();
};
