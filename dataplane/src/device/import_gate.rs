//! Keeps a device's listings out of service while they would hide databases of Swift's.

use std::path::Path;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use spinetail_index::{Fault, Index, IndexError};
use spinetail_migrate::{DatabaseError, Databases};
use spinetail_protocol::constraints::Tier;
use spinetail_runtime::clock;

/// A check takes a `stat` of every database, so its result is cached for a while.
#[derive(Default)]
pub(crate) struct ImportGate(Mutex<Option<(Instant, Result<(), IndexError>)>>);

impl ImportGate {
    /// This blocks.
    pub(crate) fn check(&self, device: &Path, tier: Tier) -> Result<(), IndexError> {
        let mut cached = self.0.lock();
        let started = clock::instant();
        if let Some((_, outcome)) = cached.as_ref().filter(|(until, _)| *until > started) {
            return outcome.clone();
        }
        let outcome = Databases::new(device, tier).check_imported().map_err(|error| {
            let fault = match error {
                DatabaseError::Io(path, error) => {
                    Fault::Failed(format!("can't read {path:?}: {error}"))
                }
                error => Fault::Incomplete(error.to_string()),
            };
            IndexError { path: Index::directory(device, tier).into(), fault }
        });
        let pause = (10 * (clock::instant() - started)).max(Duration::from_millis(500));
        *cached = Some((clock::instant() + pause, outcome.clone()));
        outcome
    }
}
