//! A whole cluster, reached as its proxy would reach it.

use std::convert::Infallible;
use std::fmt;
use std::rc::Rc;
use std::sync::Arc;

use async_trait::async_trait;
use futures::{TryStreamExt, stream};
use spinetail_client::{Change, Client, Error, Extent, Freshness, ListOptions};
use spinetail_protocol::{PolicyIndex, header};
use spinetail_ring::Rings;

use super::container::{chosen_policy, create_container};
use super::traits::{CONTENT_TYPE, PAGE_ROWS, Session, Target, unsupported};
use crate::cli::bench::args::Args;
use crate::cli::bench::catalog::{Catalog, Verifier};
use crate::cli::bench::script::Task;

pub(super) struct Cluster<'a> {
    rings: Arc<Rings>,
    account: String,
    container: String,
    policy: PolicyIndex,
    keep_alive: bool,
    catalog: &'a Catalog,
}

impl<'a> Cluster<'a> {
    pub(super) async fn open(args: &Args, catalog: &'a Catalog) -> anyhow::Result<Self> {
        let client = args.cluster.client()?;
        Ok(Self {
            policy: create_container(args, &client, chosen_policy(args, &client)?).await?,
            rings: client.rings().clone(),
            account: args.account.clone(),
            container: args.container(),
            keep_alive: !args.no_keep_alive,
            catalog,
        })
    }
}

impl fmt::Display for Cluster<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{} through the rings", self.account, self.container)
    }
}

impl Target for Cluster<'_> {
    fn sessions(&self, count: usize) -> Vec<Box<dyn Session + '_>> {
        let client = Client::new(self.rings.clone(), Rc::default()).with_freshness(Freshness::Any);
        let client =
            if self.keep_alive { client } else { client.with_header("Connection", "close") };
        (0..count).map(|_| Box::new((self, client.clone())) as _).collect()
    }
}

#[async_trait(?Send)]
impl Session for (&Cluster<'_>, Client) {
    async fn perform(&mut self, task: &Task) -> anyhow::Result<u64> {
        let (Cluster { account, container, policy, catalog, .. }, client) = self;
        let container = client.container(account, container)?;
        let object = |number| container.object(&catalog.name(number), *policy);
        match *task {
            Task::Get(number) => {
                let mut download = std::pin::pin!(object(number)?.get(Extent::Whole).await?);
                let mut verifier = Verifier::new(catalog.content(number));
                while let Some(piece) = download.try_next().await? {
                    verifier.check(&piece)?;
                }
                verifier.finish()
            }
            Task::Head(number) => Ok(object(number)?.head().await.map(|_| 0)?),
            Task::Put(number) => {
                let body =
                    stream::iter(catalog.content(number).into_iter().map(Ok::<_, Infallible>));
                let change = Change::default().with(header::CONTENT_TYPE, CONTENT_TYPE);
                Ok(object(number)?.put(change, Some(catalog.size(number)), body).await?.length)
            }
            Task::Delete(number) => {
                Ok(object(number)?.delete(Change::default()).await.map(|_| 0)?)
            }
            Task::Clear(number) => match object(number)?.delete(Change::default()).await {
                Ok(_) | Err(Error::NotFound { .. }) => Ok(0),
                Err(error) => Err(error.into()),
            },
            Task::List(number) => {
                let marker = catalog.name(number);
                let page_size = Some(PAGE_ROWS);
                let options = ListOptions { marker, page_size, ..ListOptions::default() };
                Ok(container.list(options)?.next_page().await.map(|_| 0)?)
            }
            Task::Row(_) | Task::Rows { .. } => Err(unsupported(task)),
        }
    }
}
