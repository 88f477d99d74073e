//! INI files, as Python's `configparser` reads them for Swift.
//!
//! Every value remembers where it came from, so that whoever rejects it can name the line.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub const DEFAULT_SECTION: &str = "DEFAULT";

/// Python's own limit on `%(name)s` references that lead to further references.
const MAX_REFERENCE_DEPTH: usize = 10;
/// References can multiply a value's length at every level.
const MAX_EXPANSION_STEPS: usize = 1 << 20;

/// Swift sets its parser up differently for different files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// `swift.conf`: keys fold to lower case, and a percent sign is always written `%%`.
    Cluster,
    /// As `Cluster`, but each byte is one character: how Swift reads the hash salts.
    Latin1,
    /// Server files: keys keep their case, since some hold account names, and a percent sign is
    /// plain text unless the value also holds a `%(name)s` reference.
    Server,
}

/// What is wrong with a configuration file, where, and how to mend it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct IniError {
    place: String,
    problem: String,
}

impl IniError {
    pub fn new(place: impl fmt::Display, problem: impl fmt::Display) -> Self {
        Self { place: place.to_string(), problem: problem.to_string() }
    }
}

/// One option and its value.
#[derive(Clone, Debug)]
pub struct Setting {
    pub key: String,
    pub value: String,
    section: Arc<str>,
    file: Arc<str>,
    line: usize,
    is_used: Arc<AtomicBool>,
}

impl Setting {
    /// Whether [`Section::get`] has given it out, or has expanded a reference to it.
    pub fn is_used(&self) -> bool {
        self.is_used.load(Relaxed)
    }

    pub fn error(&self, problem: impl fmt::Display) -> IniError {
        let (section, key) = (self.section.escape_debug(), self.key.escape_debug());
        IniError::new(format_args!("{}:{}: [{section}] {key}", self.file, self.line), problem)
    }

    /// Rejects the value. `expected` completes the sentence "set it to ...".
    pub fn invalid(&self, expected: impl fmt::Display) -> IniError {
        let hint = if self.value.contains('\n') {
            " (an indented line continues the one above it)"
        } else if self.value.split_whitespace().any(|word| word.starts_with(['#', ';'])) {
            " (a comment needs a line of its own)"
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
            "true" | "1" | "yes" | "on" | "t" | "y" => Ok(true),
            "false" | "0" | "no" | "off" | "f" | "n" | "none" | "" => Ok(false),
            _ => Err(self.invalid("true or false")),
        }
    }

    /// The items of a comma-separated value.
    pub fn list(&self) -> impl Iterator<Item = &str> {
        self.value.split(',').map(trim).filter(|item| !item.is_empty())
    }
}

#[derive(Debug)]
struct Block {
    /// Shared with its settings: a long name times many options would fill memory.
    name: Arc<str>,
    file: Arc<str>,
    line: usize,
    settings: Vec<Setting>,
}

impl Block {
    fn find(&self, key: &str) -> Option<&Setting> {
        self.settings.iter().rfind(|setting| setting.key.eq_ignore_ascii_case(key))
    }
}

/// The sections of one file, or of several read one over the other.
#[derive(Debug)]
pub struct Ini {
    dialect: Dialect,
    /// `[DEFAULT]` comes first, even if no file has it.
    blocks: Vec<Block>,
}

impl Ini {
    pub fn new(dialect: Dialect) -> Self {
        let defaults =
            Block { name: DEFAULT_SECTION.into(), file: "".into(), line: 0, settings: Vec::new() };
        Self { dialect, blocks: vec![defaults] }
    }

    /// Adds a file's options, which replace those of earlier files. `file` names it in errors.
    pub fn read(&mut self, file: &str, bytes: &[u8]) -> Result<(), IniError> {
        if bytes.contains(&0) {
            return Err(IniError::new(file, "this is UTF-16 or binary data; save it as UTF-8"));
        }
        let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
        let text = match self.dialect {
            Dialect::Latin1 => bytes.iter().copied().map(char::from).collect(),
            Dialect::Cluster | Dialect::Server => String::from_utf8_lossy(bytes),
        };
        let mut parser =
            Parser { dialect: self.dialect, file: file.into(), blocks: Vec::new(), open: None };
        for (line, number) in text.replace("\r\n", "\n").split(['\n', '\r']).zip(1..) {
            parser.line(line, number)?;
        }
        parser.blocks.into_iter().for_each(|block| self.merge(block));
        Ok(())
    }

    fn merge(&mut self, block: Block) {
        let Some(known) = self.blocks.iter_mut().find(|known| known.name == block.name) else {
            return self.blocks.push(block);
        };
        known.settings.retain(|old| block.settings.iter().all(|new| new.key != old.key));
        known.settings.extend(block.settings);
        (known.file, known.line) = (block.file, block.line);
    }

    /// Provides an option that files may refer to or replace, such as paste's `here`.
    pub fn define(&mut self, key: &str, value: &str) {
        let (key, value, section) = (key.into(), value.into(), DEFAULT_SECTION.into());
        let (file, is_used) = ("".into(), Arc::default());
        self.blocks[0].settings.push(Setting { key, value, section, file, line: 0, is_used });
    }

    pub fn defaults(&self) -> Section<'_> {
        Section { ini: self, block: &self.blocks[0] }
    }

    /// Every section but `[DEFAULT]`, in the order written.
    pub fn sections(&self) -> impl Iterator<Item = Section<'_>> {
        self.blocks[1..].iter().map(|block| Section { ini: self, block })
    }

    pub fn section(&self, name: &str) -> Option<Section<'_>> {
        self.sections().find(|section| section.name() == name)
    }
}

/// A section, together with what it inherits from `[DEFAULT]`.
#[derive(Clone, Copy)]
pub struct Section<'a> {
    ini: &'a Ini,
    block: &'a Block,
}

impl<'a> Section<'a> {
    pub fn name(self) -> &'a str {
        &self.block.name
    }

    pub fn error(self, problem: impl fmt::Display) -> IniError {
        let Block { file, line, name, .. } = self.block;
        IniError::new(format_args!("{file}:{line}: [{}]", name.escape_debug()), problem)
    }

    /// Inherited keys, then the section's own.
    pub fn keys(self) -> impl Iterator<Item = &'a str> {
        let inherited = self.ini.blocks[0].settings.iter();
        let inherited = inherited.filter(move |setting| self.block.find(&setting.key).is_none());
        inherited.chain(&self.block.settings).map(|setting| setting.key.as_str())
    }

    /// The options that files have in this very section, as they stand there.
    pub fn written(self) -> impl Iterator<Item = &'a Setting> {
        self.block.settings.iter().filter(|setting| setting.line > 0)
    }

    /// The option, whatever its case, with references expanded.
    pub fn get(self, key: &str) -> Result<Option<Setting>, IniError> {
        let Some(written) = self.find(key) else { return Ok(None) };
        let mut setting = written.clone();
        if self.ini.dialect != Dialect::Server || written.value.contains("%(") {
            setting.value.clear();
            self.expand(&written.value, 1, &mut setting.value, &mut 0)
                .map_err(|problem| written.error(problem))?;
        }
        if setting.value.contains(char::REPLACEMENT_CHARACTER) {
            return Err(written.error("the value is not UTF-8; save the file as UTF-8"));
        }
        Ok(Some(setting))
    }

    fn find(self, key: &str) -> Option<&'a Setting> {
        let found = self.block.find(key).or_else(|| self.ini.blocks[0].find(key));
        found.inspect(|setting| setting.is_used.store(true, Relaxed))
    }

    fn expand(
        self,
        mut text: &str,
        depth: usize,
        out: &mut String,
        steps: &mut usize,
    ) -> Result<(), String> {
        *steps += 1 + text.len();
        if depth > MAX_REFERENCE_DEPTH || *steps > MAX_EXPANSION_STEPS {
            return Err("its %(name)s references go round in a circle or too deep".into());
        }
        while let Some((plain, rest)) = text.split_once('%') {
            out.push_str(plain);
            if let Some(rest) = rest.strip_prefix('%') {
                out.push('%');
                text = rest;
                continue;
            }
            let reference = rest.strip_prefix('(').and_then(|rest| rest.split_once(')'));
            let reference = reference.and_then(|(key, rest)| Some((key, rest.strip_prefix('s')?)));
            let (key, rest) = reference.ok_or("it holds a lone percent sign; write it as %%")?;
            let missing = || format!("it refers to {key:?}, which is not set; set it in [DEFAULT]");
            self.expand(&self.find(key).ok_or_else(missing)?.value, depth + 1, out, steps)?;
            text = rest;
        }
        out.push_str(text);
        Ok(())
    }
}

/// Python's `str.isspace`.
fn is_space(character: char) -> bool {
    character.is_whitespace() || ('\x1c'..='\x1f').contains(&character)
}

fn trim(text: &str) -> &str {
    text.trim_matches(is_space)
}

struct Parser {
    dialect: Dialect,
    file: Arc<str>,
    blocks: Vec<Block>,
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
        let last = self.blocks.last_mut().and_then(|block| block.settings.last_mut());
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

    fn start_section(&mut self, name: &str, line: usize) -> Result<(), String> {
        let earlier = self.blocks.iter().find(|block| &*block.name == name);
        if let Some(Block { line, .. }) = earlier.filter(|_| name != DEFAULT_SECTION) {
            return Err(format!("[{}] is also on line {line}; merge the two", name.escape_debug()));
        }
        let file = self.file.clone();
        self.blocks.push(Block { name: name.into(), file, line, settings: Vec::new() });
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
        let (block, earlier) = self
            .blocks
            .split_last_mut()
            .ok_or("this option is in no section; put a header such as [DEFAULT] above it")?;
        let namesakes = earlier.iter().filter(|other| other.name == block.name);
        let mut siblings = namesakes.flat_map(|other| &other.settings).chain(&block.settings);
        if let Some(first) = siblings.find(|sibling| sibling.key == key) {
            let (section, key) = (block.name.escape_debug(), key.escape_debug());
            return Err(format!("[{section}] {key} is also on line {}; keep one", first.line));
        }
        let (section, file) = (block.name.clone(), self.file.clone());
        let (value, is_used) = (trim(value).into(), Arc::default());
        block.settings.push(Setting { key, value, section, file, line, is_used });
        self.open = Some(OpenValue { indent, blank_lines: 0 });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn value(dialect: Dialect, text: impl AsRef<[u8]>) -> Result<String, String> {
        let mut ini = Ini::new(dialect);
        ini.read("f.conf", text.as_ref()).map_err(|error| error.to_string())?;
        let setting = ini.section("s").unwrap().get("key").map_err(|error| error.to_string())?;
        Ok(setting.unwrap().value)
    }

    #[test]
    fn values_are_read_as_python_reads_them() {
        for (text, expected) in [
            ("[s]\nKEY: a=b # kept \n", "a=b # kept"),
            ("\u{feff}[s]\r\nkey = a\r\n  b\r\n\r\n", "a\nb"),
            ("[s]\rkey=a\rother=b", "a"),
            ("[s]\nkey =\n a,\n\n  # note\n\t[b]\nother = c", "\na,\n\n[b]"),
            ("[s] ; note\n  key = a\n  other = b", "a"),
            ("[DEFAULT]\nkey = a\n[s]\n[DEFAULT]\nother = b", "a"),
            ("[DEFAULT]\nkey = %(X)s%%\nx = 1\n[s]\nx = %(y)s2\ny = 3", "32%"),
        ] {
            assert_eq!(value(Dialect::Cluster, text).as_deref(), Ok(expected), "{text:?}");
        }
    }

    #[test]
    fn server_files_take_percent_signs_as_text() {
        assert_eq!(value(Dialect::Server, "[s]\nkey = 1% %%").unwrap(), "1% %%");
        assert_eq!(value(Dialect::Server, "[s]\nx = 1\nKey = %(x)s%%").unwrap(), "1%");
    }

    #[test]
    fn latin1_keeps_bytes_but_trims_its_own_spaces() {
        assert_eq!(value(Dialect::Latin1, b"[s]\nkey = \xff\xc3\xa0").unwrap(), "\u{ff}\u{c3}");
    }

    #[test]
    fn errors_name_the_line() {
        for (text, expected) in [
            (&b"key = a"[..], "f.conf:1: this option is in no section"),
            (b"[s]\n\nkey", "f.conf:3: expected `option = value`"),
            (b"[s]\n= a", "f.conf:2: expected `option = value`"),
            (b"[s]\nkey = a\nKEY = b", "f.conf:3: [s] key is also on line 2"),
            (b"[s]\n[t]\n[s]", "f.conf:3: [s] is also on line 1"),
            (b"[s]\nkey = 1%", "f.conf:2: [s] key: it holds a lone percent sign"),
            (b"[s]\nkey = %(x)s", "f.conf:2: [s] key: it refers to \"x\""),
            (b"[s]\nkey = %(key)s", "f.conf:2: [s] key: its %(name)s references go round"),
            (b"[s]\nkey = \xe9", "f.conf:2: [s] key: the value is not UTF-8"),
            (b"\xff\xfe[\0s\0]\0", "f.conf: this is UTF-16"),
        ] {
            let error = value(Dialect::Cluster, text).unwrap_err();
            assert!(error.starts_with(expected), "{error}");
        }
    }

    #[test]
    fn a_later_file_replaces_options_one_by_one() {
        let mut ini = Ini::new(Dialect::Server);
        ini.read("a", b"[s]\nkept = On\nreplaced = 1").unwrap();
        ini.read("b", b"[s]\nreplaced = 2_000").unwrap();
        let get = |key| ini.section("s").unwrap().get(key).unwrap().unwrap();
        assert_eq!((get("kept").flag(), get("replaced").parse("a number")), (Ok(true), Ok(2000)));
        assert_eq!(
            get("replaced").flag().unwrap_err().to_string(),
            "b:2: [s] replaced: \"2_000\" is not valid; set it to true or false"
        );
    }
}
