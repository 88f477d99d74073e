//! Arguments that several commands take.

mod cluster;
mod conf_files;
mod format;
pub(crate) mod name;

pub(crate) use cluster::{Cluster, Reading};
pub(crate) use conf_files::ConfFiles;
pub(crate) use format::Format;
