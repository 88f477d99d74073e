//! A reply, and how the errors of other layers become one.

use std::cell::RefCell;
use std::fmt::Display;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::LocalBoxStream;
use spinetail_protocol::header::{CONTENT_LENGTH, CONTENT_TYPE};
use spinetail_protocol::http::{Method, ResponseHead, date};
use spinetail_protocol::{Headers, Refusal, Status};
use spinetail_runtime::clock;
use spinetail_runtime::memory::{Kind, OutOfMemory, Reservation};
use spinetail_runtime::net::{Connection, NetError};
use spinetail_store::StoreError;

/// A head or a body up to this size is part of what each request reserves.
const SMALL_BYTES: usize = 8 << 10;

/// Either response is sent. `Err` lets a handler return early with `?`.
pub(crate) type Outcome = Result<Response, Response>;

pub(crate) struct Response {
    pub status: Status,
    pub headers: Headers,
    /// The body, or its start if `more` follows.
    pub body: Bytes,
    /// Whoever sets this also sets the Content-Length.
    pub more: Option<LocalBoxStream<'static, Result<Bytes, StoreError>>>,
}

impl Response {
    pub(crate) fn new(status: Status) -> Self {
        Self { status, headers: Headers::with_capacity(512), body: Bytes::new(), more: None }
    }

    pub(crate) fn with(mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.headers.set(name, value);
        self
    }

    pub(crate) fn with_display(mut self, name: impl AsRef<[u8]>, value: impl Display) -> Self {
        self.headers.set_display(name, value);
        self
    }

    pub(crate) fn with_body(self, content_type: &str, body: impl Into<Bytes>) -> Self {
        Self { body: body.into(), ..self.with(CONTENT_TYPE, content_type) }
    }

    /// Has the body count against the memory budget until it has been sent, in place of the
    /// `reservation` under which it was made.
    pub(crate) fn holding(self, mut reservation: Reservation) -> Self {
        // The body's buffer may be up to twice as long as its content.
        reservation.resize(if self.body.len() > SMALL_BYTES { 2 * self.body.len() } else { 0 });
        Self { body: reserved_bytes(self.body, reservation), ..self }
    }

    pub(crate) fn length(&self) -> u64 {
        self.headers.parsed(CONTENT_LENGTH).unwrap_or(self.body.len() as u64)
    }

    /// Returns whether all of it went out. If not, closing the connection tells the client so.
    pub(crate) async fn send(mut self, connection: &mut Connection, method: Method) -> bool {
        if !self.headers.contains(CONTENT_LENGTH) {
            self.headers.set(CONTENT_LENGTH, itoa::Buffer::new().format(self.body.len()));
        }
        if !self.headers.contains(CONTENT_TYPE) {
            // Swift's default, which the proxy passes on.
            self.headers.set(CONTENT_TYPE, "text/html; charset=UTF-8");
        }
        set_date(&mut self.headers);
        let head = Bytes::from(ResponseHead::encode(self.status, &self.headers));
        let mut reservation = Reservation::new(Kind::Request);
        if head.len() > SMALL_BYTES {
            // The metadata as it was stored, as headers, and encoded.
            reservation.resize(3 * head.len());
        }
        if method == Method::Head || !self.status.allows_body() {
            return connection.send(&mut [head]).await.is_ok();
        }
        let mut is_intact = connection.send(&mut [head, self.body]).await.is_ok();
        while is_intact
            && let Some(more) = &mut self.more
            && let Some(piece) = more.next().await
        {
            is_intact = match piece {
                Ok(piece) => connection.send(&mut [piece]).await.is_ok(),
                Err(error) => {
                    tracing::error!("cutting a reply short: {error}");
                    false
                }
            };
        }
        is_intact
    }
}

/// Keeps `reservation` for as long as anything refers to `bytes`, a zero-copy send included.
pub(crate) fn reserved_bytes(bytes: Bytes, reservation: Reservation) -> Bytes {
    struct Reserved {
        bytes: Bytes,
        _reservation: Reservation,
    }
    impl AsRef<[u8]> for Reserved {
        fn as_ref(&self) -> &[u8] {
            &self.bytes
        }
    }
    match reservation.bytes() {
        0 => bytes,
        _ => Bytes::from_owner(Reserved { bytes, _reservation: reservation }),
    }
}

fn set_date(headers: &mut Headers) {
    thread_local! {
        static LAST: RefCell<(u64, String)> = const { RefCell::new((u64::MAX, String::new())) };
    }
    LAST.with_borrow_mut(|(second, text)| {
        let now = clock::now().secs();
        if *second != now {
            *second = now;
            *text = date::format(now).to_string();
        }
        headers.set("Date", text);
    });
}

impl From<Refusal> for Response {
    fn from(refusal: Refusal) -> Self {
        Self::new(refusal.status).with_body("text/plain", refusal.reason.into_owned())
    }
}

impl From<Status> for Response {
    fn from(status: Status) -> Self {
        Refusal::from(status).into()
    }
}

impl From<OutOfMemory> for Response {
    fn from(error: OutOfMemory) -> Self {
        Refusal::from(error).into()
    }
}

impl From<NetError> for Response {
    fn from(error: NetError) -> Self {
        Refusal::from(error).into()
    }
}

/// The details go to the log only: they name paths, and the proxy shows our replies to clients.
impl From<StoreError> for Response {
    fn from(error: StoreError) -> Self {
        let status = match error {
            StoreError::WrongLength => return Status::CLIENT_DISCONNECT.into(),
            StoreError::Damaged(_) => return Status::NOT_FOUND.into(),
            StoreError::Busy(_) | StoreError::Locked(_) => Status::UNAVAILABLE,
            _ if error.is_shortage() => Status::UNAVAILABLE,
            _ if error.is_device_fault() => Status::INSUFFICIENT_STORAGE,
            _ => Status::INTERNAL_ERROR,
        };
        tracing::error!("{error}");
        status.into()
    }
}
