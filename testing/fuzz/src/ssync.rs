//! Both halves of an SSYNC: offers and subrequests one way, wants and errors the other.

use spinetail_protocol::ssync::{self, Offer, Subrequest, Want};
use spinetail_protocol::{ObjectName, Status};

use crate::delivery::read_in_any_chunks;
use crate::http::check_distinct;

/// Low, so that short inputs reach it.
const MAX_LINE_BYTES: usize = 500;

pub(crate) fn check(input: &[u8]) {
    let _ = read_in_any_chunks(input, spinetail_repair::fuzzing::ssync_reply);
    let lines = read_in_any_chunks(input, async |connection| {
        let mut lines = Vec::new();
        while let Ok(Some(line)) = connection.read_body_line(MAX_LINE_BYTES).await {
            lines.push(line);
        }
        lines
    });
    for (line, sent) in lines.iter().zip(input.split(|&byte| byte == b'\n')) {
        assert!(line == sent || Some(&line[..]) == sent.strip_suffix(b"\r"));
        offer(line);
        want(line);
    }
    for head in lines.split(Vec::is_empty).filter_map(<[_]>::split_first) {
        subrequest(head.0, &head.1.join(&b'\n'));
    }
    let refusal = Status::BAD_REQUEST.because(String::from_utf8_lossy(input).into_owned());
    assert_eq!(ssync::error_line(&refusal).matches(['\r', '\n']).count(), 1);
}

fn offer(line: &[u8]) {
    let Some(mut offer) = Offer::parse(line) else { return };
    let mut wire = Vec::new();
    offer.encode(&mut wire);
    // As in Swift, a content type has a time of its own only beside newer metadata.
    if offer.stamps.meta == offer.stamps.data {
        offer.stamps.content_type = offer.stamps.data;
    }
    assert_eq!(Offer::parse(&wire), Some(offer));
    assert_eq!(Want::of(offer.stamps, Some(offer.stamps)), None);
}

fn want(line: &[u8]) {
    let Some((hash, want)) = Want::parse(line) else { return };
    let mut wire = Vec::new();
    want.encode(hash, &mut wire);
    assert_eq!(Want::parse(&wire), Some((hash, want)));
}

fn subrequest(first_line: &[u8], header_lines: &[u8]) {
    let Ok(request) = Subrequest::parse(first_line, header_lines) else { return };
    check_distinct(&request.headers);
    let Some(name) = ObjectName::parse(&format!("/{}", request.path)) else { return };
    let mut wire = Vec::new();
    Subrequest::encode(request.method, &name, &request.headers, &mut wire);
    let end = wire.iter().position(|&byte| byte == b'\n').expect("it has a first line");
    assert_eq!(Subrequest::parse(&wire[..end], &wire[end + 1..]), Ok(request));
}
