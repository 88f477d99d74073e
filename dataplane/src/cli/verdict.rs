//! The exit status of `status`, `locate` and `inspect`.

/// What a command found, having worked. The discriminant is its exit status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    Sound = 0,
    Trouble = 3,
    Absent = 4,
}
