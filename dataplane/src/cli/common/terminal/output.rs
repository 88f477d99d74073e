//! Standard output. Names are escaped, so that they can't send commands to a terminal.

use std::borrow::Cow;
use std::io::{self, IsTerminal, Write};

use anyhow::anyhow;
use spinetail::telemetry::text::{is_printable, push_printable_json};

/// Whoever read our output wants no more of it, which is no failure.
#[derive(Debug, thiserror::Error)]
#[error("the output is closed")]
pub(crate) struct Closed;

pub(crate) fn write_error(target: &str, error: &io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::BrokenPipe => Closed.into(),
        _ => anyhow!("can't write to {target}: {error}"),
    }
}

pub(crate) struct Output {
    is_terminal: bool,
}

impl Output {
    pub(crate) fn new() -> Self {
        Self { is_terminal: io::stdout().is_terminal() }
    }

    pub(crate) fn print(&self, text: &str) -> anyhow::Result<()> {
        let mut stdout = io::stdout().lock();
        let written = stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush());
        written.map_err(|error| write_error("standard output", &error))
    }

    /// Escaped for a terminal, and unchanged for a program.
    pub(crate) fn text<'a>(&self, text: &'a str) -> Cow<'a, str> {
        let escape = |c: char| match c {
            '\\' => r"\\".into(),
            c if is_printable(c) => c.to_string(),
            c => c.escape_default().to_string(),
        };
        if self.is_terminal {
            text.chars().map(escape).collect::<String>().into()
        } else {
            text.into()
        }
    }

    /// JSON on one line. Control characters beyond ASCII's are escaped too, though JSON allows them.
    pub(crate) fn json(value: &impl serde::Serialize) -> anyhow::Result<String> {
        let mut json = String::new();
        serde_json::to_string(value)?.chars().for_each(|c| push_printable_json(&mut json, c));
        Ok(json)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NAME: &str = "é\x1b[2J\u{9b}\u{202e}\n\\";

    #[test]
    fn only_a_terminal_gets_escapes() {
        assert_eq!(Output { is_terminal: true }.text(NAME), r"é\u{1b}[2J\u{9b}\u{202e}\n\\");
        assert_eq!(Output { is_terminal: false }.text(NAME), NAME);
    }

    #[test]
    fn json_is_printable_and_loses_nothing() {
        let json = Output::json(&NAME).unwrap();
        assert!(json.chars().all(is_printable));
        assert_eq!(serde_json::from_str::<String>(&json).unwrap(), NAME);
    }
}
