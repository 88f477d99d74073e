//! A request whose body has not been read yet.

use std::time::Duration;

use bytes::Bytes;
use spinetail_protocol::http::{Framing, RequestHead, ResponseHead};
use spinetail_protocol::{Headers, Refusal, Status, Timestamp, header};
use spinetail_runtime::clock;
use spinetail_runtime::net::{Connection, NetError};

/// An unwanted body is read to save its connection only if it is this small, and this prompt.
const MAX_SKIPPED_BYTES: usize = 64 << 10;
const SKIP_TIMEOUT: Duration = Duration::from_millis(50);

pub(crate) struct Request<'a> {
    pub head: &'a RequestHead,
    pub framing: Framing,
    connection: &'a mut Connection,
    /// The client waits for a 100 Continue before it sends the body.
    awaits_continue: bool,
    /// The handler has sent the reply itself.
    pub(crate) is_answered: bool,
}

impl<'a> Request<'a> {
    pub(crate) fn new(
        head: &'a RequestHead,
        framing: Framing,
        connection: &'a mut Connection,
    ) -> Self {
        connection.begin_body(if framing == Framing::Unstated {
            Framing::Length(0)
        } else {
            framing
        });
        Self {
            head,
            framing,
            awaits_continue: head.expects_continue(),
            is_answered: false,
            connection,
        }
    }

    /// The connection to read the body from. A client that waits is told to go on, with
    /// `continue_headers`.
    pub(crate) async fn body(
        &mut self,
        continue_headers: &Headers,
    ) -> Result<&mut Connection, NetError> {
        if std::mem::take(&mut self.awaits_continue) {
            self.connection
                .send(&mut [ResponseHead::encode(Status::CONTINUE, continue_headers).into()])
                .await?;
        }
        Ok(self.connection)
    }

    /// Asks for a further chunked body, once the first is read: Swift's two-phase commit.
    pub(crate) async fn second_body(&mut self) -> Result<&mut Connection, NetError> {
        self.awaits_continue = true;
        self.connection.begin_body(Framing::Chunked);
        self.body(&Headers::new()).await
    }

    /// Starts a chunked 200 before the body is read, and leaves both to the handler. Whatever it
    /// then returns goes only to the log, and the connection closes.
    pub(crate) async fn duplex(&mut self, headers: Headers) -> Result<&mut Connection, NetError> {
        let headers = headers.with("Transfer-Encoding", "chunked");
        self.is_answered = true;
        let connection = self.body(&Headers::new()).await?;
        connection.send(&mut [ResponseHead::encode(Status::OK, &headers).into()]).await?;
        Ok(connection)
    }

    pub(crate) async fn whole_body(&mut self, max_bytes: usize) -> Result<Bytes, NetError> {
        match self.framing {
            Framing::Unstated | Framing::Length(0) => Ok(Bytes::new()),
            Framing::Length(length) if length > max_bytes as u64 => {
                Err(NetError::Invalid(Status::TOO_LARGE.into()))
            }
            _ => Ok(self.body(&Headers::new()).await?.read_body_to_end(max_bytes).await?.into()),
        }
    }

    /// Disposes of what the handler left unread. Returns whether the next request can follow.
    pub(crate) async fn skip_rest(self, reply: Status) -> bool {
        if self.is_answered || [Status::REQUEST_TIMEOUT, Status::CLIENT_DISCONNECT].contains(&reply)
        {
            return false;
        } else if self.connection.body_is_finished() {
            return true;
        }
        let skip = self.connection.read_body_to_end(MAX_SKIPPED_BYTES);
        !self.awaits_continue
            && matches!(Box::pin(clock::timeout(SKIP_TIMEOUT, skip)).await, Some(Ok(_)))
    }
}

/// The `X-Timestamp` that every write must carry.
pub(crate) fn required_timestamp(headers: &Headers) -> Result<Timestamp, Refusal> {
    let problem = if headers.contains(header::TIMESTAMP) {
        "Invalid X-Timestamp header"
    } else {
        "Missing X-Timestamp header"
    };
    headers.parsed(header::TIMESTAMP).ok_or(Status::BAD_REQUEST.because(problem))
}
