//! A temporary device with an index, and short ways to ask things of it.

use std::fs;
use std::path::Path;

use spinetail_index::{
    Address, ContainerPut, Entry, Expiry, Fault, Index, IndexError, MetadataUpdate, NewListing,
    ObjectRow, Rejection, Report, Summary,
};
use spinetail_protocol::constraints::{Constraints, Tier};
use spinetail_protocol::listing::{Params, Query};
use spinetail_protocol::{Deadline, HashSalt, Partition, PolicyIndex, Timestamp};
use spinetail_runtime::{Workers, block_on};
use tempfile::TempDir;

pub(crate) const FILES: [&str; 2] = ["redo.log", "listings.mdb"];

pub(crate) fn at(secs: u64) -> Timestamp {
    Timestamp::from_secs(secs)
}

pub(crate) fn address(tier: Tier, name: &str) -> Address {
    Address { tier, partition: Partition(7), hash: HashSalt::default().hash(&[name]) }
}

pub(crate) fn container(name: &str) -> Address {
    address(Tier::Container, name)
}

pub(crate) fn new_listing(container: &str, secs: u64, policy: u32) -> NewListing {
    let account = "a".into();
    let container = container.into();
    NewListing { account, container, put_at: at(secs), policy: PolicyIndex(policy) }
}

pub(crate) fn metadata(items: &[(&str, &str)]) -> MetadataUpdate {
    let limits = Constraints { max_meta_count: 2, ..Constraints::default() };
    MetadataUpdate::new(items.iter().copied().collect(), &limits)
}

pub(crate) fn upload(secs: u64, size: u64) -> ObjectRow {
    ObjectRow::new(at(secs), size, "text/plain", "d41d8cd98f00b204e9800998ecf8427e")
}

pub(crate) fn expiring(row: ObjectRow, deadline_secs: u64) -> ObjectRow {
    ObjectRow { expiry: Expiry::At(Deadline::from_secs(deadline_secs)), ..row }
}

pub(crate) fn query(text: &str) -> Query {
    Query::for_container(&Params::parse(text.as_bytes()), 10_000).expect("a valid query")
}

pub(crate) fn label<R>(entry: Entry<R>) -> String {
    match entry {
        Entry::Row(name, _) => name.into(),
        Entry::Subdir(name) => format!("[{name}]"),
    }
}

/// The outcome of an operation that may be rejected, but must not fail.
pub(crate) fn ask<T>(asked: impl Future<Output = Result<T, IndexError>>) -> Result<T, Rejection> {
    block_on(asked).map_err(|error| match error.fault {
        Fault::Rejected(rejection) => rejection,
        _ => panic!("{error}"),
    })
}

pub(crate) struct Device {
    pub index: Index,
    pub directory: TempDir,
}

impl Device {
    pub(crate) fn new() -> Self {
        Self::open(TempDir::new().expect("a directory"))
    }

    /// With the container `c`, put at second 1.
    pub(crate) fn with_container() -> Self {
        let device = Self::new();
        assert_eq!(device.put("c", 1, None), Ok(true));
        device
    }

    fn open(directory: TempDir) -> Self {
        let index =
            Index::open(directory.path(), Tier::Container, Workers::new("test")).expect("an index");
        Self { index, directory }
    }

    /// A device that starts from a copy of the index files in `source`.
    pub(crate) fn copy_of(source: &Path) -> Self {
        let directory = TempDir::new().expect("a directory");
        let target = directory.path().join("listings");
        fs::create_dir(&target).expect("a directory");
        for file in FILES {
            fs::copy(source.join(file), target.join(file)).expect("a copy");
        }
        Self::open(directory)
    }

    /// What a restart would find if the process were killed now.
    pub(crate) fn after_crash(&self) -> Self {
        Self::copy_of(&self.directory.path().join("listings"))
    }

    pub(crate) fn reopened(self) -> Self {
        drop(self.index);
        Self::open(self.directory)
    }

    pub(crate) fn put(
        &self,
        name: &str,
        secs: u64,
        policy: Option<u32>,
    ) -> Result<bool, Rejection> {
        let put = ContainerPut {
            listing: new_listing(name, secs, policy.unwrap_or(0)),
            policy_is_explicit: policy.is_some(),
            metadata: metadata(&[]),
        };
        ask(self.index.put_container(container(name), put, at(secs))).map(|(created, _)| created)
    }

    pub(crate) fn post(&self, secs: u64, items: &[(&str, &str)]) -> Result<(), Rejection> {
        ask(self.index.post_container(container("c"), at(secs), true, metadata(items), at(secs)))
    }

    pub(crate) fn delete(&self, secs: u64) -> Result<bool, Rejection> {
        ask(self.index.delete_container(container("c"), at(secs), at(secs))).map(|(was, _)| was)
    }

    pub(crate) fn merge<N: Into<String>>(
        &self,
        now_secs: u64,
        rows: impl IntoIterator<Item = (N, ObjectRow)>,
    ) {
        let rows = rows.into_iter().map(|(name, row)| (PolicyIndex(0), name.into(), row)).collect();
        assert_eq!(ask(self.index.merge_objects(container("c"), None, rows, at(now_secs))), Ok(()));
    }

    pub(crate) fn list(&self, now_secs: u64, query: Query) -> Vec<String> {
        let listed = self.index.list_objects(
            container("c"),
            None,
            query,
            at(now_secs),
            Vec::new(),
            |names, entry| names.push(label(entry)),
        );
        ask(listed).expect("a listing").expect("the container").1
    }

    pub(crate) fn summary(&self, address: Address, now_secs: u64) -> Summary {
        ask(self.index.summary(address, at(now_secs))).expect("a summary").expect("the listing")
    }

    /// The objects and bytes of `c`.
    pub(crate) fn counts(&self, now_secs: u64) -> (u64, u64) {
        let standing = self.summary(container("c"), now_secs).standing;
        (standing.objects, standing.bytes)
    }

    pub(crate) fn due_reports(&self, now_secs: u64) -> Vec<Report> {
        let mut all = Vec::new();
        let mut cursor = Some(Default::default());
        while let Some(after) = cursor {
            let reports;
            (reports, cursor) =
                ask(self.index.due_reports(after, at(now_secs), at(now_secs))).expect("reports");
            all.extend(reports);
        }
        all
    }
}
