//! Reads the MIME documents of an upload off its connection, without copying the object's bytes.

use spinetail_protocol::footer::{self, Delimiter, Scan};
use spinetail_protocol::http::{HeadLimits, parse_headers};
use spinetail_protocol::{Headers, Refusal, Status};
use spinetail_runtime::Buffer;
use spinetail_runtime::net::{Connection, NetError};

/// For the footer, and for all else that is not the object.
const MAX_FOOTER_BYTES: usize = 256 << 10;
const MAX_HEAD_BYTES: usize = 16 << 10;
const MAX_BLANK_LINES: usize = 16;

fn invalid(reason: &'static str) -> NetError {
    Status::BAD_REQUEST.because(reason).into()
}

pub struct Documents<'a> {
    connection: &'a mut Connection,
    delimiter: Delimiter,
}

/// A document's headers. `None` if the body ends before them.
async fn read_head(connection: &mut Connection) -> Result<Option<Headers>, NetError> {
    let mut head = Vec::new();
    while let Some(line) =
        connection.read_body_line(MAX_HEAD_BYTES.saturating_sub(head.len())).await?
    {
        if line.is_empty() {
            return Ok(Some(parse_headers(&head, &HeadLimits::REPLY)?));
        }
        head.extend(line.into_iter().chain(*b"\n"));
    }
    Ok(None)
}

impl<'a> Documents<'a> {
    /// Reads up to the content of the first document.
    pub async fn open(connection: &'a mut Connection, boundary: &[u8]) -> Result<Self, NetError> {
        let mut opening = Some(Vec::new());
        for _ in 0..MAX_BLANK_LINES {
            if opening.as_ref().is_some_and(Vec::is_empty) {
                opening = connection.read_body_line(MAX_HEAD_BYTES).await?;
            }
        }
        if opening.as_deref().and_then(|line| line.strip_prefix(b"--")) != Some(boundary) {
            return Err(invalid("The body does not start with its MIME boundary"));
        }
        read_head(connection).await?.ok_or(invalid("The body has no object in it"))?;
        Ok(Self { connection, delimiter: Delimiter::new(boundary) })
    }

    /// Appends some of the current document to `buffer`. Returns false once the document has ended.
    pub async fn read(&mut self, buffer: &mut Buffer) -> Result<bool, NetError> {
        let start = buffer.len();
        if self.connection.read_body(buffer, u64::MAX).await? == 0 {
            return Ok(false);
        }
        let (Scan::EndsAt(clear) | Scan::ClearTo(clear)) = self.delimiter.scan(&buffer[start..]);
        if start + clear == buffer.len() {
            return Ok(true);
        }
        self.connection.unread_body(&buffer[start + clear..]);
        buffer.truncate(start + clear);
        let mut next = Buffer::exactly(self.delimiter.bytes().len());
        self.connection.fill_from_body(&mut next).await?;
        if *next == *self.delimiter.bytes() {
            return Ok(false);
        }
        // It only began like the delimiter, so at least its first byte is content.
        buffer.extend_from_slice(&next[..1]);
        self.connection.unread_body(&next[1..]);
        Ok(true)
    }

    pub async fn footer(&mut self) -> Result<Headers, NetError> {
        let has_next = self
            .connection
            .read_body_line(MAX_HEAD_BYTES)
            .await?
            .is_some_and(|rest| rest.is_empty());
        let head = if has_next { read_head(self.connection).await? } else { None };
        let head = head.ok_or(invalid("The body has no footer"))?;
        let rest = self.connection.read_body_to_end(MAX_FOOTER_BYTES).await?;
        let json =
            if let Scan::EndsAt(end) = self.delimiter.scan(&rest) { &rest[..end] } else { &rest };
        Ok(footer::parse(&head, json)?)
    }

    /// Reads to the end of the body, so that one that was cut short is noticed.
    pub async fn finish(self) -> Result<(), NetError> {
        self.connection.read_body_to_end(MAX_FOOTER_BYTES).await.map(drop)
    }
}

/// Reads the second body, in which the proxy confirms that enough fragments are stored.
pub async fn read_commit(connection: &mut Connection) -> Result<(), Refusal> {
    let head = read_head(connection).await?.unwrap_or_default();
    connection.read_body_to_end(MAX_FOOTER_BYTES).await?;
    match head.get("X-Document") {
        Some(b"put commit") => Ok(()),
        _ => Err(Status::INTERNAL_ERROR.because("The second body is not a commit")),
    }
}
