//! The exit status of `status`, `locate` and `inspect`.

/// What a command that ran to its end has found. The discriminant is its exit status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Healthy = 0,
    Problem = 3,
    Absent = 4,
}
