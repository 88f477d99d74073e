//! A client that changes objects through the proxy, and remembers what the cluster must then hold.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::harness::{Cluster, Proxy, noise, now, wait_until};

const SIZES: [usize; 5] = [0, 700, 5000, 70_000, 1_100_000];

#[derive(Clone, Default)]
struct Expected {
    size: usize,
    color: String,
    deadline: Option<u64>,
}

pub(crate) struct Workload<'a> {
    policies: &'a [&'a str],
    pub containers: Vec<String>,
    objects: BTreeMap<String, Expected>,
    /// Deleted, or left to expire by `last_deadline`.
    gone: Vec<String>,
    last_deadline: u64,
    random: fastrand::Rng,
    pub steps: usize,
}

impl<'a> Workload<'a> {
    pub(crate) fn new(proxy: &Proxy, policies: &'a [&'a str]) -> Self {
        let containers = Default::default();
        let objects = Default::default();
        let gone = Default::default();
        let random = fastrand::Rng::with_seed(7);
        let mut workload =
            Self { policies, containers, objects, gone, last_deadline: 0, random, steps: 0 };
        policies.iter().for_each(|_| workload.add_container(proxy));
        workload
    }

    pub(crate) fn add_container(&mut self, proxy: &Proxy) {
        let policy = self.policies[self.containers.len() % self.policies.len()];
        let name = format!("{policy}{}", self.containers.len());
        proxy.request("PUT", &name).header("X-Storage-Policy", policy).expect(201);
        self.containers.push(name);
    }

    /// Any request that fails panics. A run of seven steps has every kind.
    pub(crate) fn step(&mut self, proxy: &Proxy) {
        let known = self.random.choice(self.objects.keys()).cloned();
        match (self.steps % 7, known) {
            (1, _) => self.put(proxy, Some(3600)),
            (2, Some(name)) => self.post(proxy, &name),
            (3, _) => self.put(proxy, Some(2)),
            (4, Some(name)) => self.read(proxy, &name),
            (6, Some(name)) => {
                proxy.request("DELETE", &name).expect(204);
                proxy.listing(name.split('/').next().unwrap(), "limit=5");
                self.objects.remove(&name);
                self.gone.push(name);
            }
            _ => self.put(proxy, None),
        }
        self.steps += 1;
    }

    fn put(&mut self, proxy: &Proxy, lifetime: Option<u64>) {
        let container = &self.containers[self.steps % self.containers.len()];
        let name = format!("{container}/é{}", self.steps);
        let size = SIZES[self.steps % SIZES.len()];
        let put =
            proxy.request("PUT", &name).header("X-Object-Meta-Color", "new").body(noise(size));
        match lifetime {
            // Counted from the request's own time, however late that is.
            Some(secs @ ..60) => {
                put.header("X-Delete-After", secs).expect(201);
                self.last_deadline = now().as_secs() + secs;
                self.gone.push(name);
            }
            _ => {
                let deadline = lifetime.map(|secs| now().as_secs() + secs);
                deadline.iter().fold(put, |put, at| put.header("X-Delete-At", at)).expect(201);
                self.objects.insert(name, Expected { size, color: "new".into(), deadline });
            }
        }
    }

    /// It lifts any deadline too.
    fn post(&mut self, proxy: &Proxy, name: &str) {
        let color = format!("shade {}", self.steps);
        proxy.request("POST", name).header("X-Object-Meta-Color", &color).expect(202);
        let object = self.objects.get_mut(name).unwrap();
        object.color = color;
        object.deadline = None;
    }

    fn read(&self, proxy: &Proxy, name: &str) {
        let reply = proxy.request("GET", name).expect(200);
        assert!(reply.body == noise(self.objects[name].size), "{name}");
    }

    pub(crate) fn await_deadlines(&self) {
        wait_until("the short deadlines pass", || now().as_secs() > self.last_deadline);
    }

    /// Replicas must have settled, and the short deadlines passed.
    pub(crate) fn check_objects(&self, proxy: &Proxy) {
        for (name, Expected { size, color, deadline }) in &self.objects {
            let reply = proxy.request("GET", name).expect(200);
            assert!(reply.body == noise(*size), "{name}");
            let found = reply.header("X-Delete-At").map(|at| at.parse().unwrap());
            assert_eq!(
                (reply.header("X-Object-Meta-Color"), found),
                (Some(&**color), *deadline),
                "{name}"
            );
        }
        self.gone.iter().for_each(|name| drop(proxy.request("HEAD", name).expect(404)));
    }

    pub(crate) fn live_objects(&self, prefix: &str) -> usize {
        self.objects.keys().filter(|name| name.starts_with(prefix)).count()
    }

    /// How the replicas of listings differ from what they should be.
    pub(crate) fn wrong_listings(&self, cluster: &Cluster) -> Vec<String> {
        let mut wrong = Vec::new();
        let mut compare = |name: &str,
                           kind: &str,
                           mut rows: Vec<(String, usize)>,
                           objects: usize| {
            rows.sort();
            let bytes: usize = rows.iter().map(|(_, bytes)| bytes).sum();
            let expected = format!("{rows:?} {:?}", [objects, bytes].map(|it| it.to_string()));
            for (position, replica) in cluster.replicas(name).into_iter().enumerate() {
                let reply = cluster.request_to(&replica, "HEAD", name).send();
                let rows = rows_with_shards(cluster, name, position);
                let rows: Vec<_> = rows
                    .iter()
                    .map(|it| (it["name"].as_str().unwrap(), it["bytes"].as_u64().unwrap()))
                    .collect();
                let totals = ["Object-Count", "Bytes-Used"]
                    .map(|it| reply.header(&format!("X-{kind}-{it}")).unwrap_or("none"));
                let found = format!("{rows:?} {totals:?}");
                if found != expected {
                    wrong.push(format!("{name} on {} has {found}, not {expected}", replica.device));
                }
            }
        };
        let mut containers = Vec::new();
        for container in &self.containers {
            let prefix = format!("{container}/");
            let rows = self
                .objects
                .iter()
                .filter_map(|(name, it)| Some((name.strip_prefix(&prefix)?.into(), it.size)));
            let rows: Vec<_> = rows.collect();
            containers.push((container.clone(), rows.iter().map(|(_, size)| size).sum()));
            compare(&format!("AUTH_test/{container}"), "Container", rows.clone(), rows.len());
        }
        compare("AUTH_test", "Account", containers, self.objects.len());
        wrong
    }
}

/// The rows of a listing's replica at `position`, and those of each shard's replica there.
fn rows_with_shards(cluster: &Cluster, name: &str, position: usize) -> Vec<Value> {
    let records = |kind| {
        let get = cluster.request_to(&cluster.replicas(name)[position], "GET", name);
        let reply = get.header("X-Backend-Record-Type", kind).query("format=json").send();
        serde_json::from_slice::<Vec<Value>>(&reply.body).unwrap_or_default()
    };
    let mut rows = records("object");
    if name.contains('/') {
        for shard in records("shard") {
            rows.extend(rows_with_shards(cluster, shard["name"].as_str().unwrap(), position));
        }
    }
    rows
}
