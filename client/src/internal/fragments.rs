//! Reading fragment archives from other devices: what a download and the reconstructor share.
//!
//! Both build the policy's [`Code`], ask for one version with [`fragment_preferences`], and pass
//! each fragment through [`check_fragment`]. They differ in whom they ask. A download asks as few
//! devices as it can, and replaces one that falls behind. The reconstructor asks every primary at
//! once, since it must also learn how many fragments exist.

use spinetail_ec::{Codec, CodecError, Header, Layout};
use spinetail_protocol::Timestamp;
use spinetail_ring::Coding;

/// An erasure-coded policy's codec and sizes.
#[derive(Clone)]
pub struct Code {
    pub codec: Codec,
    pub layout: Layout,
    pub parity_count: usize,
}

impl Code {
    /// Fails for an `ec_type` that we do not implement. `legacy_crc` affects only the fragments
    /// that the codec writes.
    pub fn new(coding: &Coding, legacy_crc: bool) -> Result<Self, CodecError> {
        let codec = Codec::new(&coding.ec_type, coding.data_fragments, coding.parity_fragments)?
            .with_legacy_crc(legacy_crc);
        let layout = Layout::new(&codec, coding.segment_bytes)?;
        Ok(Self { codec, layout, parity_count: coding.parity_fragments.into() })
    }
}

/// The value of `X-Backend-Fragment-Preferences` that asks for a fragment of `version`, durable or
/// not, whose index is not in `exclude`.
pub fn fragment_preferences(version: Timestamp, exclude: &[u8]) -> String {
    serde_json::json!([{"timestamp": version.to_string(), "exclude": exclude}]).to_string()
}

/// Checks that a fragment is intact, and that it belongs to the archive of `index`.
pub fn check_fragment(fragment: &[u8], index: u8) -> Result<(), String> {
    let header = Header::verify(fragment).map_err(|error| error.to_string())?;
    if header.index() != u32::from(index) {
        return Err("a fragment has another index than its archive".into());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fragment_must_be_intact_and_have_its_archives_index() {
        let codec = Codec::new("isa_l_rs_cauchy", 2, 1).unwrap();
        let mut fragment = codec.encode(&vec![7; 200].into()).unwrap()[1].to_vec();
        assert_eq!(check_fragment(&fragment, 1), Ok(()));
        assert!(check_fragment(&fragment, 2).unwrap_err().contains("another index"));
        fragment[5] ^= 1;
        assert!(check_fragment(&fragment, 1).is_err());
    }

    #[test]
    fn preferences_name_the_version_and_the_unwanted_indexes() {
        let sent = fragment_preferences(Timestamp::from_secs(5), &[0, 2]);
        let expected = serde_json::json!([{"timestamp": "0000000005.00000", "exclude": [0, 2]}]);
        assert_eq!(serde_json::from_str::<serde_json::Value>(&sent).unwrap(), expected);
    }
}
