//! What the parts of `spinetail inspect` share: the arguments, the rings and the output.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fmt::Display;

use serde::Serialize;
use spinetail_protocol::Headers;
use spinetail_ring::Rings;

use super::args::Args;
use crate::cli::common::terminal::output::Output;

pub(super) struct Context<'a> {
    pub args: &'a Args,
    pub rings: &'a Rings,
    pub output: Output,
    pub has_problem: Cell<bool>,
    pub has_printed: Cell<bool>,
}

impl Context<'_> {
    /// One thing that can't be read must not hide the rest.
    pub(super) fn report_problem(&self, problem: impl Display) {
        self.has_problem.set(true);
        print_error!("spinetail: {}", self.output.text(&problem.to_string()));
    }

    /// Prints `item` as a line of JSON, or else its `lines`.
    pub(super) fn print(
        &self,
        item: &impl Serialize,
        lines: impl FnOnce() -> Vec<String>,
    ) -> anyhow::Result<()> {
        self.has_printed.set(true);
        self.output.print(&if self.args.json {
            Output::json(item)? + "\n"
        } else {
            lines().iter().map(|line| self.output.text(line).into_owned() + "\n").collect()
        })
    }
}

pub(super) fn header_map(headers: &Headers) -> BTreeMap<String, String> {
    let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
    headers.iter().map(|(name, value)| (text(name), text(value))).collect()
}

pub(super) fn header_lines(headers: &BTreeMap<String, String>) -> impl Iterator<Item = String> {
    headers.iter().map(|(name, value)| format!("  {name}: {value}"))
}
