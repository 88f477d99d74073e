//! Ranges as a table, or in Swift's JSON.

use spinetail_protocol::shard::ShardRange;

use crate::cli::common::terminal::output::Output;
use crate::cli::common::terminal::table::{NONE, Table, bytes, number};

pub(super) fn range_table<'a>(ranges: impl IntoIterator<Item = &'a ShardRange>) -> String {
    let mut table = Table::new(&["CONTAINER", "AFTER", "UP TO", "STATE"], &["OBJECTS", "BYTES"]);
    let bound = |bound: &str| if bound.is_empty() { NONE.into() } else { format!("\"{bound}\"") };
    for range in ranges {
        let deleted = if range.is_deleted { ", deleted" } else { "" };
        table.push([
            range.name.clone(),
            bound(&range.bounds.lower),
            bound(&range.bounds.upper),
            format!("{}{deleted}", range.state),
            number(range.object_count),
            bytes(range.bytes_used),
        ]);
    }
    table.render()
}

/// With `json`, the `summary` goes to standard error.
pub(super) fn print_ranges(ranges: &[ShardRange], summary: &str, json: bool) -> anyhow::Result<()> {
    if json {
        print_error!("{summary}");
        return Output::new().print(&(Output::json(&ranges)? + "\n"));
    }
    Output::new().print(&format!("{summary}\n{}", range_table(ranges)))
}
