//! Parses one file's lines into its sections.

use std::collections::HashMap;
use std::sync::Arc;

use super::{DEFAULT_SECTION, Dialect, IniError, RawSection, Setting};

/// Returns the sections in the order written. No two have the same name.
pub(super) fn parse(dialect: Dialect, file: &str, text: &str) -> Result<Vec<RawSection>, IniError> {
    let mut parser = Parser {
        dialect,
        file: file.into(),
        raw_sections: Vec::new(),
        positions: HashMap::new(),
        key_lines: HashMap::new(),
        current: 0,
        open: None,
    };
    for (line, number) in text.replace("\r\n", "\n").split(['\n', '\r']).zip(1..) {
        parser.line(line, number)?;
    }
    Ok(parser.raw_sections)
}

/// Python's `str.isspace`.
fn is_space(character: char) -> bool {
    character.is_whitespace() || ('\x1c'..='\x1f').contains(&character)
}

pub(super) fn trim(text: &str) -> &str {
    text.trim_matches(is_space)
}

struct Parser {
    dialect: Dialect,
    file: Arc<str>,
    raw_sections: Vec<RawSection>,
    /// The position of each section, by name.
    positions: HashMap<Arc<str>, usize>,
    /// The line of each option, by its section's position and its key as it is stored.
    key_lines: HashMap<(usize, String), usize>,
    /// The position of the section that options go to.
    current: usize,
    /// The last option, while a further line may continue it.
    open: Option<OpenValue>,
}

struct OpenValue {
    indent: usize,
    blank_lines: usize,
}

impl Parser {
    fn line(&mut self, line: &str, number: usize) -> Result<(), IniError> {
        let text = trim(line);
        let indent = line.chars().take_while(|&character| is_space(character)).count();
        if text.starts_with(['#', ';']) || self.continue_value(text, indent) || text.is_empty() {
            return Ok(());
        }
        let header = text.strip_prefix('[').and_then(|rest| rest.rsplit_once(']'));
        let outcome = match header {
            Some((name, _)) if !name.is_empty() => self.start_section(name, number),
            _ => self.start_option(text, indent, number),
        };
        outcome.map_err(|problem| IniError::new(format_args!("{}:{number}", self.file), problem))
    }

    fn continue_value(&mut self, text: &str, indent: usize) -> bool {
        let last = self
            .raw_sections
            .get_mut(self.current)
            .and_then(|raw_section| raw_section.settings.last_mut());
        let Some((open, setting)) = self.open.as_mut().zip(last) else { return false };
        if text.is_empty() {
            open.blank_lines += 1;
        } else if indent > open.indent {
            setting.value.push_str(&"\n".repeat(1 + std::mem::take(&mut open.blank_lines)));
            setting.value.push_str(text);
            return true;
        }
        false
    }

    /// Only `[DEFAULT]` may occur more than once.
    fn start_section(&mut self, name: &str, line: usize) -> Result<(), String> {
        let name: Arc<str> = name.into();
        self.current = *self.positions.entry(name.clone()).or_insert(self.raw_sections.len());
        match self.raw_sections.get_mut(self.current) {
            None => self.raw_sections.push(RawSection {
                name,
                file: self.file.clone(),
                line,
                ..RawSection::default()
            }),
            Some(defaults) if &*name == DEFAULT_SECTION => defaults.line = line,
            Some(RawSection { line, .. }) => {
                return Err(format!(
                    "[{}] is also on line {line}; merge the two",
                    name.escape_debug()
                ));
            }
        }
        self.open = None;
        Ok(())
    }

    fn start_option(&mut self, text: &str, indent: usize, line: usize) -> Result<(), String> {
        // The line isn't quoted in errors: it may hold a secret.
        let (key, value) = text
            .split_once(['=', ':'])
            .filter(|(key, _)| !key.is_empty())
            .ok_or("expected `option = value` or `[section]`; start a comment with #")?;
        let key = match self.dialect {
            Dialect::Server => trim(key).to_owned(),
            Dialect::Cluster | Dialect::Latin1 => trim(key).to_lowercase(),
        };
        let raw_section = self
            .raw_sections
            .get_mut(self.current)
            .ok_or("this option is in no section; put a header such as [DEFAULT] above it")?;
        if let Some(first) = self.key_lines.insert((self.current, key.clone()), line) {
            let section = raw_section.name.escape_debug();
            let key = key.escape_debug();
            return Err(format!("[{section}] {key} is also on line {first}; keep one"));
        }
        raw_section.push(Setting::new(key, trim(value), raw_section, line));
        self.open = Some(OpenValue { indent, blank_lines: 0 });
        Ok(())
    }
}
