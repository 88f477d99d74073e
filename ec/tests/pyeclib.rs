//! Our fragments against digests of pyeclib's, which `fixtures/generate.py` wrote.

use bytes::Bytes;
use md5::{Digest, Md5};
use spinetail_ec::{Codec, Fragment, Kernel};

#[test]
fn fragments_equal_pyeclibs_with_every_kernel() {
    let source: Bytes = (0..=1_u32 << 16).flat_map(|n| Md5::digest(n.to_le_bytes())).collect();
    let cases: Vec<_> = include_str!("fixtures/pyeclib.txt").lines().skip(1).collect();
    assert!(cases.len() > 300);
    for case in cases {
        let fields: Vec<_> = case.split(' ').collect();
        let [ec_type, data, parity, crc, size, digest] = fields.try_into().unwrap();
        let codec = Codec::new(ec_type, data.parse().unwrap(), parity.parse().unwrap()).unwrap();
        let codec = codec.with_legacy_crc(crc == "legacy");
        let segment = source.slice(..size.parse::<usize>().unwrap());

        let encoded = codec.encode(&segment).unwrap();
        let mut md5 = Md5::new();
        encoded.iter().flat_map(Fragment::pieces).for_each(|piece| md5.update(piece));
        assert_eq!(format!("{:x}", md5.finalize()), digest, "{case}");

        let fragments: Vec<_> = encoded.iter().map(Fragment::to_vec).collect();
        assert_eq!(fragments[0].len(), codec.fragment_size(segment.len()), "{case}");
        for kernel in Kernel::available() {
            let codec = codec.clone().with_kernel(kernel);
            let again = codec.encode(&segment).unwrap();
            assert!(again.iter().zip(&fragments).all(|(a, b)| a.to_vec() == *b), "{case} {kernel}");
            let mut decoder = codec.decoder();
            assert!(decoder.decode(&fragments[1..]).unwrap() == segment, "{case} {kernel}");
            assert!(
                decoder.rebuild(0, &fragments[1..]).unwrap() == fragments[0],
                "{case} {kernel}"
            );
        }
    }
}
