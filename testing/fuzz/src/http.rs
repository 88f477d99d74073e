//! Requests and replies on a connection: heads, and bodies in any framing.

use std::time::Duration;

use spinetail_protocol::http::{Framing, HeadLimits, RequestHead, ResponseHead};
use spinetail_protocol::{Headers, conditional};
use spinetail_runtime::Buffer;
use spinetail_runtime::net::{Connection, NetError};

use crate::delivery::read_in_any_split;
use crate::values;

/// Low, so that short inputs reach them.
const LIMITS: HeadLimits = HeadLimits {
    first_line_bytes: 200,
    header_line_bytes: 300,
    header_bytes: 1000,
    header_count: 20,
};
const MAX_MESSAGES: usize = 8;

/// A head as it would be sent on, and its body.
type Message = (Vec<u8>, Vec<u8>);

pub(crate) fn check(input: &[u8]) {
    if !input.contains(&b'\n') {
        return values::check(input);
    }
    read_in_any_split(input, async |connection| {
        let mut messages = Vec::new();
        while messages.len() < MAX_MESSAGES && messages.iter().all(Result::is_ok) {
            let message = match input.starts_with(b"HTTP") {
                true => reply(connection, input).await,
                false => request(connection, input).await,
            };
            messages.push(message.map_err(|error| error.to_string()));
        }
        messages
    });
}

async fn request(connection: &mut Connection, input: &[u8]) -> Result<Message, NetError> {
    let head = connection.read_request(&LIMITS, Duration::MAX).await?.ok_or(NetError::Closed)?;
    assert!(head.headers.len() < LIMITS.header_count);
    check_names(&head.headers, input);
    let again = RequestHead::parse(&head.encode(), &HeadLimits::REPLY).expect("it was a head");
    assert_eq!(again.encode(), head.encode());
    conditional::for_object(&head.headers, b"tag", 1_700_000_000);

    connection.begin_body(match Framing::of(&head.headers)? {
        Framing::Unstated => Framing::Length(0),
        framing => framing,
    });
    let mut body = Buffer::exactly(input.len().max(Buffer::SMALL));
    connection.fill_from_body(&mut body).await?;
    assert!(connection.body_is_finished());
    Ok((head.encode(), body.to_vec()))
}

async fn reply(connection: &mut Connection, input: &[u8]) -> Result<Message, NetError> {
    let head = connection.read_response().await?;
    check_distinct(&head.headers);
    connection.begin_body(Framing::of(&head.headers)?);
    let body = connection.read_body_to_end(1000).await?;
    assert!(body.len() <= input.len().min(1000));
    Ok((ResponseHead::encode(head.status, &head.headers), body))
}

/// No header may come to bear a name that its sender did not write.
fn check_names(headers: &Headers, input: &[u8]) {
    for (name, _) in headers.iter() {
        let is_written = input.windows(name.len()).any(|it| it.eq_ignore_ascii_case(name));
        assert!(is_written, "{headers:?}");
    }
}

/// Each header has one line, and a name of its own.
pub(crate) fn check_distinct(headers: &Headers) {
    let endings = headers.wire().iter().filter(|byte| b"\r\n".contains(byte));
    assert_eq!(endings.count(), 2 * headers.len());
    assert_eq!(headers.iter().collect::<Headers>().len(), headers.len(), "{headers:?}");
}
