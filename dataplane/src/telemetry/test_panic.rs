//! A panic on cue, for the test that one takes nothing else down. Release builds have none of it.

/// Panics if `place`, such as a request's path or a task's name, ends in `$SPINETAIL_PANIC_AT`.
#[cfg(debug_assertions)]
pub(crate) fn check(place: &str) {
    use std::sync::LazyLock;
    static CUE: LazyLock<Option<String>> =
        LazyLock::new(|| std::env::var("SPINETAIL_PANIC_AT").ok());
    assert!(CUE.as_ref().is_none_or(|cue| !place.ends_with(cue)), "on cue, at {place:?}");
}

#[cfg(not(debug_assertions))]
pub(crate) fn check(_: &str) {}
