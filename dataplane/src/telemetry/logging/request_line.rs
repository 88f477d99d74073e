//! A request's own line. It is written straight into the log's buffer, with no allocation, since
//! the general path of `tracing` would cost a small GET a sixth of its time.

use std::cell::RefCell;
use std::fmt::Write;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use spinetail_protocol::Status;
use spinetail_protocol::constraints::Tier;
use spinetail_protocol::http::Method;
use spinetail_protocol::http::date::format_iso_8601;
use spinetail_runtime::clock;
use tracing::Level;

use super::line::{Format, is_bare};

pub(crate) struct RequestLine<'a> {
    pub level: Level,
    pub server: Tier,
    pub peer: Option<IpAddr>,
    pub method: Method,
    pub path: &'a [u8],
    pub status: Status,
    pub bytes: u64,
    pub took: Duration,
}

thread_local! {
    /// The requests that end in one round of a core share one reading of the clock.
    static TIME_OF_ROUND: RefCell<(Option<Instant>, String)> =
        const { RefCell::new((None, String::new())) };
}

impl RequestLine<'_> {
    pub(super) fn write(&self, format: Format, out: &mut String) {
        // Each format gets a copy in which the keys and separators are constants.
        match format {
            Format::Text => self.write_as(Format::Text, out),
            Format::Json => self.write_as(Format::Json, out),
        }
    }

    #[inline(always)]
    fn write_as(&self, format: Format, out: &mut String) {
        TIME_OF_ROUND.with_borrow_mut(|(round, time)| {
            if round.replace(clock::round_start()) != *round {
                *time = format_iso_8601(clock::now());
            }
            format.push_start(out, time, self.level);
        });
        format.push_bare(out, |out| out.push_str("request"));
        format.push_key(out, "server");
        format.push_bare(out, |out| out.push_str(self.server.name()));
        if let Some(peer) = self.peer {
            format.push_key(out, "peer");
            format.push_bare(out, |out| push_address(out, peer));
        }
        format.push_key(out, "method");
        format.push_bare(out, |out| out.push_str(self.method.name()));
        format.push_key(out, "path");
        match str::from_utf8(self.path) {
            Ok(path) if is_bare(path) && !self.path.contains(&b'\'') => {
                format.push_bare(out, |out| out.push_str(path));
            }
            _ => format.push_text(out, &self.path.escape_ascii().to_string()),
        }
        format.push_key(out, "status");
        push_digits(out, self.status.0.into(), 1);
        format.push_key(out, "bytes");
        push_digits(out, self.bytes, 1);
        format.push_key(out, "seconds");
        push_digits(out, self.took.as_secs(), 1);
        out.push('.');
        push_digits(out, self.took.subsec_micros().into(), 6);
        format.push_transaction(out);
        format.push_end(out);
    }
}

/// Pads `number` with zeros to `min_digits`.
#[inline(always)]
fn push_digits(out: &mut String, number: u64, min_digits: usize) {
    let mut buffer = itoa::Buffer::new();
    let digits = buffer.format(number);
    (digits.len()..min_digits).for_each(|_| out.push('0'));
    // For a few bytes this is faster than a call to `memcpy`.
    digits.bytes().for_each(|digit| out.push(char::from(digit & 0x7f)));
}

fn push_address(out: &mut String, address: IpAddr) {
    let IpAddr::V4(address) = address else {
        let _ = write!(out, "{address}");
        return;
    };
    for octet in address.octets() {
        push_digits(out, octet.into(), 1);
        out.push('.');
    }
    out.pop();
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::FutureExt;

    use super::*;
    use crate::telemetry::logging::in_transaction;
    use crate::telemetry::logging::line::tests::logged_by;

    #[test]
    fn it_reads_as_the_same_event_would() {
        let peers = [None, Some("10.0.200.7".parse().unwrap()), Some("fd00::1".parse().unwrap())];
        let odd_paths = (0..=u8::MAX).map(|byte| vec![b'/', byte]);
        let paths = odd_paths.chain([vec![], "/d1/8/a/c/é".into()]);
        for (path, peer) in paths.zip(peers.into_iter().cycle()) {
            let line = RequestLine {
                level: Level::INFO,
                server: Tier::Object,
                peer,
                method: Method::Get,
                path: &path,
                status: Status::OK,
                bytes: 5120,
                took: Duration::from_micros(12_000_214),
            };
            let event = || {
                tracing::info!(
                    server = "object",
                    peer = peer.map(tracing::field::display),
                    method = "GET",
                    path = %path.escape_ascii(),
                    status = 200,
                    bytes = 5120,
                    seconds = 12.000214,
                    "request"
                )
            };
            for format in [Format::Text, Format::Json] {
                let mut written = String::new();
                let both = pin!(async {
                    line.write(format, &mut written);
                    (written, logged_by(format, event))
                });
                let (written, expected) = in_transaction(Some(&path), both).now_or_never().unwrap();
                assert_eq!(written.len(), expected.len());
                assert_eq!(written.split_once('Z').unwrap().1, expected.split_once('Z').unwrap().1);
            }
        }
    }
}
