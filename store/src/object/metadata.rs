//! An object's metadata, merged from its PUT and the POSTs since.

use spinetail_protocol::header::{
    self, CONTENT_LENGTH, CONTENT_TYPE, CONTENT_TYPE_TIMESTAMP, DELETE_AT, ETAG, TIMESTAMP,
};
use spinetail_protocol::{Deadline, Headers, ObjectName, Timestamp};

use super::resolve::Resolution;
use super::version::Version;

/// What is stored with each version.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Metadata {
    pub name: ObjectName,
    pub headers: Headers,
}

impl Metadata {
    pub fn tombstone(name: ObjectName, timestamp: Timestamp) -> Self {
        Self { name, headers: Headers::new().with_display(TIMESTAMP, timestamp) }
    }
}

/// A live object, or an expired one that is not reaped yet.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Object {
    pub name: ObjectName,
    /// The replica or fragment that was opened.
    pub data: Version,
    /// The timestamp of the newest POST, or else of the data.
    pub meta_timestamp: Timestamp,
    pub content_type_timestamp: Timestamp,
    pub durable_timestamp: Option<Timestamp>,
    /// As in [`Resolution::fragments`].
    pub fragments: Vec<Version>,
    pub length: u64,
    pub deadline: Option<Deadline>,
    /// As the PUT left them.
    pub put_headers: Headers,
    /// As the newest POST left them, with the newest content type that any POST brought.
    pub post_headers: Option<Headers>,
    merged_headers: Option<Headers>,
}

fn survives_post(name: &[u8]) -> bool {
    let fixed = [CONTENT_LENGTH, ETAG, "Deleted", "X-Static-Large-Object"];
    header::is_object_sysmeta(name)
        || fixed.iter().any(|fixed| name.eq_ignore_ascii_case(fixed.as_bytes()))
}

fn content_type_timestamp(headers: &Headers) -> Option<Timestamp> {
    headers.parsed(CONTENT_TYPE_TIMESTAMP)
}

fn merge(put: &Headers, post: &Headers, data_timestamp: Timestamp) -> Headers {
    let mut merged = post.clone();
    merged.extend(put.iter().filter(|(name, _)| survives_post(name)));
    if let Some(content_type) = put.get(CONTENT_TYPE)
        && Some(data_timestamp) > content_type_timestamp(post)
    {
        merged.set(CONTENT_TYPE, content_type);
        merged.remove(CONTENT_TYPE_TIMESTAMP);
    }
    merged
}

impl Object {
    /// Joins the metadata of the versions in `resolution`, which `load` fetches.
    ///
    /// `None` if there is no data. `damaged` makes the error for metadata that makes no sense.
    pub(crate) fn assemble<E>(
        resolution: Resolution,
        mut load: impl FnMut(Version) -> Result<Metadata, E>,
        damaged: impl Fn(String) -> E,
    ) -> Result<Option<Self>, E> {
        let Some(data) = resolution.data else { return Ok(None) };
        let Metadata { name, headers: put_headers } = load(data)?;
        let mut post_headers = resolution.meta.map(&mut load).transpose()?.map(|meta| meta.headers);
        if let (Some(post), Some(typed)) = (&mut post_headers, resolution.content_type)
            && Some(typed) != resolution.meta
        {
            let typed = load(typed)?.headers;
            let names = [CONTENT_TYPE, CONTENT_TYPE_TIMESTAMP].into_iter();
            post.extend(names.filter_map(|name| Some((name, typed.get(name)?))));
        }
        let merged_headers =
            post_headers.as_ref().map(|post| merge(&put_headers, post, data.timestamp));
        let headers = merged_headers.as_ref().unwrap_or(&put_headers);
        let invalid = |name| damaged(format!("its {name} is missing or invalid"));
        headers.get(ETAG).ok_or_else(|| invalid(ETAG))?;
        let deadline = headers
            .get(DELETE_AT)
            .map(|_| headers.parsed(DELETE_AT).ok_or_else(|| invalid(DELETE_AT)));
        Ok(Some(Self {
            name,
            data,
            meta_timestamp: resolution.meta.unwrap_or(data).timestamp,
            content_type_timestamp: content_type_timestamp(headers).unwrap_or(data.timestamp),
            durable_timestamp: resolution.durable,
            fragments: resolution.fragments,
            length: headers.parsed(CONTENT_LENGTH).ok_or_else(|| invalid(CONTENT_LENGTH))?,
            deadline: deadline.transpose()?,
            put_headers,
            post_headers,
            merged_headers,
        }))
    }

    /// The metadata as it now stands.
    pub fn headers(&self) -> &Headers {
        self.merged_headers.as_ref().unwrap_or(&self.put_headers)
    }

    /// The MD5 of the stored bytes, in hex.
    pub fn etag(&self) -> &[u8] {
        self.headers().get(ETAG).unwrap_or_default()
    }

    pub fn is_expired(&self, now: Timestamp) -> bool {
        self.deadline.is_some_and(|deadline| deadline.has_passed(now))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::object::resolve::FragmentSelector;
    use crate::object::resolve::tests::versions;

    type Stored<'a> = (&'a str, &'a [(&'a str, &'a str)]);

    fn assemble(stored: &[Stored]) -> Result<Object, String> {
        let all: Vec<_> = stored.iter().flat_map(|(name, _)| versions(name)).collect();
        let load = |version| {
            let (_, headers) = stored[all.iter().position(|known| *known == version).unwrap()];
            Ok(Metadata {
                name: ObjectName::parse("/a/c/o").unwrap(),
                headers: headers.iter().copied().collect(),
            })
        };
        Object::assemble(Resolution::of(&all, &FragmentSelector::default()), load, |why| why)
            .map(Option::unwrap)
    }

    #[test]
    fn a_post_replaces_all_but_what_belongs_to_the_data() {
        let kept = [(CONTENT_LENGTH, "3"), (ETAG, "e"), ("X-Object-Sysmeta-A", "put")];
        let put =
            [&kept[..], &[(CONTENT_TYPE, "old"), (DELETE_AT, "9"), ("X-Object-Meta-B", "put")]]
                .concat();
        let typed =
            [(CONTENT_TYPE, "new"), (CONTENT_TYPE_TIMESTAMP, "2"), ("X-Object-Meta-C", "first")];
        let latest = [("X-Object-Meta-D", "second"), ("X-Object-Sysmeta-A", "post")];
        let object =
            assemble(&[("1.data", &put), ("2+0.meta", &typed), ("3.meta", &latest)]).unwrap();
        let expected = [&kept[..], &typed[..2], &latest[..1]].concat();
        assert_eq!(object.headers(), &expected.into_iter().collect());
        assert_eq!(
            (object.meta_timestamp.secs(), object.content_type_timestamp.secs(), object.deadline),
            (3, 2, None)
        );
    }

    #[test]
    fn invalid_headers_are_damage() {
        let bad_deadline = [(CONTENT_LENGTH, "3"), (ETAG, "e"), (DELETE_AT, "soon")];
        assert!(assemble(&[("1.data", &bad_deadline)]).unwrap_err().contains(DELETE_AT));
        assert!(assemble(&[("1.data", &[(ETAG, "e")])]).unwrap_err().contains(CONTENT_LENGTH));
    }
}
