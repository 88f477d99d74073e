//! Listings, a page at a time.

use std::marker::PhantomData;
use std::rc::Rc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use spinetail_protocol::http::Method;
use spinetail_protocol::http::date;
use spinetail_protocol::listing::Total;
use spinetail_protocol::path::quote;
use spinetail_protocol::shard::{self, Bounds, Namespace, ShardRange, ShardingState};
use spinetail_protocol::{Headers, PolicyIndex, Timestamp, header};
use spinetail_ring::RingId;
use spinetail_runtime::net::NetError;

use super::parts::{Part, Source, Window};
use super::read::ListingRead;
use crate::internal::ListingName;
use crate::placement::Placement;
use crate::replies::bad_reply;
use crate::{Error, Freshness, Reply};

/// A shard of a shard is needed only until the root hears of it, so real chains are short.
const MAX_SHARD_DEPTH: usize = 32;

/// Which names to list. An empty string sets no condition.
#[derive(Clone, Debug, Default)]
pub struct ListOptions {
    /// Only names that start so.
    pub prefix: String,
    /// Names that hold this after the prefix are rolled up into an [`Entry::Subdir`].
    pub delimiter: String,
    /// Only names after this one.
    pub marker: String,
    /// Only names before this one.
    pub end_marker: String,
    /// The most entries in a page. `None` stands for the cluster's limit.
    pub page_size: Option<usize>,
    /// Asks only the primary at this position, of the container and of each of its shards. A
    /// `NotFound` then says nothing of the other replicas.
    pub primary: Option<usize>,
}

/// One line of a listing. It serializes as Swift's JSON listings have it.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(untagged)]
pub enum Entry<T> {
    /// An object or a container.
    Item {
        /// Its name.
        name: String,
        /// What else the listing says about it.
        #[serde(flatten)]
        details: T,
    },
    /// All names that start alike, up to and including the delimiter.
    Subdir {
        /// That start.
        subdir: String,
    },
}

impl<T> Entry<T> {
    /// The item's name, or the subdir.
    pub fn name(&self) -> &str {
        let (Self::Item { name, .. } | Self::Subdir { subdir: name }) = self;
        name
    }

    /// Whether this entry may come after `marker`. A subdir such as `a/` sorts before the marker
    /// `a/b`, but stands for later names too.
    fn follows(&self, marker: &str, is_reversed: bool) -> bool {
        match self {
            _ if is_reversed => marker.is_empty() || self.name() < marker,
            Self::Subdir { subdir } if marker.starts_with(subdir) => marker != subdir,
            _ => self.name() > marker,
        }
    }
}

/// What a container lists about an object.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[non_exhaustive]
pub struct ObjectEntry {
    /// Its ETag, to which middleware may have added parameters.
    pub hash: String,
    /// Its length.
    #[serde(deserialize_with = "Total::deserialize_u64")]
    pub bytes: u64,
    /// Its content type.
    pub content_type: String,
    /// Its metadata's timestamp, without the offset.
    #[serde(deserialize_with = "from_iso_8601", serialize_with = "to_iso_8601")]
    pub last_modified: Timestamp,
}

/// What an account lists about a container.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[non_exhaustive]
pub struct ContainerEntry {
    /// How many objects it has.
    #[serde(deserialize_with = "Total::deserialize_u64")]
    pub count: u64,
    /// The sum of their lengths.
    #[serde(deserialize_with = "Total::deserialize_u64")]
    pub bytes: u64,
    /// Of its last PUT or POST.
    #[serde(deserialize_with = "from_iso_8601", serialize_with = "to_iso_8601")]
    pub last_modified: Timestamp,
    /// The name of its policy, if the server knows it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub storage_policy: Option<String>,
}

fn from_iso_8601<'de, D: Deserializer<'de>>(json: D) -> Result<Timestamp, D::Error> {
    date::parse_iso_8601(&String::deserialize(json)?)
        .ok_or_else(|| serde::de::Error::custom("not a time"))
}

fn to_iso_8601<S: serde::Serializer>(time: &Timestamp, json: S) -> Result<S::Ok, S::Error> {
    json.serialize_str(&date::format_iso_8601(*time))
}

/// A listing that is under way. Each page comes from one replica of the container, or of one of its
/// shards, so a short page need not be the last.
pub struct Listing<T> {
    placement: Rc<Placement>,
    name: ListingName,
    options: ListOptions,
    page_size: usize,
    is_reversed: bool,
    /// What is left to ask, with the next part last.
    parts: Vec<Part>,
    /// The root's policy, once it has answered with ranges.
    policy: Option<PolicyIndex>,
    entries: PhantomData<T>,
}

enum Page<T> {
    Entries { entries: Vec<Entry<T>>, is_sharded: bool },
    Ranges { ranges: Vec<Namespace>, policy: PolicyIndex },
}

impl<T> Listing<T> {
    pub(super) fn new(
        placement: Rc<Placement>,
        name: ListingName,
        options: ListOptions,
        max_page: usize,
    ) -> Self {
        Self {
            placement,
            name,
            page_size: options.page_size.unwrap_or(max_page).min(max_page).max(1),
            options,
            is_reversed: false,
            parts: Vec::new(),
            policy: None,
            entries: PhantomData,
        }
    }

    /// Lists from the last name to the first. As in Swift, `marker` is then the upper limit, and
    /// `end_marker` the lower.
    #[must_use]
    pub fn reversed(self) -> Self {
        Self { is_reversed: true, parts: Vec::new(), ..self }
    }

    fn window(&self) -> Window<'_> {
        let ListOptions { prefix, delimiter, marker, end_marker, .. } = &self.options;
        let (above, below) =
            if self.is_reversed { (end_marker, marker) } else { (marker, end_marker) };
        Window { prefix, delimiter, above, below }
    }

    fn query(&self, part: &Part) -> String {
        let window = self.window();
        let above = window.above_in(&part.bounds);
        let below = window.below_in(&part.bounds);
        let (marker, end_marker) = if self.is_reversed { (below, above) } else { (above, below) };
        let mut query = format!("?format=json&limit={}", self.page_size);
        for (name, value) in [
            ("prefix", window.prefix),
            ("delimiter", window.delimiter),
            ("marker", &marker),
            ("end_marker", &end_marker),
            ("reverse", if self.is_reversed { "on" } else { "" }),
            ("states", if self.name.is_account() { "" } else { "listing" }),
        ] {
            if !value.is_empty() {
                query.extend(["&", name, "=", &quote(value)]);
            }
        }
        query
    }

    fn headers(&self, part: &Part) -> Headers {
        let mut headers = Headers::new();
        if !self.name.is_account() {
            let record_type = if part.source == Source::Auto { "auto" } else { "object" };
            headers.set(shard::RECORD_TYPE, record_type);
            // Namespaces lack the states, which decide between a stock server's overlapping ranges.
            headers.set(shard::RECORD_FORMAT, "full");
        }
        if let Some(policy) = self.policy.filter(|_| !part.ancestors.is_empty()) {
            headers.set_display(header::POLICY_INDEX, policy);
        }
        headers
    }
}

impl<T: DeserializeOwned> Listing<T> {
    /// The next entries in the order of their names, or `None` if there are no more. After an
    /// error, it tries the same page again.
    ///
    /// It fails if a shard is out of reach or no shard covers some names, and never skips them.
    pub async fn next_page(&mut self) -> Result<Option<Vec<Entry<T>>>, Error> {
        let mut outcome = self.read_parts().await;
        if outcome.is_err() && self.parts.last().is_some_and(|part| !part.ancestors.is_empty()) {
            // The shards may have changed since the root named them.
            self.parts.clear();
            outcome = self.read_parts().await;
        }
        outcome.inspect_err(|_| self.parts.clear())
    }

    async fn read_parts(&mut self) -> Result<Option<Vec<Entry<T>>>, Error> {
        if self.parts.is_empty() {
            self.parts.push(Part::whole(self.name.clone()));
        }
        while let Some(part) = self.parts.last() {
            if !part.is_in(self.window()) {
                self.parts.pop();
                continue;
            }
            match self.read(part).await? {
                Page::Ranges { ranges, policy } => {
                    let mut parts = part.divide(ranges, self.window());
                    if part.ancestors.is_empty() {
                        self.policy = Some(policy);
                        self.placement.client.pool.shard_maps.expect(&self.placement, true);
                    }
                    if !self.is_reversed {
                        parts.reverse();
                    }
                    self.parts.pop();
                    self.parts.extend(parts);
                }
                Page::Entries { entries, .. } => match entries.last() {
                    Some(last) if last.follows(&self.options.marker, self.is_reversed) => {
                        self.options.marker = last.name().into();
                        return Ok(Some(entries));
                    }
                    Some(_) => {
                        return Err(Error::Corrupt("a server's listing does not advance".into()));
                    }
                    None => drop(self.parts.pop()),
                },
            }
        }
        Ok(None)
    }

    async fn read(&self, part: &Part) -> Result<Page<T>, Error> {
        if part.ancestors.is_empty() {
            return self.read_from(&self.placement, part).await;
        }
        let Part { container, bounds, source, ancestors } = part;
        let placement =
            Placement::new(&self.placement.client, RingId::Container, &container.parts())?;
        let unlisted = |why: &str| {
            let Bounds { lower, upper } = bounds;
            Error::Unconfirmed(format!(
                "the names from {lower:?} to {upper:?} in {container} {why}"
            ))
        };
        match (self.read_from(&placement, part).await, source) {
            (
                Ok(Page::Entries { is_sharded: true, .. }) | Err(Error::Conflict(_)),
                Source::Uncleaved,
            ) => Err(unlisted("are in no shard; if that lasts, run `spinetail shard repair`")),
            (Ok(Page::Ranges { .. }), _)
                if *source != Source::Auto || ancestors.len() >= MAX_SHARD_DEPTH =>
            {
                Err(unlisted("lead only to further shards; run `spinetail shard repair`"))
            }
            // The caller would take these for news of the root.
            (Err(Error::NotFound { replies, .. } | Error::Conflict(replies)), _) => {
                Err(unlisted(&format!("are listed by no replica ({replies})")))
            }
            (outcome, _) => outcome,
        }
    }

    async fn read_from(&self, placement: &Placement, part: &Part) -> Result<Page<T>, Error> {
        let query = &self.query(part);
        let headers = &self.headers(part);
        let read =
            ListingRead { placement, method: Method::Get, query, headers, parse: parse_page };
        Ok(match (self.options.primary, placement.client.freshness) {
            (Some(primary), _) => read.of_primary(primary).await?,
            (None, Freshness::Newest) => read.best(Freshness::Newest).await?.0,
            // Pages can't be merged, since they leave out what was deleted.
            (None, _) => read.best(Freshness::Any).await?.0,
        })
    }
}

fn parse_page<T: DeserializeOwned>(
    Reply { headers, body, .. }: &Reply,
) -> Result<Page<T>, NetError> {
    let page = if headers.text(shard::RECORD_TYPE) == Some("shard") {
        let ranges = serde_json::from_slice(body).ok().map(shard::without_overlaps);
        let ranges = ranges.map(|ranges| ranges.iter().map(ShardRange::namespace).collect());
        let policy = headers.parsed(header::POLICY_INDEX);
        ranges.zip(policy).map(|(ranges, policy)| Page::Ranges { ranges, policy })
    } else {
        let is_sharded = headers.parsed(shard::SHARDING_STATE) == Some(ShardingState::Sharded);
        serde_json::from_slice(body).ok().map(|entries| Page::Entries { entries, is_sharded })
    };
    page.ok_or_else(|| bad_reply("a listing that is not Swift's JSON"))
}
