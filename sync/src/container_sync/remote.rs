//! The container in the other cluster: the three requests that it gets, and their credentials.

use std::cell::Cell;

use ring::hmac;
use spinetail_client::Download;
use spinetail_protocol::http::{Method, RequestHead, ResponseHead};
use spinetail_protocol::path::quote;
use spinetail_protocol::sync_to::{Realm, Url};
use spinetail_protocol::{Headers, Status, Timestamp, header};

use super::error::SyncError;
use super::http::HttpClient;

pub(super) const SYNC_KEY: &str = "X-Container-Sync-Key";
const SYNC_AUTH: &str = "X-Container-Sync-Auth";
/// Asks about a symlink or a manifest itself, and not about what it points to.
const NO_FOLLOW_QUERY: &str = "?symlink=get&multipart-manifest=get";
/// A body up to this size is sent with its request, without `Expect: 100-continue`, if a HEAD has
/// shown that the destination lacks it.
const SMALL_BODY_BYTES: u64 = 64 << 10;

pub(super) struct Remote<'a> {
    http: HttpClient<'a>,
    realm: Option<Realm>,
    container_key: String,
    /// The position, among the realm's keys, of the one that was accepted last.
    good_key: Cell<usize>,
    /// Set if the destination refuses a HEAD. Without a realm, most proxies accept the sync key
    /// only for writes.
    is_write_only: Cell<bool>,
}

impl<'a> Remote<'a> {
    pub(super) fn new(http: HttpClient<'a>, realm: Option<Realm>, container_key: String) -> Self {
        Self { http, realm, container_key, good_key: Cell::new(0), is_write_only: Cell::new(false) }
    }

    pub(super) fn url(&self) -> &Url {
        self.http.url()
    }

    /// Whether it is known to have the version of that time, or a later one.
    pub(super) async fn has(&self, object: &str, time: Timestamp) -> Result<bool, SyncError> {
        if self.is_write_only.get() {
            return Ok(false);
        }
        let ResponseHead { status, headers, .. } = self.ask(Method::Head, object, time).await?;
        match status {
            Status::NOT_FOUND => Ok(false),
            Status::UNAUTHORIZED | Status::FORBIDDEN if self.realm.is_none() => {
                self.is_write_only.set(true);
                Ok(false)
            }
            _ if status.is_success() => {
                Ok(headers.parsed(header::TIMESTAMP) >= Some(time.normal()))
            }
            _ => Err(SyncError::Refused(status)),
        }
    }

    /// Returns whether that removed anything.
    pub(super) async fn delete(&self, object: &str, time: Timestamp) -> Result<bool, SyncError> {
        match self.ask(Method::Delete, object, time).await?.status {
            Status::NOT_FOUND | Status::CONFLICT => Ok(false),
            status if status.is_success() => Ok(true),
            status => Err(SyncError::Refused(status)),
        }
    }

    /// Returns false if the destination had this version already. As in Swift, the copy gets the
    /// timestamp of the last POST.
    pub(super) async fn put(
        &self,
        object: &str,
        headers: Headers,
        body: Download,
    ) -> Result<bool, SyncError> {
        let time = body.info().meta_timestamp;
        let mut head = self.request(Method::Put, object, time, self.good_key.get());
        head.headers.extend(headers.iter());
        head.headers.set_display(header::CONTENT_LENGTH, body.info().length);
        let is_large = body.info().length > SMALL_BODY_BYTES;
        let reply = if is_large || self.is_write_only.get() {
            self.http.send_streamed(head, body).await?
        } else {
            self.http.send(head, body.bytes().await?).await?
        };
        match reply.status {
            Status::ACCEPTED => Ok(false),
            status if status.is_success() => Ok(true),
            status => Err(SyncError::Refused(status)),
        }
    }

    /// While a realm's key is being replaced, the destination may know only one of the two.
    async fn ask(
        &self,
        method: Method,
        object: &str,
        time: Timestamp,
    ) -> Result<ResponseHead, SyncError> {
        let keys = self.realm.as_ref().map_or(1, |realm| realm.keys.len());
        let first = self.good_key.get();
        for key in (first..first + keys).map(|key| key % keys) {
            let reply = self.http.ask(self.request(method, object, time, key)).await?;
            if reply.status != Status::UNAUTHORIZED || self.realm.is_none() {
                self.good_key.set(key);
                return Ok(reply);
            }
        }
        Err(SyncError::Refused(Status::UNAUTHORIZED))
    }

    fn request(&self, method: Method, object: &str, time: Timestamp, key: usize) -> RequestHead {
        let path = format!("{}/{}", self.url().path, quote(object));
        let mut headers = Headers::new().with_display(header::TIMESTAMP, time);
        match &self.realm {
            // Swift compares it as Latin-1.
            None => headers.set(SYNC_KEY, header::wire_bytes(&self.container_key)),
            Some(Realm { name, keys }) => {
                let time = time.to_string();
                let nonce = format!("{:032x}", fastrand::u128(..));
                let signed = [method.name(), &path, &time, &nonce, &self.container_key];
                headers.set(SYNC_AUTH, format!("{name} {nonce} {}", signature(&keys[key], signed)));
            }
        }
        RequestHead::new(
            method,
            path + if method == Method::Head { NO_FOLLOW_QUERY } else { "" },
            headers,
        )
    }
}

fn signature(realm_key: &str, lines: [&str; 5]) -> String {
    let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, realm_key.as_bytes());
    let tag = hmac::sign(&key, lines.join("\n").as_bytes());
    tag.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}
