//! One client's mixed load on every policy, checked against what the cluster has acknowledged:
//! uploads, expiring ones, reads, listings, deletions, purged containers and deleted accounts.

mod model;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, ensure};
use model::{History, Version};
use spinetail_client::{
    Change, Client, Entry, Error, Extent, Freshness, ListOptions, Object, ObjectEntry,
};
use spinetail_protocol::PolicyIndex;
use spinetail_runtime::clock::{self, Throttle};

const NAMES_PER_POLICY: usize = 40;
const OBJECTS_PER_DELETED_CONTAINER: usize = 8;

/// One of the objects that are written and read again and again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Name {
    policy: PolicyIndex,
    number: usize,
}

/// A container that is filled and then purged, or whose account is then deleted.
struct DeletedContainer {
    account: String,
    container: String,
    policy: PolicyIndex,
}

pub struct Workload {
    /// Operations that succeeded.
    pub acknowledged: u64,
    /// Why the others did not.
    pub failures: Vec<String>,
    /// Reads whose result matches no write.
    pub violations: Vec<String>,
    account: String,
    histories: HashMap<Name, History>,
    /// Containers whose objects the jobs have yet to remove.
    deleted: Vec<DeletedContainer>,
    spinetail: PathBuf,
    swift_dir: PathBuf,
}

fn policies(client: &Client) -> Vec<PolicyIndex> {
    client.rings().conf().policies.iter().map(|policy| policy.index).collect()
}

async fn read(object: &Object) -> Result<Option<Vec<u8>>, Error> {
    match object.get(Extent::Whole).await {
        Err(Error::NotFound { .. }) => Ok(None),
        download => Ok(Some(download?.bytes().await?.into())),
    }
}

impl Workload {
    /// Workloads with different numbers share no name. They run the program `spinetail` to purge
    /// containers.
    pub fn new(number: usize, spinetail: &Path, swift_dir: &Path) -> Self {
        Self {
            acknowledged: 0,
            failures: Vec::new(),
            violations: Vec::new(),
            account: format!("client{number}"),
            histories: HashMap::new(),
            deleted: Vec::new(),
            spinetail: spinetail.into(),
            swift_dir: swift_dir.into(),
        }
    }

    /// Makes a container under each policy.
    pub async fn prepare(&self, client: &Client) -> Result<(), Error> {
        for policy in policies(client) {
            let container = client.container(&self.account, &policy.to_string())?;
            container.create_if_missing(Some(policy)).await?;
        }
        Ok(())
    }

    /// A rate of zero is no limit.
    pub async fn run(&mut self, client: &Client, per_second: f64, end: Instant) {
        let client = &client.clone().with_freshness(Freshness::Newest);
        let throttle = Throttle::new(per_second);
        let policies = policies(client);
        while Instant::now() < end {
            throttle.admit(1).await;
            let policy = policies[fastrand::usize(..policies.len())];
            let name = Name { policy, number: fastrand::usize(..NAMES_PER_POLICY) };
            let outcome = match fastrand::u8(..100) {
                0..35 => self.upload(client, name, None).await,
                35..45 => self.upload(client, name, Some(fastrand::u64(3..8))).await,
                45..55 => self.delete(client, name).await,
                55..92 => self.verify(client, name).await,
                92..97 => self.list(client, policy).await.map(drop),
                97..99 => self.purge(client, policy).await,
                _ => self.delete_account(client, policy).await,
            };
            match outcome {
                Ok(()) => self.acknowledged += 1,
                Err(error) => self.failures.push(format!("{error:#}")),
            }
        }
    }

    /// Reads every name once more, and describes what the background jobs have yet to repair or
    /// remove.
    pub async fn unsettled(&mut self, client: &Client) -> Vec<String> {
        let client = &client.clone().with_freshness(Freshness::Newest);
        let mut left = Vec::new();
        for name in Vec::from_iter(self.histories.keys().copied()) {
            left.extend(self.verify(client, name).await.err());
        }
        for policy in policies(client) {
            left.extend(self.check_listing(client, policy).await.err());
        }
        for deleted in std::mem::take(&mut self.deleted) {
            if let Err(error) = check_emptied(client, &deleted).await {
                left.push(error);
                self.deleted.push(deleted);
            }
        }
        left.iter().map(|error| format!("{error:#}")).collect()
    }

    fn object(&self, client: &Client, Name { policy, number }: Name) -> Result<Object, Error> {
        client.container(&self.account, &policy.to_string())?.object(&number.to_string(), policy)
    }

    async fn upload(
        &mut self,
        client: &Client,
        name: Name,
        lifetime: Option<u64>,
    ) -> anyhow::Result<()> {
        let length = fastrand::usize(..if fastrand::u8(..12) == 0 { 1_500_000 } else { 20_000 });
        let deadline = lifetime.map(|seconds| clock::now().secs() + seconds);
        let version = Version { seed: fastrand::u64(..), length, deadline };
        let expiring = |second: u64| Change::default().with("X-Delete-At", second.to_string());
        let change = deadline.map(expiring).unwrap_or_default();
        let outcome = self.object(client, name)?.put_bytes(change, version.bytes()).await;
        self.histories.entry(name).or_default().record(Some(version), outcome.is_ok());
        outcome.map(drop).context("an upload")
    }

    async fn delete(&mut self, client: &Client, name: Name) -> anyhow::Result<()> {
        let outcome = match self.object(client, name)?.delete(Change::default()).await {
            Err(Error::NotFound { .. }) => Ok(()),
            outcome => outcome.map(drop),
        };
        self.histories.entry(name).or_default().record(None, outcome.is_ok());
        outcome.context("a deletion")
    }

    async fn verify(&mut self, client: &Client, name: Name) -> anyhow::Result<()> {
        let start = clock::now().secs();
        let found = read(&self.object(client, name)?)
            .await
            .with_context(|| format!("a read of {name:?}"))?;
        let history = self.histories.entry(name).or_default();
        if !history.allows(found.as_deref(), start..=clock::now().secs()) {
            let length = found.map(|bytes| bytes.len());
            self.violations
                .push(format!("at {start}, {name:?} had {length:?} bytes after {history:?}"));
        }
        Ok(())
    }

    /// The length of each listed object, by name.
    async fn list(
        &self,
        client: &Client,
        policy: PolicyIndex,
    ) -> anyhow::Result<HashMap<String, u64>> {
        let container = client.container(&self.account, &policy.to_string())?;
        let page =
            container.list(ListOptions::default())?.next_page().await.context("a listing")?;
        let row = |entry: &Entry<ObjectEntry>| match entry {
            Entry::Item { name, details } => Some((name.clone(), details.bytes)),
            _ => None,
        };
        Ok(page.iter().flatten().filter_map(row).collect())
    }

    async fn check_listing(&self, client: &Client, policy: PolicyIndex) -> anyhow::Result<()> {
        let start = clock::now().secs();
        let listed = self.list(client, policy).await?;
        let end = clock::now().secs();
        for (name, history) in self.histories.iter().filter(|(name, _)| name.policy == policy) {
            let length = listed.get(&name.number.to_string()).copied();
            ensure!(
                history.allows_listed(length, start..=end),
                "{name:?} is listed with {length:?} bytes after {history:?}"
            );
        }
        Ok(())
    }

    async fn purge(&mut self, client: &Client, policy: PolicyIndex) -> anyhow::Result<()> {
        let deleted = DeletedContainer {
            account: self.account.clone(),
            container: format!("deleted{}", fastrand::u64(..)),
            policy,
        };
        fill(client, &deleted).await.context("filling a container")?;
        let mut purge = Command::new(&self.spinetail);
        purge.args([
            "container",
            "purge",
            &format!("{}/{}", deleted.account, deleted.container),
            "--yes",
        ]);
        let output = purge.arg("--swift-dir").arg(&self.swift_dir).output()?;
        ensure!(output.status.success(), "a purge: {}", output.stderr.escape_ascii());
        self.deleted.push(deleted);
        Ok(())
    }

    async fn delete_account(&mut self, client: &Client, policy: PolicyIndex) -> anyhow::Result<()> {
        let deleted = DeletedContainer {
            account: format!("deleted{}", fastrand::u64(..)),
            container: "c".into(),
            policy,
        };
        fill(client, &deleted).await.context("filling an account")?;
        client
            .account(&deleted.account)?
            .delete(Change::default())
            .await
            .context("deleting an account")?;
        self.deleted.push(deleted);
        Ok(())
    }
}

async fn fill(
    client: &Client,
    DeletedContainer { account, container, policy }: &DeletedContainer,
) -> Result<(), Error> {
    let container = client.container(account, container)?;
    container.create_if_missing(Some(*policy)).await?;
    for number in 0..OBJECTS_PER_DELETED_CONTAINER {
        container
            .object(&number.to_string(), *policy)?
            .put_bytes(Change::default(), "deleted")
            .await?;
    }
    Ok(())
}

async fn check_emptied(
    client: &Client,
    DeletedContainer { account, container, policy }: &DeletedContainer,
) -> anyhow::Result<()> {
    for number in 0..OBJECTS_PER_DELETED_CONTAINER {
        let object = client.container(account, container)?.object(&number.to_string(), *policy)?;
        ensure!(read(&object).await?.is_none(), "{account}/{container}/{number} is left");
    }
    Ok(())
}
