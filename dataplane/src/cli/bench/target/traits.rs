//! What every target provides, and the parameters of its requests.

use std::fmt::Display;

use anyhow::anyhow;
use async_trait::async_trait;

use crate::cli::bench::script::Task;

pub(super) const PAGE_ROWS: usize = 1000;

pub(super) const CONTENT_TYPE: &str = "application/octet-stream";

pub(crate) trait Target: Display + Sync {
    /// For use on the calling core. Each makes one request at a time.
    fn sessions(&self, count: usize) -> Vec<Box<dyn Session + '_>>;

    fn holds_only_rows(&self) -> bool {
        false
    }
}

#[async_trait(?Send)]
pub(crate) trait Session {
    /// Returns how many bytes of body went either way.
    async fn perform(&mut self, task: &Task) -> anyhow::Result<u64>;
}

pub(super) fn unsupported(task: &Task) -> anyhow::Error {
    anyhow!("this target takes no {}", task.operation().name())
}
