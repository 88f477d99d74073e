//! A host: a clock, one disk, and one process at a time.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use rustix::io::Errno;

use crate::disk::{self, Disk, Sync};
use crate::{net, random, record};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Crash {
    /// The process dies, and the page cache lives on.
    Kill,
    /// What was not synced is kept, lost or torn at random.
    PowerCut,
    /// The host comes back with an empty disk.
    Wipe,
}

/// Each fault strikes one call in so many, and never if that is zero.
#[derive(Clone, Copy, Debug, Default)]
pub struct DiskFaults {
    pub write_error_odds: u64,
    pub sync_error_odds: u64,
    pub stall_odds: u64,
    /// What is left on a disk that is nearly full.
    pub free_bytes: Option<u64>,
}

pub struct Host {
    pub number: usize,
    pub skew_ms: Cell<i64>,
    pub faults: Cell<DiskFaults>,
    directory: PathBuf,
    disk: RefCell<Disk>,
    /// How often it has crashed.
    generation: Cell<u32>,
    /// What has brought it down, until the next boot.
    outage: Cell<Option<Crash>>,
    /// A crash that comes after so many more writes and syncs.
    scheduled_crash: Cell<Option<(u64, Crash)>>,
    has_had_io_error: Cell<bool>,
    has_failed_a_sync: Cell<bool>,
}

/// A host's process, from one boot until the next crash.
#[derive(Clone)]
pub struct Process {
    pub host: Rc<Host>,
    generation: u32,
}

thread_local! {
    static CURRENT: RefCell<Option<Process>> = const { RefCell::new(None) };
}

impl Process {
    /// The one whose task is running.
    pub fn current() -> Option<Self> {
        CURRENT.with_borrow(Clone::clone)
    }

    pub fn enter<T>(process: Option<Self>, act: impl FnOnce() -> T) -> T {
        let outer = CURRENT.replace(process);
        let outcome = act();
        CURRENT.set(outer);
        outcome
    }

    pub fn is_alive(&self) -> bool {
        self.generation == self.host.generation.get()
    }

    /// Before a write or a sync. A process that dies here runs on to its next wait, but in a copy
    /// of the disk that is no longer the host's.
    fn survives_call(&self) -> bool {
        match self.host.scheduled_crash.get().filter(|_| self.is_alive()) {
            Some((0, crash)) => {
                record::count("crashes inside a disk call");
                self.host.crash(crash);
            }
            Some((calls, crash)) => self.host.scheduled_crash.set(Some((calls - 1, crash))),
            None => {}
        }
        self.is_alive()
    }

    /// Writes some of `bytes` to `file`, at `offset` or else at its position.
    pub(crate) fn write(
        &self,
        file: BorrowedFd,
        offset: Option<u64>,
        bytes: &[u8],
    ) -> Result<usize, Errno> {
        if !self.survives_call() {
            return disk::write_through(file, offset, bytes);
        }
        let host = &self.host;
        if host.injects(host.faults.get().write_error_odds, "failed writes") {
            return Err(Errno::IO);
        }
        host.with_disk(|disk| disk.write(file, offset, bytes, |growth| host.take_space(growth)))
    }

    pub(crate) fn sync(&self, what: Sync) -> Result<(), Errno> {
        if !self.survives_call() {
            return Ok(());
        }
        let host = &self.host;
        if host.injects(host.faults.get().sync_error_odds, "failed syncs") {
            host.has_failed_a_sync.set(true);
            host.with_disk(|disk| disk.fail_sync(what));
            return Err(Errno::IO);
        }
        host.with_disk(|disk| disk.sync(what));
        Ok(())
    }

    pub fn sync_file_system(&self) -> io::Result<()> {
        record::count("syncs of a whole disk");
        Ok(self.sync(Sync::Everything)?)
    }

    /// Extends `file` to `length`, with a hole.
    pub fn allocate(&self, file: &File, length: u64) -> Result<(), Errno> {
        let growth = length.saturating_sub(rustix::fs::fstat(file)?.st_size as u64);
        if growth == 0 {
            return Ok(());
        }
        self.claim_space(growth)?;
        rustix::fs::ftruncate(file, length)
    }

    /// All of `bytes`, or nothing.
    pub(crate) fn claim_space(&self, bytes: u64) -> Result<(), Errno> {
        if self.host.faults.get().free_bytes.is_some_and(|free| free < bytes) {
            record::count("writes to a full disk");
            return Err(Errno::NOSPC);
        }
        self.host.take_space(bytes);
        Ok(())
    }
}

impl Host {
    /// It keeps its disk in `directory`, which must not exist.
    pub fn new(number: usize, directory: PathBuf) -> Rc<Self> {
        Rc::new(Self {
            number,
            skew_ms: Cell::new(0),
            faults: Cell::default(),
            disk: RefCell::new(Disk::new(&mount_point(&directory, 0))),
            directory,
            generation: Cell::new(0),
            outage: Cell::new(Some(Crash::PowerCut)),
            scheduled_crash: Cell::new(None),
            has_had_io_error: Cell::new(false),
            has_failed_a_sync: Cell::new(false),
        })
    }

    /// Each generation has its own, so that the locks of a dead process are in nobody's way.
    pub fn mount_point(&self) -> PathBuf {
        mount_point(&self.directory, self.generation.get())
    }

    pub fn is_up(&self) -> bool {
        self.outage.get().is_none()
    }

    /// Whether its kernel answers for the connections of a process that has died.
    pub(crate) fn has_power(&self) -> bool {
        matches!(self.outage.get(), None | Some(Crash::Kill))
    }

    /// Whether a write or a sync has failed with an I/O error since the last crash.
    pub fn has_had_io_error(&self) -> bool {
        self.has_had_io_error.get()
    }

    pub fn boot(self: &Rc<Self>) -> Process {
        assert!(self.outage.take().is_some(), "host {} is up already", self.number);
        net::wake_readers();
        Process { host: self.clone(), generation: self.generation.get() }
    }

    pub fn crash(&self, crash: Crash) {
        // After a failed sync the page cache shows what the disk lacks, until it is mounted anew.
        let is_cache_wrong = self.has_failed_a_sync.take() && crash == Crash::Kill;
        let crash = if is_cache_wrong { Crash::PowerCut } else { crash };
        self.generation.update(|generation| generation + 1);
        self.outage.set(Some(crash));
        self.scheduled_crash.set(None);
        self.has_had_io_error.set(false);
        let mount_point = self.mount_point();
        record::count(match crash {
            Crash::Kill => "kills",
            Crash::PowerCut => "power cuts",
            Crash::Wipe => "wiped disks",
        });
        self.with_disk(|disk| match crash {
            Crash::Kill => disk.move_to(&mount_point),
            Crash::PowerCut => disk.lose_power(&mount_point),
            Crash::Wipe => *disk = Disk::new(&mount_point),
        });
        net::wake_readers();
    }

    /// Schedules a crash in place of the write or sync after so many more. `None` cancels it.
    pub fn set_scheduled_crash(&self, calls_and_crash: Option<(u64, Crash)>) {
        self.scheduled_crash.set(calls_and_crash);
    }

    /// What the kernel does within a minute, sync or not.
    pub fn write_back(&self) {
        self.with_disk(|disk| disk.sync(Sync::Everything));
    }

    /// Flips one synced bit, in the content or the xattrs of a file that `is_eligible`.
    pub fn flip_bit(&self, is_eligible: &dyn Fn(&Path) -> bool) {
        if self.with_disk(|disk| disk.flip_bit(&self.mount_point(), is_eligible)) {
            record::count("flipped bits");
        }
    }

    /// Flips a synced bit in or just before each copy of `text`, in the file at `path` below the
    /// mount point. False if there is none.
    pub fn flip_bits_near(&self, path: &str, text: &[u8]) -> bool {
        self.with_disk(|disk| disk.flip_bits_near(&self.mount_point().join(path), text))
    }

    /// The disk's own calls must reach the kernel, so they are made outside of any process.
    fn with_disk<T>(&self, act: impl FnOnce(&mut Disk) -> T) -> T {
        Process::enter(None, || act(&mut self.disk.borrow_mut()))
    }

    fn injects(&self, odds: u64, fault: &'static str) -> bool {
        let injects = random::one_in(odds);
        if injects {
            record::count(fault);
            self.has_had_io_error.set(true);
        }
        injects
    }

    /// Returns how much of `bytes` there was room for.
    fn take_space(&self, bytes: u64) -> u64 {
        let faults = self.faults.get();
        let Some(free) = faults.free_bytes else { return bytes };
        if free < bytes {
            record::count("writes to a full disk");
        }
        self.faults.set(DiskFaults { free_bytes: Some(free.saturating_sub(bytes)), ..faults });
        bytes.min(free)
    }
}

fn mount_point(directory: &Path, generation: u32) -> PathBuf {
    directory.join(format!("life{generation}/disk"))
}
