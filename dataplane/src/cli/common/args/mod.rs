//! Arguments that several commands take.

mod cluster;
mod conf_files;
mod device;
mod format;
pub(crate) mod name;
mod policy;

pub(crate) use cluster::{Cluster, ReadOptions};
pub(crate) use conf_files::ConfFiles;
pub(crate) use device::NodeDevice;
pub(crate) use format::Format;
pub(crate) use policy::find_policy;
