//! The jobs that the damage guard can stop.

use std::fmt;

/// The jobs that quarantine what they can't read. Each is counted and stopped separately.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GuardedJob {
    Scrub,
    Expiry,
    Replication,
    Compaction,
    Updater,
    Conversion,
}

impl GuardedJob {
    pub(crate) const ALL: [Self; 6] = [
        Self::Scrub,
        Self::Expiry,
        Self::Replication,
        Self::Compaction,
        Self::Updater,
        Self::Conversion,
    ];

    /// The command that lets the job go on once it has stopped.
    pub(crate) fn resuming_command(self) -> &'static str {
        if self == Self::Conversion { "convert" } else { "resume" }
    }
}

impl fmt::Display for GuardedJob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Scrub => "the scrub",
            Self::Expiry => "expiry",
            Self::Replication => "replication",
            Self::Compaction => "compaction",
            Self::Updater => "the object updater",
            Self::Conversion => "the conversion",
        })
    }
}
