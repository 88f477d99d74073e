//! The engines on real directories. Here checkpoints come every few dozen changes.

mod convert;
mod damage;
mod damage_guard;
mod expire_batch;
mod expiry_index;
mod fixture;
mod fs_engine;
mod inspect;
mod model;
mod obstruction;
mod packed;
mod packed_caches;
mod payloads;
mod quarantine;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use spinetail_protocol::header::{CONTENT_LENGTH, ETAG, TIMESTAMP};
use spinetail_protocol::{
    Headers, NameHash, ObjectName, Partition, PolicyIndex, Reserve, Suffix, Timestamp,
};
use spinetail_ring::SwiftConf;
use spinetail_runtime::clock::{self, Throttle};
use spinetail_runtime::{FreeSpace, Workers};
use tempfile::TempDir;

use crate::device::dirs::Access;
use crate::device::io::DeviceIo;
use crate::{
    Compacted, Engine, Found, FragmentSelector, Kind, Metadata, ObjectKey, ObjectStore,
    ObjectVersions, Settings, StoreError, Version, Writer,
};

const SETTINGS: Settings = Settings {
    reserve: Reserve::Bytes(0),
    fallocate: true,
    reclaim_age: Duration::from_secs(3600),
    commit_window: Duration::from_secs(60),
};
const PART_POWER: u8 = 1;

fn conf(module: &str) -> SwiftConf {
    let coding = "policy_type = erasure_coding\nec_type = isa_l_rs_cauchy\n\
                  ec_num_data_fragments = 2\nec_num_parity_fragments = 1\n";
    let text = format!(
        "[swift-hash]\nswift_hash_path_suffix = s\n\
         [storage-policy:0]\nname = gold\ndiskfile_module = {module}\n{}",
        if module.starts_with("erasure") { coding } else { "" }
    );
    SwiftConf::parse("swift.conf", text.as_bytes()).unwrap()
}

/// A moment too recent for anything to be reclaimed.
pub(crate) fn time(step: u64) -> Timestamp {
    static START: LazyLock<u64> = LazyLock::new(|| clock::now().secs());
    Timestamp::from_secs(*START + step)
}

pub(crate) fn name(object: usize) -> ObjectName {
    ObjectName::new("a", "c", &object.to_string()).unwrap()
}

pub(crate) fn key(object: usize) -> ObjectKey {
    static CONF: LazyLock<SwiftConf> = LazyLock::new(|| conf("replication.fs"));
    let hash = name(object).hash(&CONF.salt);
    ObjectKey::new(hash.partition(PART_POWER), hash)
}

fn content(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn all_suffixes() -> Vec<Suffix> {
    (0..).map_while(Suffix::new).collect()
}

fn files_under(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = paths
        .flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] })
        .collect();
    files.sort();
    files
}

async fn read_all(found: Found) -> Result<Option<Vec<u8>>, StoreError> {
    let Found::Object(object, mut content) = found else { return Ok(None) };
    let mut bytes = Vec::new();
    while (bytes.len() as u64) < object.length {
        bytes.extend_from_slice(&content.read(bytes.len() as u64..object.length).await?);
    }
    Ok(Some(bytes))
}

/// A device with one policy.
pub(crate) struct Rig {
    device: Option<ObjectStore>,
    pub(crate) dir: TempDir,
    module: &'static str,
    settings: Settings,
}

impl Rig {
    pub(crate) fn check_openable(&self) -> Result<(), StoreError> {
        ObjectStore::check_openable(self.dir.path(), &conf(self.module))
    }

    fn new(module: &'static str) -> Self {
        let mut rig =
            Self { device: None, dir: TempDir::new().unwrap(), module, settings: SETTINGS };
        rig.reopen();
        rig
    }

    pub(crate) fn fs() -> Self {
        Self::new("replication.fs")
    }

    pub(crate) fn packed() -> Self {
        Self::new("replication.packed")
    }

    pub(crate) fn open(&self) -> Result<ObjectStore, StoreError> {
        ObjectStore::open(self.dir.path(), &conf(self.module), self.settings, Workers::new("test"))
    }

    /// Opened anew, for tests of an engine's parts.
    pub(crate) fn device_io(&self) -> Arc<DeviceIo> {
        let salt = conf(self.module).salt;
        let workers = Workers::new("test");
        let free_space = Arc::new(FreeSpace::new(self.dir.path().into(), workers.clone()));
        DeviceIo::open(self.dir.path(), salt, self.settings, workers, free_space, Access::Shared)
            .unwrap()
    }

    /// Nothing is written on closing, so this is what a kill leaves. It waits for jobs in flight.
    pub(crate) fn close(&mut self) {
        self.device = None;
        fs::File::open(self.dir.path()).unwrap().lock().unwrap();
    }

    pub(crate) fn reopen(&mut self) {
        self.close();
        self.device = Some(self.open().unwrap());
    }

    fn lose_index(&mut self) {
        self.close();
        self.files("mdb").iter().for_each(|index| fs::remove_file(index).unwrap());
        self.reopen();
    }

    pub(crate) fn engine(&self) -> &Arc<dyn Engine> {
        self.device.as_ref().unwrap().engine(PolicyIndex(0)).unwrap()
    }

    fn files(&self, extension: &str) -> Vec<PathBuf> {
        let all = files_under(self.dir.path()).into_iter();
        all.filter(|path| path.extension().is_some_and(|own| own == extension)).collect()
    }

    pub(crate) async fn store(
        &self,
        key: ObjectKey,
        version: Version,
        mut metadata: Metadata,
        bytes: &[u8],
    ) -> Result<(), StoreError> {
        let expected = Some(bytes.len() as u64).filter(|length| length % 2 == 0);
        let mut writer = Writer::begin(&**self.engine(), key, expected).await?;
        writer.write_all(bytes).await?;
        let sealed = writer.seal().await?;
        metadata.headers.set_display(CONTENT_LENGTH, sealed.length);
        metadata.headers.set_display(ETAG, sealed.etag);
        sealed.publish(version, metadata).await
    }

    /// Stores a fragment of object 0, and returns its bytes. That of index 2 is large.
    async fn put_fragment(&self, step: u64, index: u8, durable: bool) -> Vec<u8> {
        let bytes = content(index.into(), if index == 2 { 300_000 } else { 1000 });
        let metadata = Metadata { name: name(0), headers: Headers::new() };
        let version = Kind::Fragment { index, durable }.at(time(step));
        self.store(key(0), version, metadata, &bytes).await.unwrap();
        bytes
    }

    /// Flips a bit at `offset` from the start of `marker`, in each file that has that.
    fn corrupt(&self, marker: &[u8], offset: isize) {
        for path in files_under(self.dir.path()) {
            let mut bytes = fs::read(&path).unwrap();
            let found: Vec<_> = memchr::memmem::find_iter(&bytes, marker).collect();
            found.iter().for_each(|at| bytes[at.wrapping_add_signed(offset)] ^= 1);
            if !found.is_empty() {
                fs::write(path, bytes).unwrap();
            }
        }
    }

    async fn versions(&self) -> Vec<Version> {
        self.list_versions(&all_suffixes()).await.into_values().flatten().collect()
    }

    async fn try_put(&self, object: usize, step: u64, bytes: &[u8]) -> Result<(), StoreError> {
        let headers = Headers::new().with_display(TIMESTAMP, time(step));
        let metadata = Metadata { name: name(object), headers };
        self.store(key(object), Kind::Data.at(time(step)), metadata, bytes).await
    }

    pub(crate) async fn put(&self, object: usize, step: u64, bytes: &[u8]) {
        self.try_put(object, step, bytes).await.unwrap();
    }

    pub(crate) async fn delete(&self, object: usize, at: Timestamp) {
        let metadata = Metadata::tombstone(name(object), at);
        self.engine().write_metadata(key(object), Kind::Tombstone.at(at), metadata).await.unwrap();
    }

    async fn get(&self, object: usize) -> Result<Option<Vec<u8>>, StoreError> {
        read_all(self.engine().open_whole(key(object), &FragmentSelector::default()).await?).await
    }

    pub(crate) async fn compact(&self) -> Compacted {
        self.engine().compact(&Throttle::new(0.0)).await.unwrap()
    }

    async fn list_versions(
        &self,
        suffixes: &[Suffix],
    ) -> BTreeMap<(Partition, NameHash), Vec<Version>> {
        let mut all = BTreeMap::new();
        for partition in self.engine().partitions().await.unwrap() {
            let listed = self.engine().list_versions(partition, suffixes.to_vec()).await.unwrap();
            all.extend(
                listed
                    .into_iter()
                    .map(|ObjectVersions { hash, versions }| ((partition, hash), versions)),
            );
        }
        all
    }
}
