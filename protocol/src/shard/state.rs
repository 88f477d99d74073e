//! The state of a shard range, which replicas share, and that of a replica, which is its own.

use std::fmt;
use std::str::FromStr;

use super::RangeError;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ShardState {
    Found = 10,
    Created = 20,
    Cleaved = 30,
    Active = 40,
    Shrinking = 50,
    Sharding = 60,
    Sharded = 70,
    Shrunk = 80,
}

impl ShardState {
    pub const ALL: [Self; 8] = [
        Self::Found,
        Self::Created,
        Self::Cleaved,
        Self::Active,
        Self::Shrinking,
        Self::Sharding,
        Self::Sharded,
        Self::Shrunk,
    ];

    pub fn number(self) -> u8 {
        self as u8
    }

    pub fn from_number(number: u64) -> Option<Self> {
        Self::ALL.into_iter().find(|state| u64::from(state.number()) == number)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Found => "found",
            Self::Created => "created",
            Self::Cleaved => "cleaved",
            Self::Active => "active",
            Self::Shrinking => "shrinking",
            Self::Sharding => "sharding",
            Self::Sharded => "sharded",
            Self::Shrunk => "shrunk",
        }
    }

    /// Whether the range's rows are going, or have gone, to other containers.
    pub fn is_leaving(self) -> bool {
        self >= Self::Shrinking
    }

    pub fn is_shrinking(self) -> bool {
        matches!(self, Self::Shrinking | Self::Shrunk)
    }

    /// Whether listings visit the range.
    pub fn is_listing(self) -> bool {
        (Self::Cleaved..=Self::Sharding).contains(&self)
    }

    /// Whether new rows are sent to the range.
    pub fn is_updating(self) -> bool {
        matches!(self, Self::Created | Self::Cleaved | Self::Active | Self::Sharding)
    }

    /// Whether the range is part of its root's totals.
    pub fn is_counted(self) -> bool {
        (Self::Active..=Self::Sharding).contains(&self)
    }
}

impl fmt::Display for ShardState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Takes a name in any case, or a number.
impl FromStr for ShardState {
    type Err = RangeError;

    fn from_str(text: &str) -> Result<Self, RangeError> {
        let is_meant = |state: &Self| {
            text.eq_ignore_ascii_case(state.name()) || text.parse() == Ok(f64::from(state.number()))
        };
        Self::ALL.into_iter().find(is_meant).ok_or_else(|| RangeError::unknown_state(text))
    }
}

/// How far one replica of a container has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum ShardingState {
    #[default]
    Unsharded,
    /// It is copying its rows to the shards, and still has all of them.
    Sharding,
    /// The shards have its rows.
    Sharded,
    /// It was sharded, and its shards have given the rows back.
    Collapsed,
}

impl ShardingState {
    pub const ALL: [Self; 4] = [Self::Unsharded, Self::Sharding, Self::Sharded, Self::Collapsed];

    pub fn name(self) -> &'static str {
        match self {
            Self::Unsharded => "unsharded",
            Self::Sharding => "sharding",
            Self::Sharded => "sharded",
            Self::Collapsed => "collapsed",
        }
    }

    /// Whether a listing of the container must go through its ranges.
    pub fn lists_ranges(self) -> bool {
        matches!(self, Self::Sharding | Self::Sharded)
    }
}

impl fmt::Display for ShardingState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for ShardingState {
    type Err = RangeError;

    fn from_str(text: &str) -> Result<Self, RangeError> {
        let state = Self::ALL.into_iter().find(|state| text.eq_ignore_ascii_case(state.name()));
        state.ok_or_else(|| RangeError::unknown_state(text))
    }
}
