//! What the host gives the process, and what to tell an operator when it withholds io_uring.

use std::sync::LazyLock;
use std::{fs, io};

use rustix::io::Errno;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

/// glommio refuses to start with less.
const MIN_MEMLOCK_BYTES: u64 = 512 << 10;
/// The descriptor table is grown to this size in advance, which takes half a MiB.
const RESERVED_DESCRIPTORS: u64 = 1 << 16;

#[derive(Debug, thiserror::Error)]
pub enum HostError {
    #[error(
        "io_uring is switched off by the sysctl kernel.io_uring_disabled = {0}; \
         run `sysctl kernel.io_uring_disabled=0`, or set it to 1 and join kernel.io_uring_group"
    )]
    Sysctl(u8),
    #[error(
        "io_uring is blocked by a seccomp filter, as Docker's and Podman's default profiles do; allow \
         io_uring_setup, io_uring_enter and io_uring_register, or use `--security-opt seccomp=unconfined`"
    )]
    Seccomp,
    #[error(
        "the locked-memory limit (memlock) of {0} bytes is too low for io_uring; raise it to 8 MiB or \
         more with `ulimit -l`, LimitMEMLOCK= in the systemd unit, or Docker's `--ulimit memlock=`"
    )]
    Memlock(u64),
    #[error(
        "this kernel has no io_uring, or one too old; use Linux 6.1 or later, built with CONFIG_IO_URING"
    )]
    Kernel,
    #[error(
        "io_uring can't be set up: {0}; check for an SELinux or AppArmor rule, and the limit on open files"
    )]
    Other(String),
}

/// The facts that help to explain why an io_uring could not be set up.
struct SetupFailure {
    errno: Option<Errno>,
    disabled_sysctl: u8,
    seccomp_filter: bool,
    memlock_bytes: Option<u64>,
}

impl SetupFailure {
    fn cause(&self) -> Option<HostError> {
        match (self.errno?, self.memlock_bytes) {
            (Errno::PERM, _) if self.disabled_sysctl > 0 => {
                Some(HostError::Sysctl(self.disabled_sysctl))
            }
            (Errno::PERM | Errno::NOSYS | Errno::ACCESS, _) if self.seccomp_filter => {
                Some(HostError::Seccomp)
            }
            (Errno::NOSYS | Errno::INVAL, _) => Some(HostError::Kernel),
            (Errno::NOMEM, Some(limit)) => Some(HostError::Memlock(limit)),
            _ => None,
        }
    }
}

pub(crate) fn explain(error: &io::Error) -> HostError {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let failure = SetupFailure {
        errno: Errno::from_io_error(error),
        disabled_sysctl: read("/proc/sys/kernel/io_uring_disabled").trim().parse().unwrap_or(0),
        seccomp_filter: read("/proc/self/status").contains("Seccomp:\t2"),
        memlock_bytes: getrlimit(Resource::Memlock).current,
    };
    failure.cause().unwrap_or_else(|| HostError::Other(error.to_string()))
}

/// Raises the soft limit to the hard one, and returns the limit that then applies.
fn raise(resource: Resource) -> u64 {
    let maximum = getrlimit(resource).maximum;
    // If this fails, the old limit stays, and the caller decides whether that is enough.
    let _ = setrlimit(resource, Rlimit { current: maximum, maximum });
    getrlimit(resource).current.unwrap_or(u64::MAX)
}

pub(crate) fn check_memlock() -> Result<(), HostError> {
    match raise(Resource::Memlock) {
        limit @ ..MIN_MEMLOCK_BYTES => Err(HostError::Memlock(limit)),
        _ => Ok(()),
    }
}

/// Asks for as many open files as the host allows, and returns that number.
pub fn raise_file_limit() -> u64 {
    let limit = raise(Resource::Nofile);
    // Linux doubles the descriptor table as it fills, and each time it stops the opening thread for
    // about 10 ms. The table never shrinks, so opening one high descriptor now saves the cores
    // those pauses.
    let highest = limit.min(RESERVED_DESCRIPTORS).saturating_sub(1);
    drop(rustix::io::fcntl_dupfd_cloexec(io::stderr(), highest as i32));
    limit
}

/// Read from the main thread, which is never pinned.
static ALLOWED: LazyLock<Option<CpuSet>> =
    LazyLock::new(|| sched_getaffinity(Some(rustix::process::getpid())).ok());

/// The CPUs that this process may run on.
pub fn allowed_cpus() -> Vec<usize> {
    let allowed = |&cpu: &usize| ALLOWED.as_ref().map_or(cpu == 0, |set| set.is_set(cpu));
    (0..CpuSet::MAX_CPU).filter(allowed).collect()
}

/// Lets this thread run on any of the process's CPUs.
pub(crate) fn unpin_this_thread() {
    if let Some(allowed) = &*ALLOWED {
        // If this fails, the thread merely shares its parent's CPU.
        let _ = sched_setaffinity(None, allowed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cause(errno: Errno, disabled_sysctl: u8, seccomp_filter: bool) -> String {
        let failure = SetupFailure {
            errno: Some(errno),
            disabled_sysctl,
            seccomp_filter,
            memlock_bytes: Some(9),
        };
        failure.cause().map(|error| error.to_string()).unwrap_or_default()
    }

    #[test]
    fn the_table_of_descriptors_is_grown_in_advance() {
        let wanted = raise_file_limit().min(RESERVED_DESCRIPTORS);
        let status = fs::read_to_string("/proc/self/status").unwrap();
        let slots = status.lines().find_map(|line| line.strip_prefix("FDSize:")).unwrap();
        assert!(slots.trim().parse::<u64>().unwrap() >= wanted, "{slots} of {wanted}");
    }

    #[test]
    fn each_way_of_withholding_io_uring_is_named() {
        assert!(cause(Errno::PERM, 2, true).contains("kernel.io_uring_disabled = 2"));
        assert!(cause(Errno::PERM, 0, true).contains("seccomp"));
        assert!(cause(Errno::NOSYS, 0, true).contains("seccomp"));
        assert!(cause(Errno::NOSYS, 0, false).contains("CONFIG_IO_URING"));
        assert!(cause(Errno::NOMEM, 0, true).contains("memlock"));
        assert_eq!(cause(Errno::MFILE, 0, false), "");
    }
}
