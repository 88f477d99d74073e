//! One object server. It gets only names that the ring gives it, so its replicator moves none away.

use std::fmt;
use std::sync::Arc;

use anyhow::ensure;
use bytes::Bytes;
use spinetail_client::{Client, backend_target};
use spinetail_protocol::http::Method;
use spinetail_protocol::{Endpoint, HashSalt, Headers, Partition, PolicyIndex, header};
use spinetail_ring::{Ring, RingDevice, RingId};
use spinetail_runtime::clock;

use super::connection::{Expect, HttpServer, HttpSession, length};
use super::container::create_container;
use super::fragments::Fragments;
use super::http::HttpTarget;
use super::traits::{CONTENT_TYPE, unsupported};
use crate::cli::bench::args::Args;
use crate::cli::bench::catalog::Catalog;
use crate::cli::bench::script::Task;

pub(super) struct ObjectServer<'a> {
    http_server: HttpServer,
    ring: Arc<Ring>,
    salt: HashSalt,
    account: String,
    container: String,
    /// The header lines that name a container server, if it is to be told of writes.
    update_lines: String,
    fragments: Option<Fragments>,
    catalog: &'a Catalog,
}

/// The first of a partition's primaries that is on `server`, and its position among them.
fn primary_on<'r>(
    ring: &'r Ring,
    partition: Partition,
    server: &Endpoint,
) -> Option<(usize, &'r RingDevice)> {
    ring.primaries(partition).into_iter().enumerate().find(|(_, it)| it.address == *server)
}

impl<'a> ObjectServer<'a> {
    pub(super) async fn open(
        args: &Args,
        server: &Endpoint,
        client: &Client,
        policy: PolicyIndex,
        catalog: &'a Catalog,
    ) -> anyhow::Result<Self> {
        let conf = client.rings().conf();
        let ring = client.rings().ring(RingId::Object(policy))?;
        let mut partitions = (0..ring.partition_count() as u32).map(Partition);
        ensure!(
            partitions.any(|partition| primary_on(&ring, partition, server).is_some()),
            "{} gives {server} no partition; spell it as the ring does and check --policy, or for a container server use --mix row,list",
            RingId::Object(policy).file_name()
        );
        // This checks the names.
        client.container(&args.account, &args.container())?;
        let update_lines = if args.update_container {
            update_lines(args, client, policy).await?
        } else {
            String::new()
        };
        let fragments = match conf.policies.get(policy).and_then(|policy| policy.coding.as_ref()) {
            Some(coding) => Some(Fragments::new(coding, catalog).await?),
            None => None,
        };
        let mut headers = Headers::new();
        headers
            .extend((policy != PolicyIndex(0)).then(|| (header::POLICY_INDEX, policy.to_string())));
        if let Some(power) = ring.next_part_power() {
            headers.set_display("X-Backend-Next-Part-Power", power);
        }
        Ok(Self {
            http_server: HttpServer::new(server, headers, !args.no_keep_alive).await?,
            ring,
            salt: conf.salt.clone(),
            account: args.account.clone(),
            container: args.container(),
            update_lines,
            fragments,
            catalog,
        })
    }

    /// The object's path, and the server's position among its primaries.
    fn locate(&self, number: u64) -> (String, usize) {
        let mut name = self.catalog.name(number);
        let stem = name.len();
        for attempt in 1u64.. {
            let names = [self.account.as_str(), &self.container, &name];
            let partition = self.ring.partition(&self.salt.hash(&names));
            if let Some((position, device)) =
                primary_on(&self.ring, partition, &self.http_server.endpoint)
            {
                return (backend_target(&device.name, partition, &names), position);
            }
            name.replace_range(stem.., &format!("-{attempt}"));
        }
        unreachable!("the server has a partition")
    }

    fn content(&self, number: u64, position: usize) -> Vec<Bytes> {
        match &self.fragments {
            Some(fragments) => fragments.archive(self.catalog.size(number), position),
            None => self.catalog.content(number),
        }
    }
}

async fn update_lines(args: &Args, client: &Client, policy: PolicyIndex) -> anyhow::Result<String> {
    create_container(args, client, Some(policy)).await?;
    let ring = client.rings().ring(RingId::Container)?;
    let partition =
        ring.partition(&client.rings().conf().salt.hash(&[&args.account, &args.container()]));
    let device = ring.primaries(partition)[0];
    let headers = Headers::new()
        .with_display("X-Container-Host", &device.address)
        .with("X-Container-Device", &device.name)
        .with_display("X-Container-Partition", partition);
    Ok(String::from_utf8_lossy(headers.wire()).into())
}

impl fmt::Display for ObjectServer<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}/{} on the object server {}",
            self.account, self.container, self.http_server.endpoint
        )
    }
}

impl HttpTarget for ObjectServer<'_> {
    fn http_server(&self) -> &HttpServer {
        &self.http_server
    }

    async fn perform(&self, session: &mut HttpSession<'_>, task: &Task) -> anyhow::Result<u64> {
        let (method, number) = match *task {
            Task::Get(number) => (Method::Get, number),
            Task::Head(number) => (Method::Head, number),
            Task::Put(number) => (Method::Put, number),
            Task::Delete(number) | Task::Clear(number) => (Method::Delete, number),
            _ => return Err(unsupported(task)),
        };
        let (path, position) = self.locate(number);
        let read_head = || session.head(method, format_args!("{path}"), format_args!(""));
        let write_head = |lines: fmt::Arguments| {
            let now = clock::now().text();
            let update = &self.update_lines;
            session.head(
                method,
                format_args!("{path}"),
                format_args!("X-Timestamp: {now}\r\n{update}{lines}"),
            )
        };
        let (head, body, expect) = match (task, &self.fragments) {
            (Task::Get(_), _) => {
                (read_head(), Vec::new(), Expect::Content(self.content(number, position)))
            }
            (Task::Head(_), _) => (read_head(), Vec::new(), Expect::Anything),
            (Task::Put(_), Some(fragments)) => {
                let size = self.catalog.size(number);
                let head = write_head(format_args!("{}", fragments.upload_lines(size)));
                return fragments.upload(session, head.bytes, size, position).await;
            }
            (Task::Put(_), None) => {
                let body = self.content(number, position);
                let lines = format_args!(
                    "Content-Type: {CONTENT_TYPE}\r\nContent-Length: {}\r\n",
                    length(&body)
                );
                (write_head(lines), body, Expect::Anything)
            }
            (Task::Clear(_), _) => (write_head(format_args!("")), Vec::new(), Expect::Absence),
            _ => (write_head(format_args!("")), Vec::new(), Expect::Anything),
        };
        session.exchange(head, body, expect).await
    }
}
