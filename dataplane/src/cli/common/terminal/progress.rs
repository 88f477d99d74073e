//! Progress bars.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// It shows only if standard error is a terminal, and is gone once it is dropped.
pub(crate) fn progress_bar(length: u64, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates are valid");
    ProgressBar::new(length).with_style(style).with_finish(ProgressFinish::AndClear)
}

/// The bar for one object's bytes.
pub(crate) fn transfer_bar(length: Option<u64>, is_wanted: bool) -> ProgressBar {
    match length {
        _ if !is_wanted => ProgressBar::hidden(),
        Some(length) => {
            progress_bar(length, "{wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}")
        }
        None => progress_bar(0, "{spinner} {bytes} {bytes_per_sec}"),
    }
}
