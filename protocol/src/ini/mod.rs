//! INI files, as Python's `configparser` reads them for Swift.
//!
//! Every value remembers where it came from, so that whoever rejects it can name the line.

mod parser;
mod setting;

use std::collections::{HashMap, HashSet};
use std::fmt;
use std::sync::Arc;

pub use setting::{IniError, Setting};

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

#[derive(Debug, Default)]
struct RawSection {
    /// Shared with its settings: a long name times many options would fill memory.
    name: Arc<str>,
    file: Arc<str>,
    line: usize,
    settings: Vec<Setting>,
    /// For each key as it is written, the position of the last setting that has it.
    positions: HashMap<String, usize>,
    /// As `positions`, with the keys in lower case.
    folded_positions: HashMap<String, usize>,
}

impl RawSection {
    fn find_exact(&self, key: &str) -> Option<&Setting> {
        self.positions.get(key).map(|&at| &self.settings[at])
    }

    /// Ignores case, but prefers an exact match, since that is the one that Swift reads.
    fn find(&self, key: &str) -> Option<&Setting> {
        self.find_exact(key).or_else(|| {
            self.folded_positions.get(&key.to_ascii_lowercase()).map(|&at| &self.settings[at])
        })
    }

    fn push(&mut self, setting: Setting) {
        self.positions.insert(setting.key.clone(), self.settings.len());
        self.folded_positions.insert(setting.key.to_ascii_lowercase(), self.settings.len());
        self.settings.push(setting);
    }

    /// This section, with the options of an `earlier` file that it does not replace.
    fn merged_over(self, earlier: Self) -> Self {
        let replaced: HashSet<_> = self.settings.iter().map(|new| new.key.clone()).collect();
        let kept = earlier.settings.into_iter().filter(|old| !replaced.contains(&old.key));
        let mut merged =
            Self { name: self.name, file: self.file, line: self.line, ..Self::default() };
        kept.chain(self.settings).for_each(|setting| merged.push(setting));
        merged
    }
}

/// The sections of one file, or of several read one over the other.
#[derive(Debug)]
pub struct Ini {
    dialect: Dialect,
    /// `[DEFAULT]` comes first, even if no file has it.
    raw_sections: Vec<RawSection>,
    /// The position of each section, by name.
    positions: HashMap<Arc<str>, usize>,
}

impl Ini {
    pub fn new(dialect: Dialect) -> Self {
        let mut ini = Self { dialect, raw_sections: Vec::new(), positions: HashMap::new() };
        ini.merge(RawSection { name: DEFAULT_SECTION.into(), ..RawSection::default() });
        ini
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
        parser::parse(self.dialect, file, &text)?
            .into_iter()
            .for_each(|raw_section| self.merge(raw_section));
        Ok(())
    }

    fn merge(&mut self, raw_section: RawSection) {
        let at = *self.positions.entry(raw_section.name.clone()).or_insert(self.raw_sections.len());
        match self.raw_sections.get_mut(at) {
            Some(known) => *known = raw_section.merged_over(std::mem::take(known)),
            None => self.raw_sections.push(raw_section),
        }
    }

    /// Provides an option that files may refer to or replace, such as paste's `here`.
    pub fn define(&mut self, key: &str, value: &str) {
        let defaults = &mut self.raw_sections[0];
        defaults.push(Setting::new(key.into(), value, defaults, 0));
    }

    pub fn defaults(&self) -> Section<'_> {
        Section { ini: self, raw_section: &self.raw_sections[0] }
    }

    /// Every section but `[DEFAULT]`, in the order written.
    pub fn sections(&self) -> impl Iterator<Item = Section<'_>> {
        self.raw_sections[1..].iter().map(|raw_section| Section { ini: self, raw_section })
    }

    pub fn section(&self, name: &str) -> Option<Section<'_>> {
        self.sections().find(|section| section.name() == name)
    }
}

/// A section, together with what it inherits from `[DEFAULT]`.
#[derive(Clone, Copy)]
pub struct Section<'a> {
    ini: &'a Ini,
    raw_section: &'a RawSection,
}

impl<'a> Section<'a> {
    pub fn name(self) -> &'a str {
        &self.raw_section.name
    }

    pub fn error(self, problem: impl fmt::Display) -> IniError {
        let RawSection { file, line, name, .. } = self.raw_section;
        IniError::new(format_args!("{file}:{line}: [{}]", name.escape_debug()), problem)
    }

    /// Inherited keys, then the section's own.
    pub fn keys(self) -> impl Iterator<Item = &'a str> {
        let inherited = self.ini.raw_sections[0].settings.iter();
        let inherited =
            inherited.filter(move |setting| self.raw_section.find_exact(&setting.key).is_none());
        inherited.chain(&self.raw_section.settings).map(|setting| setting.key.as_str())
    }

    /// The options that files set in this section itself, with references not expanded.
    pub fn written(self) -> impl Iterator<Item = &'a Setting> {
        self.raw_section.settings.iter().filter(|setting| setting.line > 0)
    }

    /// The option, whatever its case, with references expanded.
    pub fn get(self, key: &str) -> Result<Option<Setting>, IniError> {
        self.find(key).map(|written| self.expanded(written)).transpose()
    }

    /// As [`Self::get`], for a key whose case counts, such as one that holds an account's name.
    pub fn get_exact(self, key: &str) -> Result<Option<Setting>, IniError> {
        let found =
            self.raw_section.find_exact(key).or_else(|| self.ini.raw_sections[0].find_exact(key));
        let found = found.inspect(|setting| setting.mark_used());
        found.map(|written| self.expanded(written)).transpose()
    }

    fn expanded(self, written: &Setting) -> Result<Setting, IniError> {
        let mut setting = written.clone();
        if self.ini.dialect != Dialect::Server || written.value.contains("%(") {
            setting.value.clear();
            self.expand(&written.value, 1, &mut setting.value, &mut 0)
                .map_err(|problem| written.error(problem))?;
        }
        if setting.value.contains(char::REPLACEMENT_CHARACTER) {
            return Err(written.error("the value is not UTF-8; save the file as UTF-8"));
        }
        Ok(setting)
    }

    fn find(self, key: &str) -> Option<&'a Setting> {
        let found = self.raw_section.find(key).or_else(|| self.ini.raw_sections[0].find(key));
        found.inspect(|setting| setting.mark_used())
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
    fn the_spelling_that_swift_reads_beats_capitals() {
        assert_eq!(value(Dialect::Server, "[s]\nkey = 1\nKEY = 2").unwrap(), "1");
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
            (b"[DEFAULT]\nk = a\n[s]\n[DEFAULT]\nk = b", "f.conf:5: [DEFAULT] k is also on line 2"),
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

    /// In quadratic time this would take many minutes.
    #[test]
    fn a_file_with_very_many_options_and_sections_is_read() {
        let text: String =
            (0..50_000).map(|n| format!("[DEFAULT]\nk{n} = {n}\n[s{n}]\n")).collect();
        let mut ini = Ini::new(Dialect::Cluster);
        ["a", "b"].into_iter().for_each(|file| ini.read(file, text.as_bytes()).unwrap());
        let section = ini.section("s7").unwrap();
        assert_eq!((ini.sections().count(), section.keys().count()), (50_000, 50_000));
        assert_eq!(section.get("K49999").unwrap().unwrap().value, "49999");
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
