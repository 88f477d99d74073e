//! The choice between a table and JSON.

use serde::Serialize;

use crate::cli::common::terminal::output::Output;
use crate::cli::common::terminal::table::Table;

#[derive(clap::Args)]
pub(crate) struct Format {
    /// Print a JSON array
    #[arg(long)]
    pub json: bool,
}

impl Format {
    /// `empty` is what people read if there are no `items`.
    pub(crate) fn print<T: Serialize>(
        &self,
        items: &[T],
        mut table: Table,
        cells: impl Fn(&T) -> Vec<String>,
        empty: &str,
    ) -> anyhow::Result<()> {
        items.iter().for_each(|item| table.push(cells(item)));
        let text = match items {
            _ if self.json => Output::json(&items)?,
            [] => empty.into(),
            _ => table.render().trim().into(),
        };
        Output::new().print(&(text + "\n"))
    }
}
