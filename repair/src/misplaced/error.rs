//! Why a misplaced object has to wait for a later pass.

#[derive(Debug, thiserror::Error)]
pub(crate) enum ReconcileError {
    #[error(transparent)]
    Cluster(#[from] spinetail_client::Error),
    #[error(transparent)]
    Ring(#[from] spinetail_ring::RingError),
    #[error(transparent)]
    Index(#[from] spinetail_index::IndexError),
    #[error("{0}")]
    Waiting(&'static str),
}
