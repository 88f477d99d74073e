//! An account behind Swift's proxy, or behind any server that stores what is PUT.

use std::fmt;

use anyhow::anyhow;
use spinetail_protocol::Headers;
use spinetail_protocol::http::Method;
use spinetail_protocol::path::quote;
use spinetail_protocol::sync_to::Url;

use super::connection::{Expect, HttpServer, HttpSession, length};
use super::http::{HttpTarget, page_after};
use super::traits::{CONTENT_TYPE, unsupported};
use crate::cli::bench::args::Args;
use crate::cli::bench::catalog::Catalog;
use crate::cli::bench::script::Task;

pub(super) struct Proxy<'a> {
    http_server: HttpServer,
    /// The container's.
    path: String,
    catalog: &'a Catalog,
}

impl<'a> Proxy<'a> {
    pub(super) async fn open(args: &Args, url: &Url, catalog: &'a Catalog) -> anyhow::Result<Self> {
        let mut headers = Headers::new().with("Host", url.host());
        let token = args.token.clone().or_else(|| std::env::var("OS_AUTH_TOKEN").ok());
        headers.extend(token.map(|token| ("X-Auth-Token", token)));
        let http_server = HttpServer::new(&url.server, headers, !args.no_keep_alive).await?;
        let http_server = if url.is_secure { http_server.with_tls()? } else { http_server };
        let path = format!("{}/{}", url.path.trim_end_matches('/'), quote(&args.container()));

        let policy: Headers = args.policy.iter().map(|name| ("X-Storage-Policy", name)).collect();
        let mut session = http_server.session();
        let policy = String::from_utf8_lossy(policy.wire());
        let head = session.head(
            Method::Put,
            format_args!("{path}"),
            format_args!("Content-Length: 0\r\n{policy}"),
        );
        session.exchange(head, Vec::new(), Expect::Anything).await.map_err(|error| {
            anyhow!("can't create the container {path}: {error}; check --url, --token and --policy")
        })?;
        drop(session);
        Ok(Self { http_server, path, catalog })
    }
}

impl fmt::Display for Proxy<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} through {}", self.path, self.http_server.endpoint)
    }
}

impl HttpTarget for Proxy<'_> {
    fn http_server(&self) -> &HttpServer {
        &self.http_server
    }

    async fn perform(&self, session: &mut HttpSession<'_>, task: &Task) -> anyhow::Result<u64> {
        let Self { path, catalog, .. } = self;
        let about = |method, number, lines: fmt::Arguments| {
            session.head(method, format_args!("{path}/{}", catalog.name(number)), lines)
        };
        let bare = |method, number| about(method, number, format_args!(""));
        let (request, body, expect) = match *task {
            Task::Get(number) => {
                (bare(Method::Get, number), Vec::new(), Expect::Content(catalog.content(number)))
            }
            Task::Head(number) => (bare(Method::Head, number), Vec::new(), Expect::Anything),
            Task::Delete(number) => (bare(Method::Delete, number), Vec::new(), Expect::Anything),
            Task::Clear(number) => (bare(Method::Delete, number), Vec::new(), Expect::Absence),
            Task::Put(number) => {
                let body = catalog.content(number);
                let lines = format_args!(
                    "Content-Type: {CONTENT_TYPE}\r\nContent-Length: {}\r\n",
                    length(&body)
                );
                (about(Method::Put, number, lines), body, Expect::Anything)
            }
            Task::List(number) => {
                let page = page_after(path, &catalog.name(number));
                let head = session.head(Method::Get, format_args!("{page}"), format_args!(""));
                (head, Vec::new(), Expect::Anything)
            }
            Task::Row(_) | Task::Rows { .. } => return Err(unsupported(task)),
        };
        session.exchange(request, body, expect).await
    }
}
