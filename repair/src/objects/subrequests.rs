//! Encodes the ssync subrequests (PUT, POST and DELETE) that give a peer what it wants of one
//! object.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use spinetail_protocol::header::{EC_FRAG_INDEX, ETAG, TIMESTAMP};
use spinetail_protocol::http::Method;
use spinetail_protocol::ssync::{self, Subrequest};
use spinetail_protocol::{Digest, Headers, NameHash};
use spinetail_store::{
    Content, Found, FragmentSelector, GuardedJob, GuardedRead, Kind, Object, ObjectKey,
};

use super::outgoing::{NotSent, OutgoingObject, Pieces};
use super::rebuild::rebuilt;
use super::sync_set::select_fragment;

/// An object up to this size is read, and so checked, before any of it is sent.
const MAX_BUFFERED_BYTES: u64 = 64 << 10;

/// The subrequests for one object.
#[derive(Default)]
pub(super) struct Subrequests<'a> {
    pub streamed: Option<Streamed<'a>>,
    /// Whole subrequests, which follow the streamed one.
    pub rest: Vec<u8>,
}

impl Subrequests<'_> {
    /// Tells `read` how the object was found. It lives as long as the stream, since damage in
    /// streamed content is found only while it is sent.
    fn guarded_by(mut self, mut read: GuardedRead) -> Self {
        read.set_verified(self.streamed.is_none() && !self.rest.is_empty());
        self.streamed = self.streamed.map(|streamed| {
            let content = streamed.content.inspect(move |piece| read.set_verified(piece.is_ok()));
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

async fn read_all(mut pieces: Pieces<'_>) -> Result<Vec<u8>, NotSent> {
    let mut whole = Vec::new();
    while let Some(piece) = pieces.try_next().await? {
        whole.extend_from_slice(&piece);
    }
    Ok(whole)
}

impl<'a> OutgoingObject<'a> {
    /// `None` if the version that was offered has gone since.
    pub(super) async fn encode(self) -> Result<Option<Subrequests<'a>>, NotSent> {
        let key = ObjectKey::new(self.task.partition, self.item.offer.hash);
        let read = self.pass.engine.damage_guard().begin_read(GuardedJob::Replication, key.hash);
        let read = read.map_err(|stopped| stopped.to_string())?;
        let subrequests = if self.item.version.kind == Kind::Tombstone {
            self.encode_tombstone(key).await
        } else {
            self.encode_object(key).await.map(|subrequests| subrequests.guarded_by(read))
        };
        let is_filled = |subrequests: &Subrequests| {
            subrequests.streamed.is_some() || !subrequests.rest.is_empty()
        };
        subrequests.map(|subrequests| Some(subrequests).filter(is_filled))
    }

    async fn encode_tombstone(self, key: ObjectKey) -> Result<Subrequests<'a>, NotSent> {
        let version = self.item.version;
        let mut subrequests = Subrequests::default();
        let stored = self.pass.engine.read_metadata(key, version).await;
        if let Some(metadata) = stored.map_err(|error| error.to_string())? {
            let headers = Headers::new().with_display(TIMESTAMP, version.timestamp);
            Subrequest::encode(Method::Delete, &metadata.name, &headers, &mut subrequests.rest);
        }
        Ok(subrequests)
    }

    async fn encode_object(self, key: ObjectKey) -> Result<Subrequests<'a>, NotSent> {
        let version = self.item.version;
        let mut subrequests = Subrequests::default();
        let only_index = |index| select_fragment(version.timestamp, index);
        let selector = version.fragment_index().map_or_else(FragmentSelector::default, only_index);
        let engine = &self.pass.engine;
        let opening = if self.want.data {
            engine.open_whole(key, &selector)
        } else {
            engine.open(key, &selector)
        };
        let found = opening.await.map_err(|error| error.to_string())?;
        let Found::Object(object, content) = found else { return Ok(subrequests) };
        if (object.data.timestamp, object.data.fragment_index())
            != (version.timestamp, version.fragment_index())
        {
            return Ok(subrequests);
        } else if object.name.hash(&self.pass.rings.conf().salt) != key.hash {
            let why = "its name does not match its hash; check the salts in swift.conf";
            return Err(NotSent::Failed(why.into()));
        } else if self.want.data {
            subrequests = self.encode_data(&object, content).await?;
        }
        if let Some(headers) = object.post_headers.as_ref().filter(|_| self.want.meta) {
            Subrequest::encode(Method::Post, &object.name, headers, &mut subrequests.rest);
        }
        Ok(subrequests)
    }

    async fn encode_data(
        self,
        object: &Arc<Object>,
        content: Box<dyn Content>,
    ) -> Result<Subrequests<'a>, NotSent> {
        let mut headers = object.put_headers.clone();
        let mut wire = Vec::new();
        if object.durable_timestamp != Some(object.data.timestamp) {
            headers.set(ssync::NO_COMMIT, "True");
        }
        let index_to_rebuild =
            self.task.index.filter(|&index| Some(index) != object.data.fragment_index());
        let content = match index_to_rebuild {
            None => stored(content, object.length),
            Some(index) => {
                headers.set_display(EC_FRAG_INDEX, index);
                headers.remove(ETAG);
                rebuilt(self, object.clone(), index)
            }
        };
        if object.length > MAX_BUFFERED_BYTES {
            Subrequest::encode(Method::Put, &object.name, &headers, &mut wire);
            let streamed = Some(Streamed { hash: self.item.offer.hash, head: wire, content });
            return Ok(Subrequests { streamed, rest: Vec::new() });
        }
        let whole = match (read_all(content).await, index_to_rebuild) {
            (Err(NotSent::Failed(_)), Some(index))
                if self.bad_sources.has_any(self.item.offer.hash) =>
            {
                read_all(rebuilt(self, object.clone(), index)).await?
            }
            (whole, _) => whole?,
        };
        headers.extend(index_to_rebuild.map(|_| (ETAG, Digest::of(&whole).to_string())));
        Subrequest::encode(Method::Put, &object.name, &headers, &mut wire);
        wire.extend(whole);
        Ok(Subrequests { streamed: None, rest: wire })
    }
}
