//! A disk: real files in a scratch directory, and a shadow of what has been synced.
//!
//! The files are the page cache, which the program reads as it pleases. The shadow promises only
//! what POSIX does: a file's bytes once that file is synced, and a name once its directory is.

mod content;
mod crash;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::ffi::{CString, OsStr};
use std::fs::{self, File};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use rustix::fs::{FileType, Mode, OFlags, RawDir, SeekFrom, XattrFlags};
use rustix::io::Errno;

use self::content::Content;
use crate::{random, record};

const SCRATCH: &str = "the scratch directory is usable";

/// An index into [`Disk::inodes`]. Unlike the kernel's numbers, these are the same in every run.
type Id = usize;
const ROOT: Id = 0;

type Entries = BTreeMap<CString, Id>;
type Xattrs = BTreeMap<Vec<u8>, Vec<u8>>;

#[derive(Clone, Copy)]
pub(crate) enum Sync<'a> {
    Data(BorrowedFd<'a>),
    All(BorrowedFd<'a>),
    Everything,
}

struct Inode {
    /// Keeps the kernel from reusing the number, and a removed file readable.
    handle: File,
    synced: Synced,
}

enum Synced {
    Directory(Entries),
    File(Content, Xattrs),
}

#[derive(Default)]
pub(crate) struct Disk {
    inodes: Vec<Inode>,
    by_number: BTreeMap<u64, Id>,
}

impl Disk {
    pub(crate) fn new(mount_point: &Path) -> Self {
        fs::create_dir_all(mount_point).expect(SCRATCH);
        let mut disk = Self::default();
        disk.adopt(File::open(mount_point).expect(SCRATCH));
        disk
    }

    fn adopt(&mut self, handle: File) -> Id {
        let stat = rustix::fs::fstat(&handle).expect(SCRATCH);
        let synced = match FileType::from_raw_mode(stat.st_mode) {
            FileType::Directory => Synced::Directory(Entries::new()),
            _ => Synced::File(Content::default(), Xattrs::new()),
        };
        self.by_number.insert(stat.st_ino, self.inodes.len());
        self.inodes.push(Inode { handle, synced });
        self.inodes.len() - 1
    }

    /// Also returns the file's length.
    fn identify(&mut self, file: BorrowedFd) -> (Id, u64) {
        let stat = rustix::fs::fstat(file).expect(SCRATCH);
        // A duplicate of the descriptor would share its locks.
        let reopen = || File::open(format!("/proc/self/fd/{}", file.as_raw_fd())).expect(SCRATCH);
        let known = self.by_number.get(&stat.st_ino).copied();
        (known.unwrap_or_else(|| self.adopt(reopen())), stat.st_size as u64)
    }

    /// Finds open files without a name. One that only got xattrs has passed no intercepted call.
    fn adopt_unnamed_files(&mut self) {
        let descriptors = Path::new("/proc/self/fd");
        let root = descriptors.join(self.inodes[ROOT].handle.as_raw_fd().to_string());
        let root = fs::read_link(root).expect(SCRATCH);
        let is_unknown = |path: &PathBuf| {
            fs::metadata(path)
                .is_ok_and(|it| it.nlink() == 0 && !self.by_number.contains_key(&it.ino()))
                && fs::read_link(path).is_ok_and(|target| target.starts_with(&root))
        };
        let open = fs::read_dir(descriptors).expect(SCRATCH).flatten().map(|entry| entry.path());
        for path in open.filter(is_unknown).collect::<Vec<_>>() {
            self.identify(File::open(path).expect(SCRATCH).as_fd());
        }
    }

    /// What the directory shows now.
    fn list(&mut self, directory: Id) -> Entries {
        let found = self.inodes[directory].read_entries().into_iter();
        let identify = |(name, number): (CString, u64)| {
            let known = self.by_number.get(&number).copied();
            let id = known.unwrap_or_else(|| {
                let parent = &self.inodes[directory].handle;
                let handle = rustix::fs::openat(parent, &name, OFlags::RDONLY, Mode::empty());
                self.adopt(handle.expect(SCRATCH).into())
            });
            (name, id)
        };
        found.map(identify).collect()
    }

    /// `take_space` tells how much of the file's growth there is room for.
    pub(crate) fn write(
        &mut self,
        file: BorrowedFd,
        offset: Option<u64>,
        bytes: &[u8],
        take_space: impl FnOnce(u64) -> u64,
    ) -> Result<usize, Errno> {
        let (id, length) = self.identify(file);
        let flags = rustix::fs::fcntl_getfl(file)?;
        let start = match offset {
            _ if flags.contains(OFlags::APPEND) => length,
            Some(offset) => offset,
            None => rustix::fs::tell(file)?,
        };
        let growth = (start + bytes.len() as u64).saturating_sub(length.max(start));
        let bytes = &bytes[..bytes.len() - (growth - take_space(growth)) as usize];
        if bytes.is_empty() {
            return Err(Errno::NOSPC);
        }
        let count = write_through(file, offset, bytes)?;
        record::add_to_trace([id as u64, start, count as u64].map(u64::to_le_bytes).as_flattened());
        if let Synced::File(content, _) = &mut self.inodes[id].synced {
            content.notice_length(length);
            // LMDB writes its commits through such a descriptor.
            let is_synced = flags.bits() & libc::O_DSYNC as u32 != 0;
            content.write(start, &bytes[..count], is_synced);
        }
        Ok(count)
    }

    pub(crate) fn sync(&mut self, what: Sync) {
        match what {
            Sync::Data(file) | Sync::All(file) => {
                let id = self.identify(file).0;
                self.sync_inode(id, matches!(what, Sync::All(_)));
            }
            Sync::Everything => {
                self.adopt_unnamed_files();
                // Listing a directory may add inodes.
                let mut id = ROOT;
                while id < self.inodes.len() {
                    self.sync_inode(id, true);
                    id += 1;
                }
            }
        }
    }

    fn sync_inode(&mut self, id: Id, with_xattrs: bool) {
        let inode = &mut self.inodes[id];
        inode.notice_length();
        match &mut inode.synced {
            Synced::Directory(_) => self.inodes[id].synced = Synced::Directory(self.list(id)),
            Synced::File(content, xattrs) => {
                content.sync();
                if with_xattrs {
                    *xattrs = read_xattrs(&inode.handle);
                }
            }
        }
    }

    /// As in Linux, the pages that were not written stay in the cache, and pass for clean.
    pub(crate) fn fail_sync(&mut self, what: Sync) {
        let ids = match what {
            Sync::Data(file) | Sync::All(file) => vec![self.identify(file).0],
            Sync::Everything => (0..self.inodes.len()).collect(),
        };
        for id in ids {
            self.inodes[id].notice_length();
            if let Synced::File(content, _) = &mut self.inodes[id].synced {
                content.tear();
            }
        }
    }

    /// False if there is nothing to damage.
    pub(crate) fn flip_bit(&mut self, root: &Path, is_eligible: &dyn Fn(&Path) -> bool) -> bool {
        let mut files = self.files_under(ROOT, root);
        files.retain(|(path, _)| is_eligible(path));
        if files.is_empty() {
            return false;
        }
        let (path, id) = random::pick(&files);
        let Synced::File(content, xattrs) = &mut self.inodes[*id].synced else { return false };
        let file = File::options().read(true).write(true).open(path).expect(SCRATCH);
        let skipped = random::index(2 * xattrs.len() + 1);
        match xattrs.iter_mut().nth(skipped).filter(|(_, value)| !value.is_empty()) {
            Some((name, value)) => {
                let at = random::index(value.len());
                value[at] ^= 1 << random::below(8);
                write_xattr(&file, name, value);
                true
            }
            None => content.flip_bit(&file).expect(SCRATCH),
        }
    }

    /// False if the file at `path` has no synced copy of `text`.
    pub(crate) fn flip_bits_near(&mut self, path: &Path, text: &[u8]) -> bool {
        let Ok(file) = File::options().read(true).write(true).open(path) else { return false };
        let id = self.identify(file.as_fd()).0;
        let Synced::File(content, _) = &mut self.inodes[id].synced else { return false };
        content.flip_bits_near(&file, text).expect(SCRATCH)
    }

    fn files_under(&mut self, id: Id, path: &Path) -> Vec<(PathBuf, Id)> {
        if let Synced::File(..) = self.inodes[id].synced {
            return vec![(path.into(), id)];
        }
        let entries = self.list(id).into_iter();
        entries.flat_map(|(name, id)| self.files_under(id, &join(path, &name))).collect()
    }
}

impl Inode {
    fn notice_length(&mut self) {
        if let Synced::File(content, _) = &mut self.synced {
            content.notice_length(rustix::fs::fstat(&self.handle).expect(SCRATCH).st_size as u64);
        }
    }

    /// Names, with the kernel's inode numbers. A directory that was removed has none.
    fn read_entries(&self) -> BTreeMap<CString, u64> {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut found = BTreeMap::new();
        rustix::fs::seek(&self.handle, SeekFrom::Start(0)).expect(SCRATCH);
        let mut entries = RawDir::new(self.handle.as_fd(), &mut buffer);
        while let Some(Ok(entry)) = entries.next() {
            if !matches!(entry.file_name().to_bytes(), b"." | b"..") {
                found.insert(entry.file_name().into(), entry.ino());
            }
        }
        found
    }
}

/// Writes to the real file alone.
pub(crate) fn write_through(
    file: BorrowedFd,
    offset: Option<u64>,
    bytes: &[u8],
) -> Result<usize, Errno> {
    match offset {
        Some(offset) => rustix::io::pwrite(file, bytes, offset),
        None => rustix::io::write(file, bytes),
    }
}

fn join(directory: &Path, name: &CString) -> PathBuf {
    directory.join(OsStr::from_bytes(name.as_bytes()))
}

fn read_xattrs(file: &File) -> Xattrs {
    let mut names = [0; 1024];
    let length = rustix::fs::flistxattr(file, &mut names).expect(SCRATCH);
    let read = |name: &[u8]| {
        let mut value = [0; 4096];
        let length = rustix::fs::fgetxattr(file, name, &mut value).expect(SCRATCH);
        (name.into(), value[..length].into())
    };
    let names = names[..length].split(|&byte| byte == 0);
    names.filter(|name| name.starts_with(b"user.")).map(read).collect()
}

fn write_xattr(file: &File, name: &[u8], value: &[u8]) {
    rustix::fs::fsetxattr(file, name, value, XattrFlags::empty()).expect(SCRATCH);
}
