//! HTTP statuses, and the refusal of a request.

use std::borrow::Cow;
use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Status(pub u16);

macro_rules! statuses {
    ($($name:ident $code:literal $reason:literal,)*) => {
        impl Status {
            $(pub const $name: Self = Self($code);)*

            pub(crate) fn reason(self) -> &'static str {
                match self.0 {
                    $($code => $reason,)*
                    _ => "Unknown",
                }
            }
        }
    };
}

statuses! {
    CONTINUE 100 "Continue",
    OK 200 "OK",
    CREATED 201 "Created",
    ACCEPTED 202 "Accepted",
    NO_CONTENT 204 "No Content",
    PARTIAL_CONTENT 206 "Partial Content",
    MOVED_PERMANENTLY 301 "Moved Permanently",
    NOT_MODIFIED 304 "Not Modified",
    BAD_REQUEST 400 "Bad Request",
    UNAUTHORIZED 401 "Unauthorized",
    FORBIDDEN 403 "Forbidden",
    NOT_FOUND 404 "Not Found",
    METHOD_NOT_ALLOWED 405 "Method Not Allowed",
    NOT_ACCEPTABLE 406 "Not Acceptable",
    REQUEST_TIMEOUT 408 "Request Timeout",
    CONFLICT 409 "Conflict",
    LENGTH_REQUIRED 411 "Length Required",
    PRECONDITION_FAILED 412 "Precondition Failed",
    TOO_LARGE 413 "Request Entity Too Large",
    URI_TOO_LONG 414 "Request URI Too Long",
    RANGE_NOT_SATISFIABLE 416 "Requested Range Not Satisfiable",
    UNPROCESSABLE 422 "Unprocessable Entity",
    TOO_MANY_HEADERS 431 "Request Header Fields Too Large",
    CLIENT_DISCONNECT 499 "Client Disconnect",
    INTERNAL_ERROR 500 "Internal Error",
    NOT_IMPLEMENTED 501 "Not Implemented",
    UNAVAILABLE 503 "Service Unavailable",
    VERSION_NOT_SUPPORTED 505 "HTTP Version Not Supported",
    INSUFFICIENT_STORAGE 507 "Insufficient Storage",
}

impl Status {
    pub fn is_success(self) -> bool {
        (200..300).contains(&self.0)
    }

    pub fn allows_body(self) -> bool {
        self.0 >= 200 && self != Self::NO_CONTENT && self != Self::NOT_MODIFIED
    }

    pub fn because(self, reason: impl Into<Cow<'static, str>>) -> Refusal {
        Refusal { status: self, reason: reason.into() }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.0, self.reason())
    }
}

/// An error reply: the status, and a sentence for the body.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{status}: {reason}")]
pub struct Refusal {
    pub status: Status,
    pub reason: Cow<'static, str>,
}

impl From<Status> for Refusal {
    fn from(status: Status) -> Self {
        status.because(status.reason())
    }
}
