//! A coded policy's codec and sizes.

use spinetail_ec::{Codec, Layout};
use spinetail_ring::Coding;

use crate::Error;

#[derive(Clone)]
pub(super) struct Code {
    pub codec: Codec,
    pub layout: Layout,
}

impl Code {
    /// `None` for a replicated policy.
    pub(super) fn of(coding: Option<&Coding>) -> Result<Option<Self>, Error> {
        let Some(coding) = coding else { return Ok(None) };
        let codec = Codec::new(&coding.ec_type, coding.data_fragments, coding.parity_fragments)?;
        Ok(Some(Self { layout: Layout::new(&codec, coding.segment_bytes)?, codec }))
    }
}
