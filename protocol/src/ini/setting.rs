//! One option's value, and errors that name its file and line.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::RawSection;
use super::parser::trim;
use crate::header;

/// What is wrong with a configuration file, where, and how to fix it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{location}: {problem}")]
pub struct IniError {
    location: String,
    problem: String,
}

impl IniError {
    pub fn new(location: impl fmt::Display, problem: impl fmt::Display) -> Self {
        Self { location: location.to_string(), problem: problem.to_string() }
    }
}

/// One option and its value.
#[derive(Clone, Debug)]
pub struct Setting {
    pub key: String,
    pub value: String,
    section: Arc<str>,
    file: Arc<str>,
    /// Zero for an option that was defined by the program, not in a file.
    pub(super) line: usize,
    is_used: Arc<AtomicBool>,
}

impl Setting {
    pub(super) fn new(key: String, value: &str, raw_section: &RawSection, line: usize) -> Self {
        let section = raw_section.name.clone();
        let file = raw_section.file.clone();
        Self { key, value: value.into(), section, file, line, is_used: Arc::default() }
    }

    pub(super) fn mark_used(&self) {
        self.is_used.store(true, Relaxed);
    }

    /// Whether [`super::Section::get`] has given it out, or has expanded a reference to it.
    pub fn is_used(&self) -> bool {
        self.is_used.load(Relaxed)
    }

    pub fn error(&self, problem: impl fmt::Display) -> IniError {
        let section = self.section.escape_debug();
        let key = self.key.escape_debug();
        IniError::new(format_args!("{}:{}: [{section}] {key}", self.file, self.line), problem)
    }

    /// Rejects the value. `expected` completes the sentence "set it to ...".
    pub fn invalid(&self, expected: impl fmt::Display) -> IniError {
        let hint = if self.value.contains('\n') {
            " (an indented line continues the one above it)"
        } else if self.value.split_whitespace().any(|word| word.starts_with(['#', ';'])) {
            " (a comment needs a line of its own)"
        } else if self.value.starts_with(['"', '\'']) || self.value.ends_with(['"', '\'']) {
            " (quotes are part of a value)"
        } else {
            ""
        };
        self.error(format_args!("{:?} is not valid; set it to {expected}{hint}", self.value))
    }

    pub fn parse<T: FromStr>(&self, expected: &str) -> Result<T, IniError> {
        // Python's numbers may hold underscores.
        let parsed = self.value.parse().or_else(|_| self.value.replace('_', "").parse());
        parsed.map_err(|_| self.invalid(expected))
    }

    /// Swift takes every word that it doesn't know for "false", which turns a slip such as
    /// `mount_check = ture` into data on the root disk. We refuse such words.
    pub fn flag(&self) -> Result<bool, IniError> {
        match self.value.to_ascii_lowercase().as_str() {
            word if header::is_true(word) => Ok(true),
            "false" | "0" | "no" | "off" | "f" | "n" | "none" | "" => Ok(false),
            _ => Err(self.invalid("true or false")),
        }
    }

    /// The items of a comma-separated value.
    pub fn list(&self) -> impl Iterator<Item = &str> {
        self.value.split(',').map(trim).filter(|item| !item.is_empty())
    }
}
