//! Delivers the container updates that failed when their objects were written.

use std::future::ready;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use futures::{StreamExt, stream};
use spinetail_client::internal::{ACCEPT_REDIRECTS, object_request, redirect_of};
use spinetail_client::{Pool, Reply, RequestError, Timeouts};
use spinetail_protocol::{Endpoint, HashSalt, Partition, PolicyIndex, Status, Suffix, header};
use spinetail_ring::Ring;
use spinetail_runtime::Tally;
use spinetail_runtime::clock::{self, Throttle};
use spinetail_store::{AsyncPendings, PendingFile, PendingUpdate, StoreError};

use crate::report::PassReport;

/// Sends one row to one container device.
pub async fn send_update(
    pool: &Pool,
    update: &PendingUpdate,
    (server, device, partition): (&Endpoint, &str, Partition),
    timeouts: Timeouts,
) -> Result<Reply, RequestError> {
    let headers = update.headers.clone();
    let head = object_request(update.method, device, partition, &update.target(), headers);
    pool.request(server, head, Bytes::new(), timeouts).await
}

pub struct ObjectUpdater<'a> {
    pub pool: &'a Pool,
    pub container_ring: &'a Ring,
    pub salt: &'a HashSalt,
    pub timeouts: Timeouts,
    pub concurrency: usize,
    pub throttle: &'a Throttle,
    pub reclaim_age: Duration,
}

enum Attempt {
    Delivered,
    Redirected,
    /// Every primary that lacks the row says that there is no such container.
    NoContainer,
    Failed(String),
}

impl ObjectUpdater<'_> {
    /// One pass over the pendings of one policy on one device.
    pub async fn run(&self, pendings: &AsyncPendings, policy: PolicyIndex) -> PassReport {
        let suffixes = match pendings.suffixes().await {
            Ok(suffixes) => suffixes,
            Err(error) => return Tally::failure(error).into(),
        };
        let passes = stream::iter(suffixes).map(|suffix| self.run_suffix(pendings, policy, suffix));
        passes
            .buffer_unordered(self.concurrency)
            .fold(PassReport::default(), |a, b| ready(a + b))
            .await
    }

    async fn run_suffix(
        &self,
        pendings: &AsyncPendings,
        policy: PolicyIndex,
        suffix: Suffix,
    ) -> PassReport {
        let files = match pendings.files(suffix).await {
            Ok(files) => files,
            Err(error) => return Tally::failure(error).into(),
        };
        let mut report = PassReport::default();
        let mut replaced = None;
        for file in files.into_iter().rev() {
            let outcome = match pendings.load(&file).await {
                Ok(None) => continue,
                Ok(Some(update)) if replaced.as_ref() == Some(&update.name) => {
                    pendings.remove(file).await.map(|()| Tally::DONE.into())
                }
                Ok(Some(update)) => {
                    // A PUT or DELETE replaces all older updates. A POST does not carry everything
                    // that they do.
                    if !update.headers.contains(header::ROW_META_TIMESTAMP) {
                        replaced = Some(update.name.clone());
                    }
                    self.throttle.admit(1).await;
                    self.deliver(pendings, policy, file, update).await
                }
                // It has been quarantined, so nothing is left for a later pass.
                Err(StoreError::Damaged(why)) => {
                    tracing::error!("{why}, and has been quarantined");
                    Ok(Tally::DONE.into())
                }
                Err(error) => Err(error),
            };
            report += outcome.unwrap_or_else(|error| Tally::failure(error).into());
        }
        report
    }

    async fn deliver(
        &self,
        pendings: &AsyncPendings,
        policy: PolicyIndex,
        file: PendingFile,
        saved: PendingUpdate,
    ) -> Result<PassReport, StoreError> {
        let mut update = saved.clone();
        if !update.headers.contains(header::POLICY_INDEX) {
            update.headers.set_display(header::POLICY_INDEX, policy);
        }
        update.headers.extend(ACCEPT_REDIRECTS);
        let mut attempt = self.attempt(&mut update).await;
        if matches!(attempt, Attempt::Redirected) {
            attempt = self.attempt(&mut update).await;
        }
        let why = match attempt {
            Attempt::Delivered => return pendings.remove(file).await.map(|()| Tally::DONE.into()),
            Attempt::Redirected => "it was redirected again".to_owned(),
            Attempt::NoContainer if self.is_old(&update) => {
                tracing::debug!("the update of {:?} is an orphan", update.name.as_str());
                return Ok(PassReport { orphans: 1, ..PassReport::default() });
            }
            Attempt::NoContainer => "its container is not found".to_owned(),
            Attempt::Failed(why) => why,
        };
        update.headers = saved.headers.clone();
        if update != saved {
            pendings.rewrite(&file, &update).await?;
        }
        let name = update.name.as_str();
        Ok(Tally::failure(format_args!("the update of {name:?} still waits: {why}")).into())
    }

    /// Whether replication would have brought the update's container to its primaries by now.
    fn is_old(&self, update: &PendingUpdate) -> bool {
        let written = update.headers.parsed(header::TIMESTAMP).unwrap_or_default();
        clock::now().since(written) > self.reclaim_age
    }

    /// Tries the primaries that lack the row, and notes the progress in `update`.
    async fn attempt(&self, update: &mut PendingUpdate) -> Attempt {
        let target = update.target();
        let partition =
            self.container_ring.partition(&self.salt.hash(&[target.account(), target.container()]));
        let mut devices = self.container_ring.primaries(partition);
        if devices.is_empty() {
            return Attempt::Failed("the container ring has no device for it".into());
        }
        devices.retain(|device| !update.successes.contains(&device.id));
        let sends = devices.iter().map(|device| {
            send_update(
                self.pool,
                update,
                (&device.replication_address, &device.name, partition),
                self.timeouts,
            )
        });
        let replies = join_all(sends).await;
        let mut failure = None;
        let mut redirect = None;
        let is_not_found = |reply: &Result<Reply, _>| {
            reply.as_ref().is_ok_and(|it| it.status == Status::NOT_FOUND)
        };
        if !replies.is_empty() && replies.iter().all(is_not_found) {
            return Attempt::NoContainer;
        }
        for (device, reply) in devices.iter().zip(replies) {
            match reply {
                Ok(reply) if reply.status.is_success() => update.successes.push(device.id),
                Ok(reply) => {
                    redirect = redirect.max(redirect_of(&reply));
                    failure =
                        Some(format!("{} answered {}", device.replication_address, reply.status));
                }
                Err(error) => failure = Some(error.to_string()),
            }
        }
        match (redirect, failure) {
            (Some((_, shard)), _) => {
                follow(update, shard);
                Attempt::Redirected
            }
            (None, Some(why)) => Attempt::Failed(why),
            (None, None) => Attempt::Delivered,
        }
    }
}

/// A shard that comes up twice is a loop, which starts the search again from the root.
fn follow(update: &mut PendingUpdate, shard: String) {
    update.successes.clear();
    if update.redirect_history.contains(&shard) {
        update.container_path = None;
        update.redirect_history = Vec::new();
    } else {
        update.redirect_history.push(shard.clone());
        update.container_path = Some(shard);
    }
}

#[cfg(test)]
mod tests {
    use spinetail_protocol::http::Method;
    use spinetail_protocol::{Headers, ObjectName};

    use super::*;

    #[test]
    fn redirects_are_followed_until_they_loop() {
        let headers = Headers::from_iter([
            ("Location", "/.shards_a/c%201/o/p"),
            ("X-Backend-Location-Is-Quoted", "true"),
            ("X-Backend-Redirect-Timestamp", "5"),
        ]);
        let (_, shard) =
            redirect_of(&Reply { status: Status::MOVED_PERMANENTLY, headers, body: Bytes::new() })
                .unwrap();
        let mut update =
            PendingUpdate::new(Method::Put, ObjectName::parse("/a/c/o/p").unwrap(), Headers::new());
        update.successes.push(1);
        follow(&mut update, shard.clone());
        assert_eq!((update.target().as_str(), update.successes.len()), ("/.shards_a/c 1/o/p", 0));
        follow(&mut update, shard);
        assert_eq!(update.target().as_str(), "/a/c/o/p");
    }
}
