//! The MIME framing in which the proxy sends metadata, and a commit, after an object's bytes.

use std::fmt::Display;

use crate::http::HeadLimits;
use crate::{Digest, Headers, Refusal, Status, header};

pub const WANTS_FOOTER: &str = "X-Backend-Obj-Metadata-Footer";
pub const WANTS_COMMIT: &str = "X-Backend-Obj-Multiphase-Commit";
pub const TAKES_FOOTER: &str = "X-Obj-Metadata-Footer";
pub const TAKES_COMMIT: &str = "X-Obj-Multiphase-Commit";
pub const BOUNDARY: &str = "X-Backend-Obj-Multipart-Mime-Boundary";
pub const OBJECT_LENGTH: &str = "X-Backend-Obj-Content-Length";

/// Finds the end of a MIME document in bytes that arrive piece by piece.
pub struct Delimiter(memchr::memmem::Finder<'static>);

/// How much of some bytes is document.
#[derive(Debug, PartialEq, Eq)]
pub enum Scan {
    /// The delimiter starts at this index.
    EndsAt(usize),
    /// Bytes before this index are document. Any after it may begin the delimiter.
    ClearTo(usize),
}

impl Delimiter {
    pub fn new(boundary: &[u8]) -> Self {
        Self(memchr::memmem::Finder::new(&[b"\r\n--", boundary].concat()).into_owned())
    }

    pub fn bytes(&self) -> &[u8] {
        self.0.needle()
    }

    pub fn scan(&self, bytes: &[u8]) -> Scan {
        if let Some(at) = self.0.find(bytes) {
            return Scan::EndsAt(at);
        }
        let mut tails = bytes.len().saturating_sub(self.bytes().len())..bytes.len();
        Scan::ClearTo(
            tails.find(|&at| self.bytes().starts_with(&bytes[at..])).unwrap_or(bytes.len()),
        )
    }
}

/// What comes before the object's bytes.
pub fn opening(boundary: &str) -> String {
    format!("--{boundary}\r\nX-Document: object body\r\n\r\n")
}

/// What comes after the object's bytes. Unless it `is_last`, a [`commit`] follows in a body of its
/// own.
pub fn document(footer: &Headers, boundary: &str, is_last: bool) -> String {
    let field = |(name, value)| (header::python_text(name), header::python_text(value).into());
    let json = serde_json::Value::Object(footer.iter().map(field).collect()).to_string();
    let md5 = Digest::of(&json);
    let closing = if is_last { "--" } else { "" };
    format!(
        "\r\n--{boundary}\r\nX-Document: object metadata\r\nContent-MD5: {md5}\r\n\r\n\
         {json}\r\n--{boundary}{closing}\r\n"
    )
}

pub fn commit(boundary: &str) -> String {
    format!("X-Document: put commit\r\n\r\nput_commit_confirmation\r\n--{boundary}--")
}

/// The fields that all fragments of an object share.
pub fn of_coded_object(
    etag: Digest,
    length: u64,
    scheme: impl Display,
    segment_bytes: usize,
) -> Headers {
    Headers::new()
        .with_display(header::EC_ETAG, etag)
        .with_display(header::EC_CONTENT_LENGTH, length)
        .with_display("X-Object-Sysmeta-Ec-Scheme", scheme)
        .with_display("X-Object-Sysmeta-Ec-Segment-Size", segment_bytes)
        .with_display("X-Backend-Container-Update-Override-Etag", etag)
        .with_display("X-Backend-Container-Update-Override-Size", length)
}

/// Reads the footer document: JSON, with its MD5 among the document's headers.
pub fn parse(document: &Headers, json: &[u8]) -> Result<Headers, Refusal> {
    let sum = document.get("Content-Md5").filter(|sum| !sum.is_empty());
    let sum = sum.ok_or(Status::BAD_REQUEST.because("The footer has no Content-MD5"))?;
    if Digest::from_hex(sum) != Some(Digest::of(json)) {
        return Err(Status::UNPROCESSABLE.because("The footer does not match its Content-MD5"));
    }
    let invalid = || Status::BAD_REQUEST.because("The footer is not a JSON object of headers");
    let fields: serde_json::Map<_, _> = serde_json::from_slice(json).map_err(|_| invalid())?;
    // Setting a header searches all before it, and this runs on a core.
    if fields.len() >= HeadLimits::REPLY.header_count {
        return Err(Status::TOO_MANY_HEADERS.into());
    }
    let mut footers = Headers::new();
    for (name, value) in fields {
        let value = match value {
            serde_json::Value::Null => continue,
            serde_json::Value::String(text) => text,
            serde_json::Value::Bool(flag) => if flag { "True" } else { "False" }.to_owned(),
            serde_json::Value::Number(number) => number.to_string(),
            _ => return Err(invalid()),
        };
        footers.set_titled(&header::wire_bytes(&name), &header::wire_bytes(&value));
    }
    Ok(footers)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_possible_start_of_the_delimiter_is_held_back() {
        let delimiter = Delimiter::new(b"edge");
        assert_eq!(delimiter.scan(b"ab\r\n--edge\r\n"), Scan::EndsAt(2));
        assert_eq!(delimiter.scan(b"ab\r\n--ed"), Scan::ClearTo(2));
        assert_eq!(delimiter.scan(b"ab\r\n--ex"), Scan::ClearTo(8));
    }

    #[test]
    fn a_footer_must_match_its_sum() {
        let json = br#"{"x-object-meta-a": "caf\u00c3\u00a9", "etag": 7}"#;
        let summed = |bytes: &[u8]| Headers::new().with_display("Content-MD5", Digest::of(bytes));
        let expected = Headers::from_iter([("X-Object-Meta-A", "café"), ("Etag", "7")]);
        assert_eq!(parse(&summed(json), json), Ok(expected));
        assert_eq!(parse(&summed(b"other"), json).unwrap_err().status, Status::UNPROCESSABLE);
        assert_eq!(parse(&summed(b"[]"), b"[]").unwrap_err().status, Status::BAD_REQUEST);
        assert_eq!(parse(&Headers::new(), json).unwrap_err().status, Status::BAD_REQUEST);
    }

    #[test]
    fn a_footer_has_no_more_headers_than_a_reply() {
        let fields: Vec<_> = (0..1024).map(|name| format!("\"{name}\":1")).collect();
        let json = format!("{{{}}}", fields.join(","));
        let document = Headers::new().with_display("Content-MD5", Digest::of(&json));
        assert_eq!(parse(&document, json.as_bytes()), Err(Status::TOO_MANY_HEADERS.into()));
    }
}
