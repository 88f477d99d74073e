//! An account behind Swift's proxy, or behind any server that stores what is PUT.

use std::fmt;

use anyhow::anyhow;
use spinetail_protocol::Headers;
use spinetail_protocol::http::Method;
use spinetail_protocol::path::quote;
use spinetail_protocol::sync_to::Url;

use super::http::{HttpTarget, page_after};
use super::link::{Door, Expect, Link, length};
use super::{CONTENT_TYPE, unfit};
use crate::cli::bench::args::Args;
use crate::cli::bench::catalog::Catalog;
use crate::cli::bench::script::Task;

pub(super) struct Proxy<'a> {
    door: Door,
    /// The container's.
    path: String,
    catalog: &'a Catalog,
}

impl<'a> Proxy<'a> {
    pub(super) async fn open(args: &Args, url: &Url, catalog: &'a Catalog) -> anyhow::Result<Self> {
        let mut headers = Headers::new().with("Host", url.host());
        let token = args.token.clone().or_else(|| std::env::var("OS_AUTH_TOKEN").ok());
        headers.extend(token.map(|token| ("X-Auth-Token", token)));
        let door = Door::new(&url.server, headers, !args.no_keep_alive).await?;
        let door = if url.is_secure { door.secured()? } else { door };
        let path = format!("{}/{}", url.path.trim_end_matches('/'), quote(&args.container()));

        let policy: Headers = args.policy.iter().map(|name| ("X-Storage-Policy", name)).collect();
        let mut link = door.link();
        let policy = String::from_utf8_lossy(policy.wire());
        let head = link.head(
            Method::Put,
            format_args!("{path}"),
            format_args!("Content-Length: 0\r\n{policy}"),
        );
        link.exchange((Method::Put, head), Vec::new(), Expect::Anything).await.map_err(
            |error| {
                anyhow!(
                    "can't create the container {path}: {error}; check --url, --token and --policy"
                )
            },
        )?;
        drop(link);
        Ok(Self { door, path, catalog })
    }
}

impl fmt::Display for Proxy<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} through {}", self.path, self.door.server)
    }
}

impl HttpTarget for Proxy<'_> {
    fn door(&self) -> &Door {
        &self.door
    }

    async fn perform(&self, link: &mut Link<'_>, task: &Task) -> anyhow::Result<u64> {
        let Self { path, catalog, .. } = self;
        let about = |method, number, lines: fmt::Arguments| {
            (method, link.head(method, format_args!("{path}/{}", catalog.name(number)), lines))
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
                let head = link.head(Method::Get, format_args!("{page}"), format_args!(""));
                ((Method::Get, head), Vec::new(), Expect::Anything)
            }
            Task::Row(_) | Task::Rows { .. } => return Err(unfit(task)),
        };
        link.exchange(request, body, expect).await
    }
}
