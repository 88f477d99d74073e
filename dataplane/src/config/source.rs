//! The text of one file or `conf.d` directory, and the warnings that reading it has raised.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::{fs, io};

use spinetail_protocol::ini::{Dialect, Ini, IniError, Setting};
use spinetail_ring::read_conf_file;

pub(super) const PATH_ADVICE: &str =
    "name an object-, container- or account-server.conf, or its conf.d";

pub(super) struct Source {
    pub path: PathBuf,
    pub ini: Ini,
    /// A set, since several daemons may read one line of `[DEFAULT]`.
    warnings: RefCell<BTreeSet<String>>,
}

impl Source {
    pub(super) fn read(path: &Path) -> Result<Self, IniError> {
        let absolute = std::path::absolute(path).map_err(|error| unreadable(path, &error))?;
        let here = if path.is_dir() { &absolute } else { absolute.parent().unwrap_or(&absolute) };
        let mut ini = Ini::new(Dialect::Server);
        ini.define("here", &here.to_string_lossy().replace('%', "%%"));
        ini.define("__file__", &absolute.to_string_lossy().replace('%', "%%"));
        for file in parts(path)? {
            ini.read(&file.to_string_lossy(), &read_conf_file(&file, PATH_ADVICE)?)?;
        }
        Ok(Self { path: path.into(), ini, warnings: RefCell::default() })
    }

    pub(super) fn has_section(&self, name: &str) -> bool {
        self.ini.section(name).is_some()
    }

    pub(super) fn warn(&self, setting: &Setting, text: impl Display) {
        self.warnings.borrow_mut().insert(setting.error(text).to_string());
    }

    pub(super) fn warnings(&self) -> BTreeSet<String> {
        self.warnings.borrow().clone()
    }
}

/// The file itself, or the files of a `conf.d` in the order that they override one another.
pub(super) fn parts(path: &Path) -> Result<Vec<PathBuf>, IniError> {
    if path.is_dir() {
        snippets(path).map_err(|error| unreadable(path, &error))
    } else {
        Ok(vec![path.into()])
    }
}

fn snippets(directory: &Path) -> io::Result<Vec<PathBuf>> {
    let mut names = Vec::new();
    for entry in fs::read_dir(directory)? {
        names.push(entry?.file_name());
    }
    names.retain(|name| name.as_encoded_bytes().ends_with(b".conf"));
    names.retain(|name| !name.as_encoded_bytes().starts_with(b"."));
    names.sort();
    Ok(names.iter().map(|name| directory.join(name)).filter(|path| !path.is_dir()).collect())
}

fn unreadable(path: &Path, error: &io::Error) -> IniError {
    IniError::new(path.display(), format_args!("{error}; {PATH_ADVICE}"))
}
