//! Listings, a page at a time.

use std::marker::PhantomData;
use std::rc::Rc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use spinetail_protocol::http::Method;
use spinetail_protocol::http::date;
use spinetail_protocol::listing::Total;
use spinetail_protocol::path::quote;
use spinetail_protocol::{Headers, Timestamp};
use spinetail_runtime::net::NetError;

use super::read::ListingRead;
use crate::placement::Placement;
use crate::replies::bad_reply;
use crate::{Error, Freshness, Reply};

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
    /// Asks only the primary at this position. A `NotFound` then says nothing of the other
    /// replicas.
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
    fn follows(&self, marker: &str) -> bool {
        match self {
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

/// A listing that is under way. Each page comes from one replica.
pub struct Listing<T> {
    placement: Rc<Placement>,
    options: ListOptions,
    page_size: usize,
    entries: PhantomData<T>,
}

/// `None` from a sharded container, whose rows lie elsewhere.
type Page<T> = Option<Vec<Entry<T>>>;

impl<T> Listing<T> {
    pub(super) fn new(placement: Rc<Placement>, options: ListOptions, max_page: usize) -> Self {
        let page_size = options.page_size.unwrap_or(max_page).min(max_page).max(1);
        Self { placement, options, page_size, entries: PhantomData }
    }

    fn query(&self) -> String {
        let ListOptions { prefix, delimiter, marker, end_marker, .. } = &self.options;
        let mut query = format!("?format=json&limit={}", self.page_size);
        let names = ["prefix", "delimiter", "marker", "end_marker"];
        for (name, value) in names.into_iter().zip([prefix, delimiter, marker, end_marker]) {
            if !value.is_empty() {
                query.extend(["&", name, "=", &quote(value)]);
            }
        }
        query
    }
}

impl<T: DeserializeOwned> Listing<T> {
    /// The next entries in the order of their names, or `None` if there are no more. After an
    /// error, it tries the same page again.
    pub async fn next_page(&mut self) -> Result<Option<Vec<Entry<T>>>, Error> {
        let placement = &*self.placement;
        let query = &self.query();
        let headers = &Headers::new();
        let read =
            ListingRead { placement, method: Method::Get, query, headers, parse: parse_page };
        let page = match (self.options.primary, placement.client.freshness) {
            (Some(primary), _) => read.of_primary(primary).await?,
            (None, Freshness::Newest) => read.best(Freshness::Newest).await?.0,
            // Pages can't be merged, since they leave out what was deleted.
            (None, _) => read.best(Freshness::Any).await?.0,
        };
        let sharded =
            || Error::Invalid("the container is sharded; list it through the proxy".into());
        let page = page.ok_or_else(sharded)?;
        let Some(last) = page.last() else { return Ok(None) };
        if !last.follows(&self.options.marker) {
            return Err(Error::Corrupt("a server's listing does not advance".into()));
        }
        self.options.marker = last.name().into();
        Ok(Some(page))
    }
}

fn parse_page<T: DeserializeOwned>(reply: &Reply) -> Result<Page<T>, NetError> {
    if matches!(reply.headers.text("X-Backend-Sharding-State"), Some("sharding" | "sharded")) {
        return Ok(None);
    }
    let page = serde_json::from_slice(&reply.body);
    page.map(Some).map_err(|_| bad_reply("a listing that is not Swift's JSON"))
}
