//! Why a row is left for a later pass.

use spinetail_client::Error;
use spinetail_protocol::Status;
use spinetail_runtime::net::NetError;

#[derive(Debug, thiserror::Error)]
pub(super) enum SyncError {
    #[error("the destination can't be reached: {0}")]
    Unreachable(#[from] NetError),
    #[error("the destination has been out of reach in this pass")]
    GivenUp,
    #[error("the destination answered {0}{advice}", advice = advice(*.0))]
    Refused(Status),
    #[error("it can't be read here: {0}")]
    Source(#[from] Error),
    #[error("no server in reach has the version that is listed")]
    Stale,
    #[error("it is encrypted, and only a proxy has the keys")]
    Encrypted,
}

fn advice(status: Status) -> &'static str {
    match status.0 {
        401 | 403 | 404 => "; check that its container exists, and that the keys match",
        _ => "",
    }
}

impl SyncError {
    /// Whether the fault lies with the destination, so that other rows are likely to fail too.
    pub(super) fn is_of_destination(&self) -> bool {
        match self {
            Self::Unreachable(_) | Self::GivenUp => true,
            Self::Refused(status) => !matches!(status.0, 400 | 409 | 412 | 413 | 422),
            Self::Source(_) | Self::Stale | Self::Encrypted => false,
        }
    }
}
