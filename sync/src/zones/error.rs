//! The errors of pulling from a peer zone.

/// Why a name has to wait for the next pass.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ZoneError {
    #[error(transparent)]
    Cluster(#[from] spinetail_client::Error),
    #[error(transparent)]
    Replica(#[from] spinetail_client::internal::Failure),
    #[error("this zone has no storage policy named {0:?}; add one to swift.conf")]
    NoPolicy(String),
    #[error("{0}")]
    Waiting(&'static str),
}
