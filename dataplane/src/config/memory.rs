//! The value of `memory_budget`.

use spinetail_protocol::ini::{IniError, Setting};

use super::FromSetting;

/// With less, a few devices and one long listing would use it up.
const MIN_BYTES: u64 = 32 << 20;

#[derive(Clone, Copy, PartialEq)]
pub(super) struct MemoryBudget(pub(super) u64);

impl FromSetting for MemoryBudget {
    fn from_setting(setting: &Setting) -> Result<Self, IniError> {
        let bytes = parse_size(&setting.value).filter(|&bytes| bytes >= MIN_BYTES);
        bytes
            .map(Self)
            .ok_or_else(|| setting.invalid("`auto`, or a size of at least 32M, such as 4G"))
    }
}

/// Units are powers of 1,024, as in systemd's `MemoryMax=`.
fn parse_size(text: &str) -> Option<u64> {
    let text = text.trim().to_ascii_uppercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let shift = match unit {
        "" => 0,
        "K" | "KIB" => 10,
        "M" | "MIB" => 20,
        "G" | "GIB" => 30,
        "T" | "TIB" => 40,
        _ => return None,
    };
    let bytes = number.trim_end().parse::<f64>().ok()? * (1_u64 << shift) as f64;
    (0.0..i64::MAX as f64).contains(&bytes).then_some(bytes as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_is_in_bytes_or_has_a_unit() {
        for (text, bytes) in [("4096", 4096), ("64M", 64 << 20), ("1.5 GiB", 3 << 29), ("2k", 2048)]
        {
            assert_eq!(parse_size(text), Some(bytes), "{text}");
        }
        for text in ["", "G", "-1", "50%", "1e9", "4 gigs", "99999999T"] {
            assert_eq!(parse_size(text), None, "{text}");
        }
    }
}
