//! Deleting for good: the reaper, the collector, and zones.

mod purge;
mod reaper;
mod zones;

use std::io::Write;
use std::process::{Output, Stdio};

use serde_json::Value;
use spinetail_client::internal::{ListingName, Replicas};
use spinetail_client::{Change, Client, Error, Extent, ListOptions, Object, ObjectInfo};
use spinetail_protocol::call::State;
use spinetail_protocol::constraints::Tier;
use spinetail_runtime::block_on;

use crate::client::patient_client;
use crate::harness::{Cluster, spinetail};

/// A cluster as its users and its operator see it. Containers are `account/container`.
pub(crate) struct Zone {
    pub cluster: Cluster,
}

impl Zone {
    pub(crate) fn start(nodes: usize, options: &str) -> Self {
        let mut cluster = Cluster::stopped(nodes);
        for node in &mut cluster.nodes {
            node.options = options.into();
            node.restart();
        }
        Self { cluster }
    }

    pub(crate) fn with_client<T>(&self, act: impl AsyncFnOnce(&Client) -> T) -> T {
        block_on(async { act(&patient_client(self.cluster.swift_dir())).await })
    }

    pub(crate) fn create(&self, container: &str, policy: &str) {
        let (account, container) = container.split_once('/').unwrap();
        self.with_client(async |client| {
            let policy = client.rings().conf().policies.by_name(policy).unwrap().index;
            client
                .container(account, container)
                .unwrap()
                .create_if_missing(Some(policy))
                .await
                .unwrap();
        });
    }

    /// Under its container's policy, or else the first.
    pub(crate) fn on_object<T>(&self, name: &str, act: impl AsyncFnOnce(Object) -> T) -> T {
        let [account, container, object] = name.splitn(3, '/').collect::<Vec<_>>()[..] else {
            panic!("{name}")
        };
        self.with_client(async |client| {
            let container = client.container(account, container).unwrap();
            let policy = container.head().await.map(|(info, _)| info.policy).unwrap_or_default();
            act(container.object(object, policy).unwrap()).await
        })
    }

    pub(crate) fn put(&self, name: &str, body: &'static str) {
        self.on_object(name, async |object| {
            object.put_bytes(Change::default(), body).await.unwrap()
        });
    }

    pub(crate) fn delete(&self, name: &str) {
        self.on_object(name, async |object| object.delete(Change::default()).await.unwrap());
    }

    pub(crate) fn delete_container(&self, container: &str) -> Result<(), Error> {
        let (account, container) = container.split_once('/').unwrap();
        self.with_client(async |client| {
            client.container(account, container)?.delete(Change::default()).await.map(drop)
        })
    }

    pub(crate) fn delete_account(&self, account: &str) {
        self.with_client(async |client| {
            client.account(account).unwrap().delete(Change::default()).await.unwrap()
        });
    }

    pub(crate) fn read(&self, name: &str) -> Option<String> {
        self.on_object(name, async |object| match object.get(Extent::Whole).await {
            Err(Error::NotFound { .. }) => None,
            found => Some(String::from_utf8(found.unwrap().bytes().await.unwrap().into()).unwrap()),
        })
    }

    fn info(&self, name: &str) -> ObjectInfo {
        self.on_object(name, async |object| object.head().await.unwrap().0)
    }

    /// The names in a container or an account, which all of its primaries must agree on.
    #[track_caller]
    pub(crate) fn names(&self, listing: &str) -> Option<Vec<String>> {
        let (account, container) = listing.split_once('/').unwrap_or((listing, ""));
        let of = async |client: &Client, primary| {
            let options = ListOptions { primary: Some(primary), ..ListOptions::default() };
            let page: Result<Vec<String>, _> = if container.is_empty() {
                let page =
                    client.account(account).unwrap().list(options).unwrap().next_page().await;
                page.map(|page| page.iter().flatten().map(|it| it.name().into()).collect())
            } else {
                let page = client
                    .container(account, container)
                    .unwrap()
                    .list(options)
                    .unwrap()
                    .next_page()
                    .await;
                page.map(|page| page.iter().flatten().map(|it| it.name().into()).collect())
            };
            page.inspect_err(|error| assert!(matches!(error, Error::NotFound { .. }), "{error}"))
                .ok()
        };
        let [first, second, third] =
            self.with_client(async |it| [of(it, 0).await, of(it, 1).await, of(it, 2).await]);
        assert!(first == second && second == third, "{listing}: {first:?} {second:?} {third:?}");
        first
    }

    pub(crate) fn states(&self, listing: &str) -> Vec<State> {
        let (account, container) = listing.split_once('/').unwrap_or((listing, ""));
        let name = ListingName::new(account, container);
        let states = self.with_client(async |client| {
            Replicas::of(client, &name).unwrap().states().await.all().unwrap()
        });
        states.into_iter().flatten().collect()
    }

    /// One pass of each job on every node that is up. Returns whether nothing failed.
    pub(crate) fn run(&self, jobs: &[&str]) -> bool {
        let nodes = || self.cluster.nodes.iter().filter(|node| node.is_listening(Tier::Container));
        jobs.iter().flat_map(|job| nodes().map(|node| node.run(job))).sum::<i32>() == 0
    }

    pub(crate) fn command(&self, args: &str, input: &str) -> Output {
        let mut command = spinetail();
        command.args(args.split(' ')).arg("--swift-dir").arg(self.cluster.swift_dir());
        let mut child = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
        child.wait_with_output().unwrap()
    }

    #[track_caller]
    pub(crate) fn succeed(&self, args: &str) -> String {
        let output = self.command(args, "");
        assert!(output.status.success(), "{args}: {}", output.stderr.escape_ascii());
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub(crate) fn refusal(&self, args: &str) -> String {
        let output = self.command(args, "");
        assert_eq!(output.status.code(), Some(1), "{args}");
        String::from_utf8(output.stderr).unwrap()
    }

    #[track_caller]
    pub(crate) fn json(&self, args: &str) -> Vec<Value> {
        serde_json::from_str(&self.succeed(&format!("{args} --json"))).unwrap()
    }

    pub(crate) fn purge(&self, container: &str) {
        self.succeed(&format!("container purge {container} --yes"));
    }

    /// The replicas and fragments on all devices.
    pub(crate) fn data_files(&self) -> usize {
        let files = self
            .cluster
            .nodes
            .iter()
            .flat_map(|node| [node.files("objects"), node.files("objects-1")]);
        files.flatten().filter(|file| file.extension().is_some_and(|it| it == "data")).count()
    }

    #[track_caller]
    pub(crate) fn assert_no_instance_is_left(&self) {
        assert_eq!(
            [self.json("gc list"), self.json("container stale-instances list")],
            [NOTHING, NOTHING]
        );
    }
}

const NOTHING: Vec<Value> = Vec::new();

fn names(names: &[&str]) -> Option<Vec<String>> {
    Some(names.iter().map(ToString::to_string).collect())
}
