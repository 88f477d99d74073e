//! What the targets that are one HTTP server have in common.

use std::fmt::Display;

use async_trait::async_trait;

use super::connection::{HttpServer, HttpSession};
use super::traits::{PAGE_ROWS, Session, Target};
use crate::cli::bench::script::Task;

/// Each of its sessions is an [`HttpSession`] with its [`HttpServer`].
pub(super) trait HttpTarget: Display + Sync {
    const HOLDS_ONLY_ROWS: bool = false;

    fn http_server(&self) -> &HttpServer;

    /// As [`Session::perform`].
    async fn perform(&self, session: &mut HttpSession<'_>, task: &Task) -> anyhow::Result<u64>;
}

impl<T: HttpTarget> Target for T {
    fn sessions(&self, count: usize) -> Vec<Box<dyn Session + '_>> {
        (0..count).map(|_| Box::new((self, self.http_server().session())) as _).collect()
    }

    fn holds_only_rows(&self) -> bool {
        T::HOLDS_ONLY_ROWS
    }
}

#[async_trait(?Send)]
impl<T: HttpTarget> Session for (&T, HttpSession<'_>) {
    async fn perform(&mut self, task: &Task) -> anyhow::Result<u64> {
        self.0.perform(&mut self.1, task).await
    }
}

/// The target for one page of the listing at `path`.
pub(super) fn page_after(path: &str, marker: &str) -> String {
    format!("{path}?format=json&limit={PAGE_ROWS}&marker={marker}")
}
