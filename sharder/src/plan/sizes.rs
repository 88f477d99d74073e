//! The sizes at which containers are split and shards are joined.

/// Named as the options of `[container-sharder]` are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sizes {
    /// The objects at which a container or a shard is split.
    pub shard_container_threshold: u64,
    pub rows_per_shard: u64,
    /// A last range with fewer objects is joined to the one before it.
    pub minimum_shard_size: u64,
    /// A shard with fewer rows, tombstones included, may become a donor.
    pub shrink_threshold: u64,
    /// The most rows that an acceptor may end up with.
    pub expansion_limit: u64,
    /// The most donors for one acceptor.
    pub max_shrinking: Option<usize>,
    /// The most acceptors at a time in one container.
    pub max_expanding: Option<usize>,
}

impl Default for Sizes {
    fn default() -> Self {
        Self::for_threshold(1_000_000)
    }
}

impl Sizes {
    /// Swift's defaults, which follow from the threshold.
    pub fn for_threshold(threshold: u64) -> Self {
        let rows_per_shard = (threshold / 2).max(1);
        Self {
            shard_container_threshold: threshold,
            rows_per_shard,
            minimum_shard_size: Self::default_minimum(rows_per_shard),
            shrink_threshold: threshold / 10,
            expansion_limit: threshold.saturating_mul(3) / 4,
            max_shrinking: Some(1),
            max_expanding: None,
        }
    }

    pub fn default_minimum(rows_per_shard: u64) -> u64 {
        (rows_per_shard / 5).max(1)
    }

    /// Refuses sizes under which shards would be split and joined for ever.
    pub fn check(&self) -> Result<(), String> {
        let threshold = ("shard_container_threshold", self.shard_container_threshold);
        let rows = ("rows_per_shard", self.rows_per_shard);
        let minimum = ("minimum_shard_size", self.minimum_shard_size);
        let shrink = ("shrink_threshold", self.shrink_threshold);
        let expansion = ("expansion_limit", self.expansion_limit);
        for ((name, size), (limit_name, limit)) in [(rows, threshold), (expansion, threshold)] {
            if size >= limit {
                return Err(format!("{name} ({size}) must be below {limit_name} ({limit})"));
            }
        }
        for ((name, size), (limit_name, limit)) in [(minimum, rows), (shrink, minimum)] {
            if size > limit {
                return Err(format!("{name} ({size}) must not be above {limit_name} ({limit})"));
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_defaults_pass_and_sizes_that_would_never_settle_do_not() {
        assert!((2..2000).all(|threshold| Sizes::for_threshold(threshold).check().is_ok()));
        let sizes = Sizes { expansion_limit: 10, ..Sizes::for_threshold(10) };
        let refusal = "expansion_limit (10) must be below shard_container_threshold (10)";
        assert_eq!(sizes.check(), Err(refusal.into()));
        assert!(Sizes { shrink_threshold: 2, ..Sizes::for_threshold(10) }.check().is_err());
    }
}
