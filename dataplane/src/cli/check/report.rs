//! The text that `spinetail check` prints, and its count of problems.

use std::fmt::{Display, Write};

#[derive(Default)]
pub(super) struct Report {
    pub text: String,
    pub problems: usize,
}

impl Report {
    pub(super) fn heading(&mut self, text: impl Display) {
        let gap = if self.text.is_empty() { "" } else { "\n" };
        let _ = writeln!(self.text, "{gap}{text}");
    }

    pub(super) fn line(&mut self, label: &str, text: impl Display) {
        let _ = writeln!(self.text, "  {label:<8} {text}");
    }

    pub(super) fn ok(&mut self, text: impl Display) {
        self.line("ok", text);
    }

    /// The node would serve, but perhaps not as its operator means it to.
    pub(super) fn warn(&mut self, text: impl Display) {
        self.line("warning", text);
    }

    pub(super) fn problem(&mut self, text: impl Display) {
        self.problems += 1;
        self.line("PROBLEM", text);
    }

    pub(super) fn ok_or_problem(&mut self, outcome: Result<impl Display, impl Display>) {
        match outcome {
            Ok(text) => self.ok(text),
            Err(text) => self.problem(text),
        }
    }
}
