//! Building the files that the next process finds.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use super::{Disk, Entries, Id, ROOT, SCRATCH, Synced, join, read_xattrs, write_xattr};
use crate::{random, record};

/// One copy of a disk's tree.
#[derive(Default)]
struct TreeCopy {
    /// After a power cut: one inode in so many has lost its unsynced names and xattrs.
    loss_odds: Option<u64>,
    /// All of an inode's names are kept or lost together, so that a rename stays atomic.
    is_current: BTreeMap<Id, bool>,
    copied: BTreeMap<Id, PathBuf>,
}

impl TreeCopy {
    fn is_current(&mut self, id: Id) -> bool {
        let odds = self.loss_odds.unwrap_or(0);
        *self.is_current.entry(id).or_insert_with(|| !random::one_in(odds))
    }

    fn surviving_entries(&mut self, synced: &Entries, current: &Entries) -> Entries {
        let mut entries = synced.clone();
        entries.retain(|name, id| current.contains_key(name) || !self.is_current(*id));
        let kept = current.iter().filter(|(_, id)| self.is_current(**id));
        entries.extend(kept.map(|(name, id)| (name.clone(), *id)));
        if entries != *current {
            record::count("directories that lost changes");
        }
        entries
    }
}

impl Disk {
    /// Goes on in a copy of the files. What is unsynced stays so.
    pub(crate) fn move_to(&mut self, mount_point: &Path) {
        self.copy(ROOT, mount_point, &mut TreeCopy::default()).expect(SCRATCH);
    }

    /// Goes on with what the disk itself may hold at this moment.
    pub(crate) fn lose_power(&mut self, mount_point: &Path) {
        let mut copy =
            TreeCopy { loss_odds: Some(*random::pick(&[1, 2, 5])), ..TreeCopy::default() };
        self.copy(ROOT, mount_point, &mut copy).expect(SCRATCH);
    }

    fn copy(&mut self, id: Id, path: &Path, copy: &mut TreeCopy) -> io::Result<()> {
        let is_directory = matches!(self.inodes[id].synced, Synced::Directory(_));
        let handle = match copy.copied.get(&id) {
            // Moved, and only its new parent was synced. A file system's repair keeps one name.
            Some(_) if is_directory => return Ok(()),
            Some(first) => return fs::hard_link(first, path),
            None if is_directory => self.copy_directory(id, path, copy)?,
            None => self.copy_file(id, path, copy)?,
        };
        copy.copied.insert(id, path.into());
        self.by_number.insert(rustix::fs::fstat(&handle)?.st_ino, id);
        let old = std::mem::replace(&mut self.inodes[id].handle, handle);
        self.by_number.remove(&rustix::fs::fstat(old)?.st_ino);
        Ok(())
    }

    fn copy_directory(&mut self, id: Id, path: &Path, copy: &mut TreeCopy) -> io::Result<File> {
        let mut entries = self.list(id);
        if let (Some(_), Synced::Directory(synced)) = (copy.loss_odds, &mut self.inodes[id].synced)
        {
            entries = copy.surviving_entries(synced, &entries);
            synced.clone_from(&entries);
        }
        fs::create_dir_all(path)?;
        entries.iter().try_for_each(|(name, id)| self.copy(*id, &join(path, name), copy))?;
        File::open(path)
    }

    fn copy_file(&mut self, id: Id, path: &Path, copy: &mut TreeCopy) -> io::Result<File> {
        let inode = &mut self.inodes[id];
        inode.notice_length();
        let Synced::File(content, synced_xattrs) = &mut inode.synced else { unreachable!() };
        let mut xattrs = read_xattrs(&inode.handle);
        if let Some(odds) = copy.loss_odds {
            content.lose_power();
            if xattrs != *synced_xattrs && random::one_in(odds) {
                xattrs.clone_from(synced_xattrs);
            }
            synced_xattrs.clone_from(&xattrs);
        }
        let file = File::create_new(path)?;
        content.copy_to(&file)?;
        xattrs.iter().for_each(|(name, value)| write_xattr(&file, name, value));
        Ok(file)
    }
}
