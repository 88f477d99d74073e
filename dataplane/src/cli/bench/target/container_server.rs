//! One replica of a container: the rows that object servers would send it, and its listing.

use std::collections::BTreeSet;
use std::fmt::{self, Write};
use std::ops::Range;

use anyhow::anyhow;
use bytes::Bytes;
use spinetail_client::{Client, backend_target};
use spinetail_protocol::http::Method;
use spinetail_protocol::{Endpoint, Headers, PolicyIndex, header};
use spinetail_ring::RingId;
use spinetail_runtime::clock;

use super::connection::{Expect, HttpServer, HttpSession};
use super::container::create_container;
use super::http::{HttpTarget, page_after};
use super::traits::{CONTENT_TYPE, unsupported};
use crate::cli::bench::args::Args;
use crate::cli::bench::catalog::Catalog;
use crate::cli::bench::script::Task;

/// No object lies behind these rows.
const ETAG: &str = "00000000000000000000000000000000";

pub(super) struct ContainerServer<'a> {
    http_server: HttpServer,
    path: String,
    policy: PolicyIndex,
    catalog: &'a Catalog,
}

impl<'a> ContainerServer<'a> {
    pub(super) async fn open(
        args: &Args,
        server: &Endpoint,
        client: &Client,
        policy: PolicyIndex,
        catalog: &'a Catalog,
    ) -> anyhow::Result<Self> {
        let ring = client.rings().ring(RingId::Container)?;
        let container = args.container();
        let names = [args.account.as_str(), &container];
        let partition = ring.partition(&client.rings().conf().salt.hash(&names));
        let primaries = ring.primaries(partition);
        let device =
            primaries.iter().find(|device| device.address == *server).ok_or_else(|| {
                let holders = Vec::from_iter(BTreeSet::from_iter(
                    primaries.iter().map(|it| it.address.to_string()),
                ));
                anyhow!(
                    "the container {container:?} belongs on {}; name one of those",
                    holders.join(", ")
                )
            })?;
        create_container(args, client, Some(policy)).await?;
        let headers = Headers::new().with_display(header::POLICY_INDEX, policy);
        let http_server = HttpServer::new(server, headers, !args.no_keep_alive).await?;
        Ok(Self {
            http_server,
            path: backend_target(&device.name, partition, &names),
            policy,
            catalog,
        })
    }

    /// The body of an UPDATE. Nothing in it needs an escape.
    fn rows(&self, numbers: Range<u64>, are_deleted: bool) -> Bytes {
        let now = clock::now();
        let deleted = u8::from(are_deleted);
        let policy = self.policy;
        let mut json = String::from("[");
        for number in numbers {
            let name = self.catalog.name(number);
            let size = self.catalog.size(number);
            write!(
                json,
                r#"{{"name":"{name}","created_at":"{now}","size":{size},"content_type":"{CONTENT_TYPE}","etag":"{ETAG}","deleted":{deleted},"storage_policy_index":{policy}}},"#
            )
            .expect("a String takes any write");
        }
        json.truncate(json.trim_end_matches(',').len());
        (json + "]").into()
    }
}

impl fmt::Display for ContainerServer<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} on the container server {}", self.path, self.http_server.endpoint)
    }
}

impl HttpTarget for ContainerServer<'_> {
    const HOLDS_ONLY_ROWS: bool = true;

    fn http_server(&self) -> &HttpServer {
        &self.http_server
    }

    async fn perform(&self, session: &mut HttpSession<'_>, task: &Task) -> anyhow::Result<u64> {
        let Self { path, catalog, .. } = self;
        let request = |method, target: fmt::Arguments, lines: fmt::Arguments| {
            let lines = format_args!("X-Timestamp: {}\r\n{lines}", clock::now().text());
            session.head(method, target, lines)
        };
        let (request, body) = match task {
            &Task::Row(number) => {
                let lines = format_args!(
                    "X-Size: {}\r\nX-Content-Type: {CONTENT_TYPE}\r\nX-Etag: {ETAG}\r\nContent-Length: 0\r\n",
                    catalog.size(number)
                );
                (
                    request(Method::Put, format_args!("{path}/{}", catalog.name(number)), lines),
                    Vec::new(),
                )
            }
            Task::Rows { numbers, are_deleted } => {
                let body = self.rows(numbers.clone(), *are_deleted);
                let lines = format_args!("Content-Length: {}\r\n", body.len());
                (request(Method::Update, format_args!("{path}"), lines), vec![body])
            }
            &Task::List(number) => {
                let page = page_after(path, &catalog.name(number));
                (request(Method::Get, format_args!("{page}"), format_args!("")), Vec::new())
            }
            _ => return Err(unsupported(task)),
        };
        session.exchange(request, body, Expect::Anything).await
    }
}
