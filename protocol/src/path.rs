//! Request targets: `/device/partition/names...?query`.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode, percent_encode};

use crate::headers::has_any;
use crate::{ObjectName, Partition, Refusal, Status};

/// Names that start with this byte are hidden from clients.
pub const RESERVED: char = '\0';

const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'_').remove(b'.').remove(b'-').remove(b'~');

/// Percent-encodes all but slashes and unreserved characters.
pub fn quote(text: &(impl AsRef<[u8]> + ?Sized)) -> Cow<'_, str> {
    percent_encode(text.as_ref(), ESCAPED).into()
}

pub fn unquote(text: &[u8]) -> Cow<'_, [u8]> {
    if has_any(text, *b"%") { percent_decode(text).into() } else { text.into() }
}

/// The decoded pairs of a query string, in order.
pub(crate) fn query_pairs(query: &[u8]) -> impl Iterator<Item = (Vec<u8>, Vec<u8>)> {
    let decode = |part: &[u8]| {
        let spaced: Vec<u8> = part.iter().map(|&b| if b == b'+' { b' ' } else { b }).collect();
        unquote(&spaced).into_owned()
    };
    query.split(|&byte| byte == b'&').filter(|pair| !pair.is_empty()).map(move |pair| {
        let at = memchr::memchr(b'=', pair).unwrap_or(pair.len());
        (decode(&pair[..at]), decode(pair.get(at + 1..).unwrap_or_default()))
    })
}

/// A decoded path, split into where it leads and what it names there. Never normalised.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BackendPath<'a> {
    /// Not yet known to exist, nor to be a valid [`crate::DeviceName`].
    pub device: &'a str,
    pub partition: Partition,
    /// All that follows the partition and its slash.
    pub rest: &'a str,
}

/// The account, and the container and object where the path has them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Names<'a> {
    pub account: &'a str,
    pub container: Option<&'a str>,
    pub object: Option<&'a str>,
}

fn invalid(what: &str, text: &str) -> Refusal {
    Status::BAD_REQUEST.because(format!("Invalid {what}: {}", quote(text)))
}

impl<'a> BackendPath<'a> {
    pub fn parse(path: &'a str) -> Result<Self, Refusal> {
        let split = path.strip_prefix('/').and_then(|path| path.split_once('/'));
        let (device, rest) = split.ok_or_else(|| invalid("path", path))?;
        let (partition, rest) = rest.split_once('/').unwrap_or((rest, ""));
        if matches!(device, "" | "." | "..") {
            return Err(invalid("device", device));
        }
        let partition = partition.parse().map_err(|_| invalid("partition", partition))?;
        Ok(Self { device, partition, rest })
    }

    /// `auto_create_prefix` marks the hidden accounts, whose object names may hold any byte.
    pub fn names(&self, auto_create_prefix: &str) -> Result<Names<'a>, Refusal> {
        let mut parts = self.rest.splitn(3, '/');
        let mut next = || parts.next().filter(|part| !part.is_empty());
        let names = match (next(), next(), next()) {
            (None, ..) | (_, None, Some(_)) => return Err(invalid("path", self.rest)),
            (Some(account), container, object) => Names { account, container, object },
        };
        names.check_reserved(auto_create_prefix)?;
        Ok(names)
    }

    pub fn object_name(&self, auto_create_prefix: &str) -> Result<ObjectName, Refusal> {
        let Names { account, container, object } = self.names(auto_create_prefix)?;
        ObjectName::new(account, container.unwrap_or(""), object.unwrap_or(""))
            .ok_or_else(|| invalid("path", self.rest))
    }
}

impl Names<'_> {
    fn check_reserved(&self, auto_create_prefix: &str) -> Result<(), Refusal> {
        let hidden =
            self.account.starts_with(auto_create_prefix) || self.account == ".misplaced_objects";
        let object = self.object.filter(|_| !hidden);
        for name in [Some(self.account), self.container, object].into_iter().flatten() {
            if name.contains(RESERVED) && !name.starts_with(RESERVED) {
                return Err(invalid("reserved-namespace name", name));
            }
        }
        match self.container.zip(object) {
            Some((container, object))
                if container.starts_with(RESERVED) != object.starts_with(RESERVED) =>
            {
                Err(Status::BAD_REQUEST
                    .because("An object and its container must share a namespace"))
            }
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn object(path: &str) -> Result<String, Status> {
        let name = BackendPath::parse(path).and_then(|path| path.object_name("."));
        name.map(|name| name.as_str().to_owned()).map_err(|refusal| refusal.status)
    }

    #[test]
    fn object_names_are_kept_as_sent() {
        assert_eq!(object("/d/1/a/c/../x//y/").unwrap(), "/a/c/../x//y/");
        assert_eq!(object("/d/1/a/\0c/\0o").unwrap(), "/a/\0c/\0o");
        assert_eq!(object("/d/1/.a/c/o\0").unwrap(), "/.a/c/o\0");
    }

    #[test]
    fn bad_paths_are_refused() {
        for path in [
            "",
            "/",
            "/d",
            "/../1/a/c/o",
            "/d/../a/c/o",
            "/d/-1/a/c/o",
            "//1/a/c/o",
            "/d/1/a//o",
            "/d/1/a/c",
            "/d/1/a/c/",
            "/d/1/a/c/o\0",
            "/d/1/a/\0c/o",
            "/d/1/a/c/\0o",
        ] {
            assert_eq!(object(path), Err(Status::BAD_REQUEST), "{path:?}");
        }
    }

    #[test]
    fn queries_decode_plus_and_percent() {
        let pairs: Vec<_> = query_pairs(b"a=b+c%2B&&flag&d=e=f").collect();
        let pair = |name: &str, value: &str| (name.into(), value.into());
        assert_eq!(pairs, [pair("a", "b c+"), pair("flag", ""), pair("d", "e=f")]);
        assert_eq!(quote("a/b c%é"), "a/b%20c%25%C3%A9");
    }
}
