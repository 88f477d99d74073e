//! One replica's side of an upload: the MIME documents that go to its server.
//!
//! Replicas get a footer too, as fragments must. Its ETag lets a server check the bytes before it
//! stores them, and a body that ends without it is never stored.

use bytes::Bytes;
use futures::StreamExt;
use futures::channel::mpsc::Receiver;
use spinetail_protocol::conditional::unquote_etag;
use spinetail_protocol::footer::{
    self, BOUNDARY, TAKES_COMMIT, TAKES_FOOTER, WANTS_COMMIT, WANTS_FOOTER,
};
use spinetail_protocol::http::{Method, ResponseHead};
use spinetail_protocol::{Headers, Status, header};
use spinetail_runtime::Md5;
use spinetail_runtime::net::{Connection, NetError};

use crate::quorum_write::{ReplicaWriter, Stage};
use crate::replies::bad_reply;
use crate::{Pool, Reply};

#[derive(Clone)]
pub(super) enum Part {
    Data(Vec<Bytes>),
    /// The footer. A fragment's sender adds its index and its own ETag.
    End(Headers),
    Commit,
}

pub(super) struct Sender {
    writer: ReplicaWriter,
    /// `None` for a replica.
    index: Option<u8>,
    boundary: String,
    parts: Receiver<Part>,
}

/// For a server that was waiting for more when the upload was given up.
fn given_up() -> Reply {
    Reply { status: Status::CONTINUE, headers: Headers::new(), body: Bytes::new() }
}

impl Sender {
    pub(super) fn new(writer: ReplicaWriter, index: Option<u8>, parts: Receiver<Part>) -> Self {
        Self { writer, index, boundary: format!("{:032x}", fastrand::u128(..)), parts }
    }

    pub(super) async fn run(mut self, mut headers: Headers) {
        headers.extend([
            ("Transfer-Encoding", "chunked"),
            ("Expect", "100-continue"),
            (BOUNDARY, &self.boundary),
            (WANTS_FOOTER, "yes"),
        ]);
        headers.extend(self.index.map(|_| (WANTS_COMMIT, "yes")));
        while self.writer.advance() {
            let placement = self.writer.placement.clone();
            let position = self.writer.position;
            let outcome = match placement.start(position, Method::Put, &headers).await {
                Err(error) => Err(error),
                Ok((connection, head)) if head.status != Status::CONTINUE => {
                    self.refusal(connection, head).await
                }
                Ok((_, head)) if !self.is_understood(&head) => {
                    Err(bad_reply("it takes no footers"))
                }
                Ok((connection, _)) => {
                    // From here on parts are taken from the queue, so a handoff could not start
                    // over.
                    self.writer.reach(Stage::Ready);
                    let outcome = self.send(connection).await;
                    self.writer.record(outcome);
                    return;
                }
            };
            if self.writer.record(outcome) {
                return;
            }
        }
    }

    fn is_understood(&self, head: &ResponseHead) -> bool {
        head.headers.is_true(TAKES_FOOTER)
            && (self.index.is_none() || head.headers.is_true(TAKES_COMMIT))
    }

    /// A reply that came before the request was over, which leaves the connection unusable.
    async fn refusal(&self, connection: Connection, head: ResponseHead) -> Result<Reply, NetError> {
        if head.status.0 < 300 {
            return Err(bad_reply("success before the upload was over"));
        }
        let head = ResponseHead { keep_alive: false, ..head };
        self.writer.placement.finish(self.writer.position, connection, head).await
    }

    async fn send(&mut self, mut connection: Connection) -> Result<Reply, NetError> {
        let Some(etag) = self.send_object(&mut connection).await? else { return Ok(given_up()) };
        let mut head = Pool::read_reply(&mut connection, Method::Put).await?;
        if self.index.is_some() {
            if head.status != Status::CONTINUE {
                return self.refusal(connection, head).await;
            }
            self.writer.reach(Stage::Written);
            let Some(Part::Commit) = self.parts.next().await else { return Ok(given_up()) };
            connection.end_chunks_with(&footer::commit(&self.boundary)).await?;
            head = Pool::read_reply(&mut connection, Method::Put).await?;
        }
        if !head.status.is_success() {
            return self.refusal(connection, head).await;
        }
        if head.headers.get(header::ETAG).map(unquote_etag) != Some(etag.as_bytes()) {
            return Err(bad_reply("the ETag of other bytes than were sent"));
        }
        self.writer.placement.finish(self.writer.position, connection, head).await
    }

    /// Returns the ETag of what was sent, or `None` if the upload was given up.
    async fn send_object(
        &mut self,
        connection: &mut Connection,
    ) -> Result<Option<String>, NetError> {
        let mut unsent = vec![footer::opening(&self.boundary).into()];
        let mut md5 = Md5::default();
        let mut footer = loop {
            match self.parts.next().await {
                Some(Part::Data(pieces)) => {
                    for piece in pieces.iter().filter(|_| self.index.is_some()) {
                        md5.update(piece.clone()).await;
                    }
                    unsent.extend(pieces);
                    connection.send_chunk(&std::mem::take(&mut unsent)).await?;
                }
                Some(Part::End(footer)) => break footer,
                Some(Part::Commit) | None => return Ok(None),
            }
        };
        connection.send_chunk(&unsent).await?;
        if let Some(index) = self.index {
            footer.set_display(header::EC_FRAG_INDEX, index);
            footer.set_display(header::ETAG, md5.finish().await);
        }
        let document = footer::document(&footer, &self.boundary, self.index.is_none());
        connection.end_chunks_with(&document).await?;
        Ok(footer.text(header::ETAG).map(str::to_owned))
    }
}
