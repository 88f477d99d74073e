//! The body of an SSYNC request and of its reply.
//!
//! The sender lists its [`Offer`]s, and the receiver answers with a [`Want`] for each that it
//! lacks. The sender then streams [`Subrequest`]s, and the receiver says whether it stored them all.

use std::io::Write;

use crate::http::{HeadLimits, Method, parse_headers};
use crate::path::{quote, unquote};
use crate::{Headers, NameHash, ObjectName, Refusal, Status, Timestamp, header};

pub const CHECK_START: &str = ":MISSING_CHECK: START";
pub const CHECK_END: &str = ":MISSING_CHECK: END";
pub const UPDATES_START: &str = ":UPDATES: START";
pub const UPDATES_END: &str = ":UPDATES: END";

/// On the request: the fragment index that the receiver is to compare and store.
pub const FRAG_INDEX: &str = "X-Backend-Ssync-Frag-Index";
/// On the reply: the receiver understands [`NO_COMMIT`].
pub const ACCEPT_NO_COMMIT: &str = "X-Backend-Accept-No-Commit";
/// On a PUT: the fragment is not durable.
pub const NO_COMMIT: &str = "X-Backend-No-Commit";
/// Our addition to the reply: names the receiving process. A sender learns from it that the
/// receiver takes several sessions at once, and whether it has reached itself.
pub const RECEIVER: &str = "X-Backend-Spinetail-Receiver";

/// The longest line that either side reads.
pub const MAX_LINE_BYTES: usize = 64 << 10;

/// The times of the parts of an object. A tombstone counts as data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamps {
    pub data: Timestamp,
    pub meta: Timestamp,
    pub content_type: Timestamp,
}

impl Stamps {
    /// The times of a tombstone, or of an object that has had no POST.
    pub fn at(data: Timestamp) -> Self {
        Self { data, meta: data, content_type: data }
    }
}

/// What a sender has of one object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Offer {
    pub hash: NameHash,
    pub stamps: Stamps,
    /// False only for a fragment that awaits its commit.
    pub durable: bool,
}

/// The parts of an offer that a receiver lacks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Want {
    pub data: bool,
    pub meta: bool,
}

fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

fn unquoted(word: &[u8]) -> Option<String> {
    String::from_utf8(unquote(word).into()).ok()
}

/// `hex[__hex]`: ticks after `base`, and an offset.
fn encode_delta(stamp: Timestamp, base: Timestamp) -> String {
    let ticks = stamp.ticks_after(base);
    let ticks = format!("{}{:x}", if ticks < 0 { "-" } else { "" }, ticks.unsigned_abs());
    match stamp.offset() {
        0 => ticks,
        offset => format!("{ticks}__{offset:x}"),
    }
}

fn parse_delta(text: &str, base: Timestamp) -> Option<Timestamp> {
    let (ticks, offset) = text.split_once("__").unwrap_or((text, "0"));
    let ticks = base.ticks().checked_add_signed(i64::from_str_radix(ticks, 16).ok()?)?;
    Timestamp::from_parts(ticks, u64::from_str_radix(offset, 16).ok()?)
}

impl Offer {
    /// Appends the offer's line, with its ending.
    pub fn encode(&self, wire: &mut Vec<u8>) {
        let Stamps { data, meta, content_type } = self.stamps;
        let has_meta = meta != data;
        let extras = [
            has_meta.then(|| format!("m:{}", encode_delta(meta, data))),
            (has_meta && content_type != data)
                .then(|| format!("t:{}", encode_delta(content_type, data))),
            (!self.durable).then(|| "durable:False".into()),
        ];
        let extras = extras.into_iter().flatten().collect::<Vec<_>>().join(",");
        let space = if extras.is_empty() { "" } else { " " };
        write!(wire, "{} {data}{space}{extras}\r\n", self.hash).expect("a Vec takes any write");
    }

    /// Whatever a later Swift may add to the line is ignored.
    pub fn parse(line: &[u8]) -> Option<Self> {
        let mut words = words(line);
        let hash = NameHash::from_hex(words.next()?)?;
        let data = unquoted(words.next()?)?.parse().ok()?;
        let mut offer = Self { hash, stamps: Stamps::at(data), durable: true };
        for extra in unquoted(words.next().unwrap_or_default())?.split(',') {
            match extra.split_once(':') {
                Some(("m", delta)) => offer.stamps.meta = parse_delta(delta, data)?,
                Some(("t", delta)) => offer.stamps.content_type = parse_delta(delta, data)?,
                Some(("durable", flag)) => offer.durable = header::is_true(flag),
                _ => {}
            }
        }
        Some(offer)
    }
}

impl Want {
    /// What a receiver that has `held` needs of `offered`.
    pub fn of(offered: Stamps, held: Option<Stamps>) -> Option<Self> {
        let want = held.map_or(Self { data: true, meta: true }, |held| Self {
            data: offered.data > held.data,
            meta: offered.meta > held.meta
                || offered.content_type > held.content_type.max(offered.data),
        });
        want.within(offered)
    }

    /// Without the metadata, if `offered` has none apart from its data. Stock receivers ask anyway.
    pub fn within(self, offered: Stamps) -> Option<Self> {
        let meta = self.meta && offered.meta != offered.data;
        (self.data || meta).then_some(Self { meta, ..self })
    }

    /// Appends the line that asks for this of the object `hash`.
    pub fn encode(self, hash: NameHash, wire: &mut Vec<u8>) {
        let data = if self.data { "d" } else { "" };
        let meta = if self.meta { "m" } else { "" };
        write!(wire, "{hash} {data}{meta}\r\n").expect("a Vec takes any write");
    }

    /// Old receivers name no part, and mean the data.
    pub fn parse(line: &[u8]) -> Option<(NameHash, Self)> {
        let mut words = words(line);
        let hash = NameHash::from_hex(words.next()?)?;
        let parts = words.next().unwrap_or_default();
        let meta = parts.contains(&b'm');
        Some((hash, Self { data: parts.contains(&b'd') || !meta, meta }))
    }
}

/// The head of a PUT, POST or DELETE among the updates.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subrequest {
    pub method: Method,
    /// `account/container/object`, decoded.
    pub path: String,
    pub headers: Headers,
    /// How many bytes of content follow the head.
    pub length: u64,
}

impl Subrequest {
    /// Appends a head, with its blank line. A PUT's `headers` must state its length.
    pub fn encode(method: Method, name: &ObjectName, headers: &Headers, wire: &mut Vec<u8>) {
        write!(wire, "{} {}\r\n", method.name(), quote(name.as_str()))
            .expect("a Vec takes any write");
        wire.extend_from_slice(headers.wire());
        wire.extend_from_slice(b"\r\n");
    }

    pub fn parse(first_line: &[u8], header_lines: &[u8]) -> Result<Self, Refusal> {
        let invalid = |reason| Status::BAD_REQUEST.because(reason);
        let mut words = words(first_line);
        let method = Method::parse(words.next().unwrap_or_default());
        let path = words.next().and_then(|path| unquoted(path.strip_prefix(b"/")?));
        let path = path.ok_or(invalid("A subrequest has no valid path"))?;
        let mut headers = parse_headers(header_lines, &HeadLimits::REPLY)?;
        // Stock senders copy the object's name from its metadata into a POST.
        headers.remove("Name");
        let stated = headers.contains(header::CONTENT_LENGTH);
        let length = match (method, stated.then(|| headers.parsed(header::CONTENT_LENGTH))) {
            (Method::Put, Some(Some(length))) => length,
            (Method::Post | Method::Delete, None | Some(Some(0))) => 0,
            (Method::Put | Method::Post | Method::Delete, _) => {
                return Err(invalid("A subrequest has no valid Content-Length"));
            }
            _ => return Err(invalid("A subrequest is not a PUT, POST or DELETE")),
        };
        Ok(Self { method, path, headers, length })
    }
}

/// The line with which a receiver gives up.
pub fn error_line(refusal: &Refusal) -> String {
    format!(":ERROR: {} '{}'\n", refusal.status.0, refusal.reason.escape_default())
}

/// Whether a receiver's line says that it is too busy. A stock receiver says so by naming the lock
/// that it could not take.
pub fn means_busy(line: &[u8]) -> bool {
    let names_lock = || memchr::memmem::find(line, b".lock").is_some();
    line.starts_with(b":ERROR: 503 ") || (line.starts_with(b":ERROR: 0 ") && names_lock())
}

#[cfg(test)]
mod tests {
    use super::*;

    const HASH: &str = "9d41d8cd98f00b204e9800998ecf0abc";

    fn stamps(times: [&str; 3]) -> Stamps {
        let [data, meta, content_type] = times.map(|time| time.parse().unwrap());
        Stamps { data, meta, content_type }
    }

    #[test]
    fn offers_are_spelled_as_swift_spells_them() {
        for (times, durable, text) in [
            (["1", "1", "1"], true, "0000000001.00000"),
            (["1", "1", "1"], false, "0000000001.00000 durable:False"),
            (["1", "3", "2"], false, "0000000001.00000 m:30d40,t:186a0,durable:False"),
            (["1_2", "1_a", "1_2"], true, "0000000001.00000_0000000000000002 m:0__a"),
        ] {
            let hash = NameHash::from_hex(HASH).unwrap();
            let offer = Offer { hash, stamps: stamps(times), durable };
            let mut wire = Vec::new();
            offer.encode(&mut wire);
            assert_eq!(wire, format!("{HASH} {text}\r\n").as_bytes());
            assert_eq!(Offer::parse(&wire), Some(offer));
        }
    }

    #[test]
    fn an_offer_may_say_more_but_not_nonsense() {
        let parse = |rest| Offer::parse(format!("{HASH} {rest}").as_bytes());
        assert_eq!(parse("1 x:1,m%3A186a0 more").unwrap().stamps, stamps(["1", "2", "1"]));
        for rest in ["", "soon", "1 m:", "1 m:-fffffff", "1 t:7fffffffffffffff", "1 %ff"] {
            assert_eq!(parse(rest), None, "{rest}");
        }
    }

    #[test]
    fn only_newer_parts_are_wanted() {
        let want = |offered, held: Option<_>| {
            Want::of(stamps(offered), held.map(stamps)).map(|want| (want.data, want.meta))
        };
        assert_eq!(want(["2", "2", "2"], None), Some((true, false)));
        assert_eq!(want(["2", "3", "2"], Some(["1", "1", "1"])), Some((true, true)));
        assert_eq!(want(["2", "3", "2"], Some(["2", "3", "2"])), None);
        assert_eq!(want(["2", "3", "2"], Some(["1", "4", "1"])), Some((true, false)));
        assert_eq!(want(["1", "5", "1"], Some(["2", "4", "4"])), Some((false, true)));
        assert_eq!(want(["1", "3", "3"], Some(["1", "4", "2"])), Some((false, true)));
    }

    #[test]
    fn a_want_without_parts_means_the_data() {
        let parse = |parts| Want::parse(format!("{HASH}{parts}").as_bytes()).unwrap().1;
        let parts = ["", " d", " m", " dm"].map(parse).map(|want| (want.data, want.meta));
        assert_eq!(parts, [(true, false), (true, false), (false, true), (true, true)]);
    }

    #[test]
    fn a_subrequest_has_content_only_if_it_is_a_put() {
        let parse = |line: &str, headers: &str| {
            Subrequest::parse(line.as_bytes(), headers.as_bytes()).map(|it| (it.path, it.length))
        };
        assert_eq!(parse("PUT /a/c/%C3%A9%20", "content-length: 3\n"), Ok(("a/c/é ".into(), 3)));
        for (line, headers) in [
            ("PUT /a/c/o", ""),
            ("PUT /a/c/o", "Content-Length: -1\n"),
            ("POST /a/c/o", "Content-Length: 1\n"),
            ("GET /a/c/o", ""),
            ("DELETE /a/c/%ff", ""),
        ] {
            assert!(parse(line, headers).is_err(), "{line}");
        }
    }

    #[test]
    fn a_busy_receiver_is_told_from_a_failing_one() {
        assert!(means_busy(error_line(&Status::UNAVAILABLE.into()).as_bytes()));
        assert!(means_busy(b":ERROR: 0 '15 seconds: /srv/node/d/.lock'"));
        assert!(!means_busy(b":ERROR: 0 'Too many 100 failures to 0 successes'"));
    }
}
