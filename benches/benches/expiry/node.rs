//! A node with ten containers, and the requests that a proxy would send it.

use std::fs;
use std::thread::sleep;
use std::time::Duration;

use anyhow::Context;
use spinetail_benches::{Cluster, Connection, Process, Software, unix_time};
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::{Deadline, Status, expirer_queue};

pub(crate) const CONTAINERS: usize = 10;

pub(crate) struct Node {
    _processes: Vec<Process>,
    pub cluster: Cluster,
}

pub(crate) fn sleep_until(time: f64) {
    sleep(Duration::from_secs_f64((time - unix_time()).max(0.0)));
}

/// The deadline leads the name, so that a listing shows the most overdue first.
pub(crate) fn name(number: usize, deadline: u64) -> String {
    format!("a/c{}/{deadline:010}-{number}", number % CONTAINERS)
}

pub(crate) fn is_reaped(objects: &mut Connection, name: &str) -> anyhow::Result<bool> {
    Ok(objects.send("HEAD", name, "X-Backend-Replication: true\r\n", b"")?.status
        == Status::NOT_FOUND)
}

impl Node {
    /// Each server is a process of its own, so that the container's log has every request.
    pub(crate) fn start(software: Software) -> anyhow::Result<Self> {
        let cluster = Cluster::new(software, 1, "")?;
        cluster.configure(0, Tier::Container, "log_requests = true")?;
        let mut processes = Tier::ALL
            .map(|tier| cluster.serve(0, tier))
            .into_iter()
            .collect::<anyhow::Result<Vec<_>>>()?;
        if software == Software::Stock {
            processes.push(cluster.start_memcached()?);
            for (tier, daemon) in
                [(Tier::Object, "expirer"), (Tier::Object, "updater"), (Tier::Container, "updater")]
            {
                processes.push(cluster.start_stock(0, tier, daemon, &[])?);
            }
        }
        cluster.connect(0, Tier::Account)?.request("PUT", "a", "", b"")?;
        for container in 0..CONTAINERS {
            cluster.connect(0, Tier::Container)?.request(
                "PUT",
                &format!("a/c{container}"),
                "",
                b"",
            )?;
        }
        Ok(Self { _processes: processes, cluster })
    }

    pub(crate) fn upload(
        &self,
        objects: &mut Connection,
        name: &str,
        deadline: u64,
    ) -> anyhow::Result<()> {
        let container = name.rsplit_once('/').map_or(name, |(container, _)| container);
        let mut headers = self.cluster.update_headers("X-Container", Tier::Container, container);
        let deadline = Deadline::from_secs(deadline);
        let queue = expirer_queue::container(deadline, self.cluster.hash(name));
        headers += &format!("X-Delete-At: {deadline}\r\nX-Delete-At-Container: {queue}\r\n");
        headers += &self.cluster.update_headers(
            "X-Delete-At",
            Tier::Container,
            &format!(".expiring_objects/{queue}"),
        );
        objects.request("PUT", name, &headers, &[7; 1024]).map(drop)
    }

    /// How many rows the container server has been asked to write or delete.
    pub(crate) fn container_writes(&self) -> anyhow::Result<usize> {
        let log = fs::read_to_string(self.cluster.log(0, Tier::Container))?;
        // As Swift and spinetail log them.
        let writes = ["\"PUT /", "\"DELETE /", " method=PUT ", " method=DELETE "];
        let count = log.lines().filter(|line| writes.iter().any(|it| line.contains(it))).count();
        count.checked_sub(CONTAINERS).context("the container server's log lacks its requests")
    }
}
