//! The heads of requests and replies.

use std::borrow::Cow;

use crate::constraints::Constraints;
use crate::headers::has_any;
use crate::{Headers, Refusal, Status, path};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Method {
    /// A spinetail extension: see [`crate::call`].
    Call,
    Delete,
    Get,
    Head,
    Options,
    Post,
    Put,
    Replicate,
    Ssync,
    /// A spinetail extension: see [`crate::sighting`].
    Survey,
    Update,
    /// Any verb that no Swift server knows.
    Other,
}

impl Method {
    pub fn parse(name: &[u8]) -> Self {
        use Method::*;
        let known = [Get, Put, Head, Delete, Post, Options, Replicate, Ssync, Survey, Update, Call];
        known.into_iter().find(|method| method.name().as_bytes() == name).unwrap_or(Other)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Call => "CALL",
            Self::Delete => "DELETE",
            Self::Get => "GET",
            Self::Head => "HEAD",
            Self::Options => "OPTIONS",
            Self::Post => "POST",
            Self::Put => "PUT",
            Self::Replicate => "REPLICATE",
            Self::Ssync => "SSYNC",
            Self::Survey => "SURVEY",
            Self::Update => "UPDATE",
            Self::Other => "OTHER",
        }
    }
}

/// Bounds on a head. A line must be shorter than its limit, line ending included.
#[derive(Clone, Copy, Debug)]
pub struct HeadLimits {
    pub first_line_bytes: usize,
    pub header_line_bytes: usize,
    pub header_bytes: usize,
    pub header_count: usize,
}

impl HeadLimits {
    /// Replies and stored metadata combine the headers of several requests, so they get more room.
    pub const REPLY: Self = Self {
        first_line_bytes: 8 << 10,
        header_line_bytes: 64 << 10,
        header_bytes: 256 << 10,
        header_count: 1024,
    };

    pub fn for_requests(constraints: &Constraints) -> Self {
        Self {
            first_line_bytes: constraints.max_request_line,
            header_line_bytes: constraints.max_header_size,
            header_bytes: 64 << 10,
            header_count: constraints.max_header_count(),
        }
    }

    /// Refuses the start of a head once no ending could make it acceptable.
    pub fn check_partial(&self, bytes: &[u8]) -> Result<(), Refusal> {
        let first_line = memchr::memchr(b'\n', bytes).map_or(bytes.len(), |at| at + 1);
        if first_line >= self.first_line_bytes {
            Err(Status::URI_TOO_LONG.into())
        } else if bytes.len() - first_line > self.header_bytes {
            Err(Status::BAD_REQUEST.because("Headers too large"))
        } else {
            Ok(())
        }
    }
}

/// The length of the head that `bytes` start with, once its blank line is there.
pub fn find_head_end(bytes: &[u8]) -> Option<usize> {
    memchr::memchr_iter(b'\n', bytes).find_map(|at| match bytes[at + 1..] {
        [b'\n', ..] => Some(at + 2),
        [b'\r', b'\n', ..] => Some(at + 3),
        _ => None,
    })
}

fn split_line(bytes: &[u8]) -> (&[u8], &[u8]) {
    bytes.split_at(memchr::memchr(b'\n', bytes).map_or(bytes.len(), |at| at + 1))
}

/// Unlike `trim_ascii`, leaves the form feed that a value may end with.
fn trim(mut bytes: &[u8]) -> &[u8] {
    while let [b' ' | b'\t' | b'\r' | b'\n', rest @ ..]
    | [rest @ .., b' ' | b'\t' | b'\r' | b'\n'] = bytes
    {
        bytes = rest;
    }
    bytes
}

/// Reads header lines up to a blank one. Names are spelled as Swift spells them, and the values
/// of a repeated name are joined with commas.
pub fn parse_headers(bytes: &[u8], limits: &HeadLimits) -> Result<Headers, Refusal> {
    parse_lines(bytes, limits, Underscores::Dash)
}

/// What becomes of a header with an underscore in its name.
#[derive(PartialEq)]
enum Underscores {
    Dash,
    /// The header is dropped, as stock Swift does in requests. `Content_Length` must not be taken
    /// for `Content-Length`.
    Ignore,
}

fn parse_lines(
    mut bytes: &[u8],
    limits: &HeadLimits,
    underscores: Underscores,
) -> Result<Headers, Refusal> {
    let mut headers = Headers::with_capacity(bytes.len() + 16);
    for count in 1.. {
        let line;
        (line, bytes) = split_line(bytes);
        if matches!(line, b"" | b"\n" | b"\r\n") {
            break;
        } else if line.len() >= limits.header_line_bytes {
            return Err(Status::BAD_REQUEST.because("Header line too long"));
        } else if count >= limits.header_count {
            return Err(Status::TOO_MANY_HEADERS.into());
        }
        let colon = memchr::memchr(b':', line).filter(|&at| at > 0 && !b" \t".contains(&line[0]));
        // Otherwise `Content\rLength` would be stored with a dash, and be taken for
        // `Content-Length`.
        let colon = colon.filter(|&at| !has_any(&line[..at], *b"\r"));
        let colon = colon.ok_or(Status::BAD_REQUEST.because("Malformed header line"))?;
        let mut name = Cow::from(&line[..colon]);
        let mut value = Cow::from(trim(&line[colon + 1..]));
        while bytes.starts_with(b" ") || bytes.starts_with(b"\t") {
            let folded;
            (folded, bytes) = split_line(bytes);
            let space = !value.is_empty() && !trim(folded).is_empty();
            value.to_mut().extend(space.then_some(&b' ').into_iter().chain(trim(folded)));
        }
        if has_any(&name, *b"_") {
            if underscores == Underscores::Ignore {
                continue;
            }
            name.to_mut().iter_mut().filter(|byte| **byte == b'_').for_each(|byte| *byte = b'-');
        }
        match headers.get(&name) {
            Some(first) if first == &*value && name.eq_ignore_ascii_case(b"Content-Length") => {
                continue;
            }
            Some(_) if name.eq_ignore_ascii_case(b"Content-Type") => continue,
            Some(first) => value = [first, b",", &value].concat().into(),
            None => {}
        }
        headers.set_titled(&name, &value);
    }
    Ok(headers)
}

fn keeps_alive(version: &[u8], headers: &Headers) -> bool {
    let says =
        |option: &[u8]| headers.items("Connection").any(|item| item.eq_ignore_ascii_case(option));
    if version == b"HTTP/1.0" { says(b"keep-alive") } else { !says(b"close") }
}

#[derive(Clone, Debug)]
pub struct RequestHead {
    pub method: Method,
    /// As sent: percent-encoded, with its query.
    pub target: Vec<u8>,
    pub headers: Headers,
    pub keep_alive: bool,
}

impl RequestHead {
    pub fn new(method: Method, target: impl Into<Vec<u8>>, headers: Headers) -> Self {
        Self { method, target: target.into(), headers, keep_alive: true }
    }

    pub fn parse(head: &[u8], limits: &HeadLimits) -> Result<Self, Refusal> {
        limits.check_partial(head)?;
        let (line, rest) = split_line(head);
        let mut words = trim(line).split(|&byte| byte == b' ');
        let (Some(method), Some(target), Some(version), None) =
            (words.next(), words.next(), words.next(), words.next())
        else {
            return Err(Status::BAD_REQUEST.because("Malformed request line"));
        };
        match version.strip_prefix(b"HTTP/") {
            Some([b'1', b'.', b'0'..=b'9']) => {}
            Some([b'2'..=b'9', b'.', b'0'..=b'9']) => {
                return Err(Status::VERSION_NOT_SUPPORTED.into());
            }
            _ => return Err(Status::BAD_REQUEST.because("Malformed HTTP version")),
        }
        let headers = parse_lines(rest, limits, Underscores::Ignore)?;
        let keep_alive = keeps_alive(version, &headers);
        Ok(Self {
            method: Method::parse(method),
            target: without_origin(target).into(),
            headers,
            keep_alive,
        })
    }

    fn split_target(&self) -> (&[u8], &[u8]) {
        match memchr::memchr(b'?', &self.target) {
            Some(at) => (&self.target[..at], &self.target[at + 1..]),
            None => (&self.target, &[]),
        }
    }

    /// The decoded path.
    pub fn path(&self) -> Result<Cow<'_, str>, Refusal> {
        let text = match path::unquote(self.split_target().0) {
            Cow::Borrowed(bytes) => str::from_utf8(bytes).ok().map(Cow::from),
            Cow::Owned(bytes) => String::from_utf8(bytes).ok().map(Cow::from),
        };
        text.ok_or(Status::PRECONDITION_FAILED.because("Invalid UTF8 or contains NULL"))
    }

    pub fn query(&self) -> &[u8] {
        self.split_target().1
    }

    pub fn expects_continue(&self) -> bool {
        self.headers.get("Expect").is_some_and(|value| value.eq_ignore_ascii_case(b"100-continue"))
    }

    pub fn encode(&self) -> Vec<u8> {
        let method = self.method.name().as_bytes();
        [method, b" ", &self.target, b" HTTP/1.1\r\n", self.headers.wire(), b"\r\n"].concat()
    }
}

fn without_origin(target: &[u8]) -> &[u8] {
    let after_scheme = target.strip_prefix(b"http://").or(target.strip_prefix(b"https://"));
    after_scheme.and_then(|rest| Some(&rest[memchr::memchr(b'/', rest)?..])).unwrap_or(target)
}

#[derive(Clone, Debug)]
pub struct ResponseHead {
    pub status: Status,
    pub headers: Headers,
    pub keep_alive: bool,
}

impl ResponseHead {
    pub fn parse(head: &[u8]) -> Result<Self, Refusal> {
        HeadLimits::REPLY.check_partial(head)?;
        let (line, rest) = split_line(head);
        let mut words = trim(line).split(|&byte| byte == b' ');
        let version = words.next().filter(|version| version.starts_with(b"HTTP/1."));
        let code = words.next().and_then(|code| str::from_utf8(code).ok()?.parse().ok());
        let (version, code) =
            version.zip(code).ok_or(Status::BAD_REQUEST.because("Malformed status line"))?;
        let headers = parse_headers(rest, &HeadLimits::REPLY)?;
        Ok(Self { status: Status(code), keep_alive: keeps_alive(version, &headers), headers })
    }

    pub fn encode(status: Status, headers: &Headers) -> Vec<u8> {
        let mut digits = itoa::Buffer::new();
        let code = digits.format(status.0).as_bytes();
        let reason = status.reason().as_bytes();
        [b"HTTP/1.1 ", code, b" ", reason, b"\r\n", headers.wire(), b"\r\n"].concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(head: impl AsRef<[u8]>) -> Result<RequestHead, u16> {
        let limits = HeadLimits::for_requests(&Constraints::default());
        RequestHead::parse(head.as_ref(), &limits).map_err(|refusal| refusal.status.0)
    }

    #[test]
    fn headers_are_normalised_folded_and_joined() {
        let head =
            b"PUT http://h/d/1/a%20b?q=1 HTTP/1.1\r\nX_B: 0\r\nx-a\xff: 1\r\n 2\nX-A\xff:\t3 \r\n\r\nbody";
        assert_eq!(find_head_end(head), Some(head.len() - 4));
        let request = parse(head).unwrap();
        assert_eq!((request.method, request.keep_alive), (Method::Put, true));
        assert_eq!((&*request.path().unwrap(), request.query()), ("/d/1/a b", &b"q=1"[..]));
        assert_eq!(request.headers.wire(), b"X-A\xff: 1 2,3\r\n");
    }

    #[test]
    fn bad_heads_get_swifts_status() {
        let with = |headers: String| format!("GET / HTTP/1.1\r\n{headers}\r\n");
        for (head, status) in [
            ("GET /a b HTTP/1.1\r\n\r\n".to_owned(), 400),
            ("GET / HTTP/2.0\r\n\r\n".to_owned(), 505),
            (format!("GET /{} HTTP/1.1\r\n\r\n", "a".repeat(8192)), 414),
            (with(format!("A: {}\r\n", "a".repeat(8192))), 400),
            (with(format!("A: {}\r\n", "a".repeat(8000)).repeat(9)), 400),
            (with("A: 1\r\n".repeat(300)), 431),
            (with("no colon\r\n".into()), 400),
            (with("Content\rLength: 5\r\n".into()), 400),
        ] {
            assert_eq!(parse(&head).unwrap_err(), status, "{head:.40}");
        }
        let request = parse("GET /%ff HTTP/1.0\r\n\r\n").unwrap();
        assert_eq!((request.path().unwrap_err().status.0, request.keep_alive), (412, false));
    }

    #[test]
    fn a_reply_round_trips() {
        let headers = Headers::new().with("Connection", "close");
        let head = ResponseHead::parse(&ResponseHead::encode(Status::CONFLICT, &headers)).unwrap();
        assert_eq!(
            (head.status, head.headers, head.keep_alive),
            (Status::CONFLICT, headers, false)
        );
    }

    #[test]
    fn folding_leaves_no_space_around_a_value() {
        let request = parse("GET / HTTP/1.1\r\nA:\r\n 1\r\n \r\n\r\n").unwrap();
        assert_eq!(request.headers.wire(), b"A: 1\r\n");
    }

    #[test]
    fn a_reply_that_arrives_whole_has_the_same_limits() {
        let head = format!("HTTP/1.1 200 {}\r\n\r\n", "a".repeat(8192));
        assert!(ResponseHead::parse(head.as_bytes()).is_err());
    }
}
