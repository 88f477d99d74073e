//! File I/O on one device that both engines share: syncs, free space, temporary files, direct I/O
//! and quarantine. Nothing here knows how an engine lays out its objects.

pub(crate) mod active_writes;
pub(crate) mod ballast;
pub(crate) mod block_sums;
pub(crate) mod cold_read;
pub(crate) mod damage_guard;
pub(crate) mod direct_io;
pub(crate) mod dirs;
pub(crate) mod files;
pub(crate) mod io;
pub(crate) mod lmdb;
pub(crate) mod mount;
pub(crate) mod obstruction;
pub(crate) mod quarantine;
pub(crate) mod recent_objects;
pub(crate) mod spool;
pub(crate) mod stale_files;
pub(crate) mod sync_batch;
pub(crate) mod temp_file;
pub(crate) mod unsynced;
pub(crate) mod worker_task;
pub(crate) mod write_queue;
