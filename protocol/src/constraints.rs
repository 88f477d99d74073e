//! The cluster's limits, from `[swift-constraints]`, and the checks that apply them.

use crate::{Headers, Refusal, Status, header};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Constraints {
    pub max_file_size: u64,
    pub max_meta_name_length: usize,
    pub max_meta_value_length: usize,
    pub max_meta_count: usize,
    pub max_meta_overall_size: usize,
    pub max_header_size: usize,
    pub max_request_line: usize,
    pub max_object_name_length: usize,
    pub max_account_name_length: usize,
    pub max_container_name_length: usize,
    pub container_listing_limit: usize,
    pub account_listing_limit: usize,
    pub extra_header_count: usize,
    pub auto_create_account_prefix: String,
}

impl Default for Constraints {
    fn default() -> Self {
        Self {
            max_file_size: (5 << 30) + 2,
            max_meta_name_length: 128,
            max_meta_value_length: 256,
            max_meta_count: 90,
            max_meta_overall_size: 4096,
            max_header_size: 8192,
            max_request_line: 8192,
            max_object_name_length: 1024,
            max_account_name_length: 256,
            max_container_name_length: 256,
            container_listing_limit: 10_000,
            account_listing_limit: 10_000,
            extra_header_count: 0,
            auto_create_account_prefix: ".".into(),
        }
    }
}

/// The three kinds of thing that Swift stores, and of server that stores them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Tier {
    Account,
    Container,
    Object,
}

impl Tier {
    pub const ALL: [Self; 3] = [Self::Account, Self::Container, Self::Object];

    pub fn name(self) -> &'static str {
        match self {
            Self::Account => "account",
            Self::Container => "container",
            Self::Object => "object",
        }
    }

    pub fn user_meta_prefix(self) -> &'static str {
        match self {
            Self::Account => "X-Account-Meta-",
            Self::Container => "X-Container-Meta-",
            Self::Object => "X-Object-Meta-",
        }
    }
}

impl Constraints {
    /// Swift's allowance for user metadata, its own 36 headers, and 60% on top for middleware.
    pub(crate) fn max_header_count(&self) -> usize {
        self.max_meta_count
            .saturating_add(36)
            .saturating_add(self.extra_header_count)
            .saturating_mul(8)
            / 5
    }

    /// Checks the user metadata among `headers`.
    pub fn check_metadata(&self, tier: Tier, headers: &Headers) -> Result<(), Refusal> {
        let refuse = |reason: String| Err(Status::BAD_REQUEST.because(reason));
        let is_text = |bytes: &[u8]| str::from_utf8(bytes).is_ok() && !bytes.contains(&0);
        let mut count = 0;
        let mut size = 0;
        for (name, value) in headers.iter() {
            let Some(key) = header::strip_prefix(name, tier.user_meta_prefix()) else { continue };
            count += 1;
            size = size + key.len() + value.len();
            let name = name.escape_ascii();
            if key.is_empty() {
                return refuse("Metadata name cannot be empty".into());
            } else if tier != Tier::Object && !(is_text(key) && is_text(value)) {
                return refuse("Metadata must be valid UTF-8".into());
            } else if key.len() > self.max_meta_name_length {
                return refuse(format!("Metadata name too long: {name}"));
            } else if value.len() > self.max_meta_value_length {
                return refuse(format!(
                    "Metadata value longer than {}: {name}",
                    self.max_meta_value_length
                ));
            } else if count > self.max_meta_count {
                return refuse(format!("Too many metadata items; max {}", self.max_meta_count));
            } else if size > self.max_meta_overall_size {
                return refuse(format!(
                    "Total metadata too large; max {}",
                    self.max_meta_overall_size
                ));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn passes(tier: Tier, count: usize, name_len: usize, value: &[u8]) -> bool {
        let names = (0..count).map(|n| format!("{}{n:0name_len$}", tier.user_meta_prefix()));
        let headers = names.map(|name| (name, value)).collect();
        Constraints::default().check_metadata(tier, &headers).is_ok()
    }

    #[test]
    fn each_limit_holds_to_the_byte() {
        assert!(passes(Tier::Object, 1, 128, b"") && !passes(Tier::Object, 1, 129, b""));
        assert!(
            passes(Tier::Object, 1, 1, &[b'v'; 256]) && !passes(Tier::Object, 1, 1, &[b'v'; 257])
        );
        assert!(passes(Tier::Object, 90, 2, b"") && !passes(Tier::Object, 91, 2, b""));
        assert!(
            passes(Tier::Object, 16, 2, &[b'v'; 254]) && !passes(Tier::Object, 16, 3, &[b'v'; 254])
        );
    }

    #[test]
    fn only_objects_take_metadata_that_is_not_utf8() {
        assert!(passes(Tier::Object, 1, 1, b"\xff") && !passes(Tier::Container, 1, 1, b"\xff"));
    }
}
