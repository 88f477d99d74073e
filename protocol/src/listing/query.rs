//! The query parameters of a listing.

use crate::{Refusal, Status, header, path};

/// A request's decoded query string. Of a repeated name, the last value counts.
#[derive(Debug)]
pub struct Params(Vec<(Vec<u8>, Vec<u8>)>);

impl Params {
    pub fn parse(query: &[u8]) -> Self {
        Self(path::query_pairs(query).collect())
    }

    pub(crate) fn get(&self, name: &str) -> Result<Option<&str>, Refusal> {
        let value = self.0.iter().rfind(|(key, _)| key == name.as_bytes());
        value
            .map(|(_, value)| str::from_utf8(value))
            .transpose()
            .map_err(|_| Status::BAD_REQUEST.because(format!("{name} is not valid UTF-8")))
    }

    fn text(&self, name: &str) -> Result<String, Refusal> {
        Ok(self.get(name)?.unwrap_or_default().to_owned())
    }

    /// As in Swift, a limit that is not all digits is no limit.
    fn limit(&self, max: usize) -> Result<usize, Refusal> {
        let is_number = |text: &&str| !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit());
        let Some(digits) = self.get("limit")?.filter(is_number) else { return Ok(max) };
        let limit = digits.parse().ok().filter(|&limit| limit <= max);
        limit.ok_or_else(|| Status::PRECONDITION_FAILED.because(format!("Maximum limit is {max}")))
    }
}

/// Which names to list. An empty string sets no condition.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Query {
    pub prefix: String,
    pub delimiter: String,
    /// Only names above this one, whichever way the listing runs.
    pub above: String,
    /// Only names below this one.
    pub below: String,
    pub limit: usize,
    pub reverse: bool,
    /// Set by `path`: what is nested below the prefix is left out, not rolled up into subdirs.
    pub children_only: bool,
    pub allow_reserved: bool,
}

impl Query {
    pub fn for_account(params: &Params, max_limit: usize) -> Result<Self, Refusal> {
        let reverse = params.get("reverse")?.is_some_and(header::is_true);
        let first = params.text("marker")?;
        let last = params.text("end_marker")?;
        let (above, below) = if reverse { (last, first) } else { (first, last) };
        Ok(Self {
            prefix: params.text("prefix")?,
            delimiter: params.text("delimiter")?,
            above,
            below,
            limit: params.limit(max_limit)?,
            reverse,
            ..Self::default()
        })
    }

    pub fn for_container(params: &Params, max_limit: usize) -> Result<Self, Refusal> {
        let path = params.get("path")?;
        let query = Self::for_account(params, max_limit)?;
        let prefix = match path {
            None => return Ok(query),
            Some("") => String::new(),
            Some(path) => [path.trim_end_matches('/'), "/"].concat(),
        };
        Ok(Self { prefix, delimiter: "/".into(), children_only: true, ..query })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(query: &str) -> Result<Query, Status> {
        Query::for_container(&Params::parse(query.as_bytes()), 100).map_err(|no| no.status)
    }

    #[test]
    fn reverse_swaps_the_markers() {
        let query = parse("marker=z&end_marker=x&end_marker=a+b&reverse=on").unwrap();
        assert_eq!((&*query.above, &*query.below, query.reverse), ("a b", "z", true));
    }

    #[test]
    fn path_overrides_prefix_and_delimiter() {
        let query = parse("path=a//&prefix=b&delimiter=-").unwrap();
        assert_eq!((&*query.prefix, &*query.delimiter, query.children_only), ("a/", "/", true));
        assert_eq!(parse("path=&prefix=b").unwrap().prefix, "");
    }

    #[test]
    fn limits_and_encodings_are_checked() {
        let limit = |query| parse(query).map(|query| query.limit);
        assert_eq!([limit("limit=0"), limit("limit=-1"), limit("")], [Ok(0), Ok(100), Ok(100)]);
        assert_eq!(limit("limit=101"), Err(Status::PRECONDITION_FAILED));
        assert_eq!(limit("limit=99999999999999999999999"), Err(Status::PRECONDITION_FAILED));
        assert_eq!(limit("marker=%ff"), Err(Status::BAD_REQUEST));
    }
}
