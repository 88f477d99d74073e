//! All of a cluster's rings, kept current as their files change.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use arc_swap::ArcSwap;
use spinetail_protocol::PolicyIndex;
use spinetail_protocol::ini::IniError;

use crate::{Coding, Ring, RingDefect, RingError, SwiftConf};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RingId {
    Account,
    Container,
    Object(PolicyIndex),
}

impl RingId {
    /// The ring's file in `swift_dir`.
    pub fn file_name(self) -> String {
        match self {
            Self::Account => "account.ring.gz".into(),
            Self::Container => "container.ring.gz".into(),
            Self::Object(policy) => policy.qualify("object") + ".ring.gz",
        }
    }
}

/// `swift.conf` as it was at the start, and the latest valid version of each ring.
#[derive(Debug)]
pub struct Rings {
    conf: SwiftConf,
    files: Vec<RingFile>,
}

impl Rings {
    /// Only `swift.conf` must be valid: a server can do most of its work without rings.
    pub fn load(swift_dir: &Path) -> Result<Self, IniError> {
        let conf = SwiftConf::load(swift_dir)?;
        let objects = conf.policies.iter().map(|policy| {
            (RingId::Object(policy.index), policy.coding.as_ref().map(Coding::ring_replicas))
        });
        let ids = [(RingId::Account, None), (RingId::Container, None)].into_iter().chain(objects);
        let files = ids.map(|(id, replicas)| RingFile::open(swift_dir, id, replicas)).collect();
        Ok(Self { conf, files })
    }

    pub fn conf(&self) -> &SwiftConf {
        &self.conf
    }

    /// Takes no lock and does no I/O.
    pub fn ring(&self, id: RingId) -> Result<Arc<Ring>, RingError> {
        match (self.files.iter().find(|file| file.id == id), id) {
            (Some(file), _) => Result::clone(&file.current.load()),
            (None, RingId::Object(policy)) => Err(RingError::NoSuchPolicy(policy)),
            (None, _) => unreachable!("the account and container rings are always watched"),
        }
    }

    /// Whether [`Self::ring`] would give `ring`. This writes no reference count.
    pub fn is_current(&self, id: RingId, ring: &Weak<Ring>) -> bool {
        let is_same = |current: &Arc<Ring>| Arc::as_ptr(current) == ring.as_ptr();
        let file = self.files.iter().find(|file| file.id == id);
        file.is_some_and(|file| Result::as_ref(&file.current.load()).is_ok_and(is_same))
    }

    /// Reads the rings whose files have changed. Blocks, so call it off the cores.
    pub fn reload_changed(&self) {
        self.files.iter().for_each(RingFile::reload_if_changed);
    }
}

/// Identifies one version of a file. The change time is used because it also shows a copy that kept
/// the modification time, and a correction of the permissions.
#[derive(Debug, PartialEq, Eq)]
struct FileVersion {
    inode: u64,
    length: u64,
    changed_secs: i64,
    changed_nanos: i64,
}

impl FileVersion {
    fn of(path: &Path) -> Option<Self> {
        let file = path.metadata().ok()?;
        Some(Self {
            inode: file.ino(),
            length: file.len(),
            changed_secs: file.ctime(),
            changed_nanos: file.ctime_nsec(),
        })
    }
}

#[derive(Debug)]
struct RingFile {
    id: RingId,
    path: PathBuf,
    required_replicas: Option<usize>,
    /// The last version tried, valid or not, so that each is read and logged once.
    tried: Mutex<Option<FileVersion>>,
    current: ArcSwap<Result<Arc<Ring>, RingError>>,
}

impl RingFile {
    fn open(swift_dir: &Path, id: RingId, required_replicas: Option<usize>) -> Self {
        let path = swift_dir.join(id.file_name());
        let tried = Mutex::new(FileVersion::of(&path));
        let ring = read(&path, required_replicas).inspect_err(|error| tracing::warn!("{error}"));
        Self { id, path, required_replicas, tried, current: ArcSwap::from_pointee(ring) }
    }

    fn reload_if_changed(&self) {
        let mut tried = self.tried.lock().unwrap_or_else(PoisonError::into_inner);
        // Taken before reading, so that a write that races with us shows next time.
        let version = FileVersion::of(&self.path);
        if *tried == version {
            return;
        }
        let ring = read(&self.path, self.required_replicas);
        if !matches!(ring, Err(RingError::Unusable { defect: RingDefect::NoDescriptors, .. })) {
            *tried = version;
        }
        match &ring {
            Ok(_) => tracing::info!("loaded ring {:?}", self.path),
            Err(error) if self.current.load().is_ok() => {
                return tracing::error!("{error} (the previous ring stays in use)");
            }
            Err(error) => tracing::error!("{error}"),
        }
        self.current.store(Arc::new(ring));
    }
}

fn read(path: &Path, required_replicas: Option<usize>) -> Result<Arc<Ring>, RingError> {
    let ring = Ring::load(path)?;
    let found = ring.replica_count();
    match required_replicas {
        Some(needed) if found != needed as f64 => Err(RingError::Unusable {
            path: path.into(),
            defect: RingDefect::WrongReplicaCount { found, needed },
        }),
        _ => Ok(Arc::new(ring)),
    }
}
