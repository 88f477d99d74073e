//! Async pendings: container updates that wait on a device until they can be delivered.
//!
//! They are Swift's pickles in Swift's directories, so either updater can deliver the other's.
//!
//! A file is written, synced, linked and synced again, like an object of the `fs` engine.

use std::fs;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use spinetail_protocol::header::{self, python_text, wire_bytes};
use spinetail_protocol::http::Method;
use spinetail_protocol::pickle::{self, Value};
use spinetail_protocol::{Headers, NameHash, ObjectName, PolicyIndex, Suffix, Timestamp};

use crate::device::damage_guard::QuarantineCause;
use crate::device::dirs::list_or_clear;
use crate::device::io::DeviceIo;
use crate::device::quarantine::{hash_in_name, move_to_quarantine};
use crate::device::temp_file::TempFile;
use crate::device::unsynced::directories_above;
use crate::error::{IoContext, StoreError, if_present};
use crate::guarded_job::GuardedJob;

const MAX_PICKLE_BYTES: u64 = 1 << 20;

/// A row for a container's listing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PendingUpdate {
    pub method: Method,
    pub name: ObjectName,
    pub headers: Headers,
    /// `account/container` of the shard that takes the row, if not the object's own container.
    pub container_path: Option<String>,
    pub db_state: Option<String>,
    /// The ring ids of the container devices that have it.
    pub successes: Vec<u32>,
    pub redirect_history: Vec<String>,
}

impl PendingUpdate {
    pub fn new(method: Method, name: ObjectName, headers: Headers) -> Self {
        Self {
            method,
            name,
            headers,
            container_path: None,
            db_state: None,
            successes: Vec::new(),
            redirect_history: Vec::new(),
        }
    }

    /// Where the row goes.
    pub fn target(&self) -> ObjectName {
        let shard = self.container_path.as_ref().and_then(|path| path.split_once('/'));
        let in_shard = shard.and_then(|(account, container)| {
            ObjectName::new(account, container, self.name.object())
        });
        in_shard.unwrap_or_else(|| self.name.clone())
    }

    pub(crate) fn to_pickle(&self) -> Value {
        let optional = |text: &Option<String>| text.clone().map_or(Value::None, Value::Text);
        let header =
            |(name, value)| (Value::Text(python_text(name)), Value::Text(python_text(value)));
        let fields = [
            ("op", self.method.name().into()),
            ("account", self.name.account().into()),
            ("container", self.name.container().into()),
            ("obj", self.name.object().into()),
            ("headers", Value::Dict(self.headers.iter().map(header).collect())),
            ("container_path", optional(&self.container_path)),
            ("db_state", optional(&self.db_state)),
            (
                "successes",
                Value::List(self.successes.iter().map(|&id| Value::Int(id.into())).collect()),
            ),
            (
                "redirect_history",
                Value::List(self.redirect_history.iter().cloned().map(Value::Text).collect()),
            ),
        ];
        Value::Dict(fields.map(|(name, value)| (name.into(), value)).into())
    }

    pub(crate) fn from_pickle(pickle: &Value) -> Option<Self> {
        let text = |name| pickle.get(name)?.as_str();
        let list = |name| pickle.get(name).and_then(Value::as_list).unwrap_or_default().iter();
        let wire = |value: &Value| match value {
            Value::Text(text) => Some(wire_bytes(text)),
            Value::Int(number) => Some(number.to_string().into_bytes()),
            _ => value.as_bytes().map(Vec::from),
        };
        let id =
            |value: &Value| if let Value::Int(id) = value { u32::try_from(*id).ok() } else { None };
        let headers = pickle.get("headers")?.as_dict()?.iter();
        Some(Self {
            method: Some(Method::parse(text("op")?.as_bytes()))
                .filter(|op| matches!(op, Method::Put | Method::Delete))?,
            name: ObjectName::new(text("account")?, text("container")?, text("obj")?)?,
            headers: headers.filter_map(|(name, value)| wire(name).zip(wire(value))).collect(),
            container_path: text("container_path").map(str::to_owned),
            db_state: text("db_state").map(str::to_owned),
            successes: list("successes").filter_map(id).collect(),
            redirect_history: list("redirect_history")
                .filter_map(Value::as_str)
                .map(str::to_owned)
                .collect(),
        })
    }
}

/// A pending's file: the hash of the object's name, and the time of the update.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PendingFile(PathBuf);

pub(crate) fn is_pending(file_name: &str) -> bool {
    file_name.split_once('-').is_some_and(|(hash, _)| NameHash::from_hex(hash).is_some())
}

/// One policy's pendings on one device.
#[derive(Clone)]
pub struct AsyncPendings {
    device_io: Arc<DeviceIo>,
    policy: PolicyIndex,
}

impl AsyncPendings {
    pub(crate) fn new(device_io: Arc<DeviceIo>, policy: PolicyIndex) -> Self {
        Self { device_io, policy }
    }

    fn dir(&self) -> PathBuf {
        self.device_io.path.join(self.policy.qualify("async_pending"))
    }

    /// Returns once the update would survive a power cut.
    pub async fn save(&self, update: &PendingUpdate) -> Result<(), StoreError> {
        let stamp = |name| update.headers.parsed::<Timestamp>(name);
        let timestamp =
            stamp(header::ROW_META_TIMESTAMP).or(stamp(header::TIMESTAMP)).unwrap_or_default();
        let hash = update.name.hash(&self.device_io.salt);
        self.rewrite(
            &PendingFile(self.dir().join(format!("{}/{hash}-{timestamp}", hash.suffix()))),
            update,
        )
        .await
    }

    pub async fn rewrite(
        &self,
        file: &PendingFile,
        update: &PendingUpdate,
    ) -> Result<(), StoreError> {
        let content = pickle::encode(&update.to_pickle());
        let tmp_dir = self.device_io.path.join(self.policy.qualify("tmp"));
        let write = move || {
            let temp_file = TempFile::create(&tmp_dir.as_path().into())?;
            (&*temp_file.file).write_all(&content).doing("write in", &tmp_dir).map(|()| temp_file)
        };
        // The object has changed already, so its container must hear of it however full the device
        // is.
        let device_io = self.device_io.clone();
        let temp_file = self.device_io.workers.run(move || device_io.with_ballast(write)).await?;
        self.device_io.sync(temp_file.unsynced(Vec::new())).await?;
        let linked = temp_file.unsynced(directories_above(&file.0, &self.device_io.path).collect());
        let target = file.0.clone();
        let device_io = self.device_io.clone();
        self.device_io
            .workers
            .run(move || {
                device_io
                    .check_present()
                    .and_then(|()| device_io.with_ballast(|| temp_file.link(&target)))
            })
            .await?;
        self.device_io.sync(linked).await
    }

    pub async fn suffixes(&self) -> Result<Vec<Suffix>, StoreError> {
        self.device_io.damage_guard.check(GuardedJob::Updater)?;
        let device_io = self.device_io.clone();
        let dir = self.dir();
        let list = move || list_or_clear(&device_io.path, &dir, |name| Suffix::parse(name));
        self.device_io.workers.run(list).await
    }

    /// By object, and oldest first.
    pub async fn files(&self, suffix: Suffix) -> Result<Vec<PendingFile>, StoreError> {
        let device_io = self.device_io.clone();
        let dir = self.dir().join(suffix.to_string());
        let list = move || {
            list_or_clear(&device_io.path, &dir, |name| is_pending(name).then(|| dir.join(name)))
        };
        Ok(self.device_io.workers.run(list).await?.into_iter().map(PendingFile).collect())
    }

    /// `None` if the file has gone. One that can't be understood is quarantined, and is an error.
    pub async fn load(&self, file: &PendingFile) -> Result<Option<PendingUpdate>, StoreError> {
        let hash = file.0.file_name().and_then(|name| hash_in_name(name.to_str()?));
        let guard = &self.device_io.damage_guard;
        let read = hash.map(|hash| guard.begin_read(GuardedJob::Updater, hash)).transpose()?;
        let path = file.0.clone();
        let pendings = self.clone();
        let update = self.device_io.workers.run(move || pendings.read(&path)).await?;
        if let Some(mut read) = read {
            read.set_verified(update.is_some());
        }
        Ok(update)
    }

    fn read(&self, path: &Path) -> Result<Option<PendingUpdate>, StoreError> {
        let read = || {
            let mut content = Vec::new();
            // A directory can't be read, and a pipe would be waited for without end.
            if fs::symlink_metadata(path)?.is_file() {
                fs::File::open(path)?.take(MAX_PICKLE_BYTES).read_to_end(&mut content)?;
            }
            io::Result::Ok(content)
        };
        let Some(content) = if_present(read()).doing("read", path)? else { return Ok(None) };
        if let Some(update) =
            pickle::decode(&content).ok().and_then(|pickle| PendingUpdate::from_pickle(&pickle))
        {
            return Ok(Some(update));
        }
        let cause =
            if content.is_empty() { QuarantineCause::NoContent } else { QuarantineCause::Damage };
        move_to_quarantine(&self.device_io, self.policy, path, cause)?;
        Err(StoreError::Damaged(format!("{path:?} is not a container update")))
    }

    pub async fn remove(&self, file: PendingFile) -> Result<(), StoreError> {
        let remove = move || {
            if_present(fs::remove_file(&file.0)).doing("remove", &file.0)?;
            // It stays while it holds others.
            let _ = file.0.parent().map(fs::remove_dir);
            Ok(())
        };
        self.device_io.workers.run(remove).await
    }
}
