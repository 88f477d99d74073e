//! The subrequests that give a peer what it wants of one object.

use std::sync::Arc;

use bytes::Bytes;
use futures::stream::{self, LocalBoxStream};
use futures::{StreamExt, TryStreamExt};
use spinetail_protocol::header::{EC_FRAG_INDEX, ETAG, TIMESTAMP};
use spinetail_protocol::http::Method;
use spinetail_protocol::ssync::{self, Subrequest, Want};
use spinetail_protocol::{Digest, Headers, NameHash};
use spinetail_store::{
    Content, Found, FragmentSelector, GuardedJob, GuardedRead, Kind, Object, ObjectKey,
};

use super::cargo::{Item, fragment_wish};
use super::pass::{Pass, Route};
use super::rebuild::rebuilt;
use super::sources::Distrust;

/// An object up to this size is read, and so checked, before any of it is sent.
const MAX_GATHERED_BYTES: u64 = 64 << 10;

/// An object's bytes. The last piece comes only once all of them have passed their checks.
pub(super) type Pieces<'a> = LocalBoxStream<'a, Result<Bytes, Unsent>>;

/// Why an object that a peer wants is not sent.
#[derive(Debug, thiserror::Error)]
pub(super) enum Unsent {
    /// This is no failure.
    #[error("it is an orphan")]
    Orphan,
    #[error("{0}")]
    Failed(String),
}

impl From<String> for Unsent {
    fn from(why: String) -> Self {
        Self::Failed(why)
    }
}

#[derive(Default)]
pub(super) struct Parcel<'a> {
    pub streamed: Option<Streamed<'a>>,
    /// Whole subrequests, which follow the streamed one.
    pub rest: Vec<u8>,
}

impl Parcel<'_> {
    /// Damage in streamed content shows only as it is sent, so the read lasts until then.
    fn holding(mut self, read: GuardedRead) -> Self {
        self.streamed = self.streamed.map(|streamed| {
            let content = streamed.content.inspect(move |_| {
                let _under_way = &read;
            });
            Streamed { content: content.boxed_local(), ..streamed }
        });
        self
    }
}

/// A PUT whose content is too large to hold.
pub(super) struct Streamed<'a> {
    pub hash: NameHash,
    pub head: Vec<u8>,
    pub content: Pieces<'a>,
}

/// An object that a peer has asked for.
#[derive(Clone, Copy)]
pub(super) struct Outgoing<'a> {
    pub pass: &'a Pass<'a>,
    pub route: &'a Route,
    pub item: &'a Item,
    pub want: Want,
    pub distrust: &'a Distrust,
}

fn stored(content: Box<dyn Content>, length: u64) -> Pieces<'static> {
    let next = move |(mut content, start): (Box<dyn Content>, u64)| async move {
        if start == length {
            return Ok(None);
        }
        let piece = content.read(start..length).await.map_err(|error| error.to_string())?;
        let end = start + piece.len() as u64;
        Ok(Some((piece, (content, end))))
    };
    stream::try_unfold((content, 0), next).boxed_local()
}

async fn gather(mut pieces: Pieces<'_>) -> Result<Vec<u8>, Unsent> {
    let mut whole = Vec::new();
    while let Some(piece) = pieces.try_next().await? {
        whole.extend_from_slice(&piece);
    }
    Ok(whole)
}

impl<'a> Outgoing<'a> {
    /// `None` if the version that was offered has gone since.
    pub(super) async fn pack(self) -> Result<Option<Parcel<'a>>, Unsent> {
        let place = ObjectKey::new(self.route.partition, self.item.offer.hash);
        let read = self.pass.engine.damage_guard().begin_read(GuardedJob::Replication, place.hash);
        let read = read.map_err(|stopped| stopped.to_string())?;
        let parcel = if self.item.version.kind == Kind::Tombstone {
            self.pack_tombstone(place).await
        } else {
            self.pack_object(place).await.map(|parcel| parcel.holding(read))
        };
        let is_filled = |parcel: &Parcel| parcel.streamed.is_some() || !parcel.rest.is_empty();
        parcel.map(|parcel| Some(parcel).filter(is_filled))
    }

    async fn pack_tombstone(self, place: ObjectKey) -> Result<Parcel<'a>, Unsent> {
        let version = self.item.version;
        let mut parcel = Parcel::default();
        let marked = self.pass.engine.marked(place, version).await;
        if let Some(metadata) = marked.map_err(|error| error.to_string())? {
            let headers = Headers::new().with_display(TIMESTAMP, version.timestamp);
            Subrequest::encode(Method::Delete, &metadata.name, &headers, &mut parcel.rest);
        }
        Ok(parcel)
    }

    async fn pack_object(self, place: ObjectKey) -> Result<Parcel<'a>, Unsent> {
        let version = self.item.version;
        let mut parcel = Parcel::default();
        let exact = |index| fragment_wish(version.timestamp, index);
        let wish = version.fragment_index().map_or_else(FragmentSelector::default, exact);
        let found = self.pass.engine.open(place, &wish).await.map_err(|error| error.to_string())?;
        let Found::Object(object, content) = found else { return Ok(parcel) };
        if (object.data.timestamp, object.data.fragment_index())
            != (version.timestamp, version.fragment_index())
        {
            return Ok(parcel);
        } else if object.name.hash(&self.pass.rings.conf().salt) != place.hash {
            let why = "its name does not match its hash; check the salts in swift.conf";
            return Err(Unsent::Failed(why.into()));
        } else if self.want.data {
            parcel = self.pack_data(&object, content).await?;
        }
        if let Some(headers) = object.post_headers.as_ref().filter(|_| self.want.meta) {
            Subrequest::encode(Method::Post, &object.name, headers, &mut parcel.rest);
        }
        Ok(parcel)
    }

    async fn pack_data(
        self,
        object: &Arc<Object>,
        content: Box<dyn Content>,
    ) -> Result<Parcel<'a>, Unsent> {
        let mut headers = object.put_headers.clone();
        let mut wire = Vec::new();
        if object.durable_timestamp != Some(object.data.timestamp) {
            headers.set(ssync::NO_COMMIT, "True");
        }
        let lost = self.route.index.filter(|&index| Some(index) != object.data.fragment_index());
        let content = match lost {
            None => stored(content, object.length),
            Some(index) => {
                headers.set_display(EC_FRAG_INDEX, index);
                headers.remove(ETAG);
                rebuilt(self, object.clone(), index)
            }
        };
        if object.length > MAX_GATHERED_BYTES {
            Subrequest::encode(Method::Put, &object.name, &headers, &mut wire);
            let streamed = Some(Streamed { hash: self.item.offer.hash, head: wire, content });
            return Ok(Parcel { streamed, rest: Vec::new() });
        }
        let whole = match (gather(content).await, lost) {
            (Err(Unsent::Failed(_)), Some(index))
                if self.distrust.has_any(self.item.offer.hash) =>
            {
                gather(rebuilt(self, object.clone(), index)).await?
            }
            (whole, _) => whole?,
        };
        headers.extend(lost.map(|_| (ETAG, Digest::of(&whole).to_string())));
        Subrequest::encode(Method::Put, &object.name, &headers, &mut wire);
        wire.extend(whole);
        Ok(Parcel { streamed: None, rest: wire })
    }
}
