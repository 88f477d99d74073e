//! A panic on demand, for the test that one takes nothing else down. Release builds have none of
//! it.

/// Panics if `name`, such as a request's path or a task's name, ends in `$SPINETAIL_PANIC_AT`.
#[cfg(debug_assertions)]
pub(crate) fn check(name: &str) {
    use std::sync::LazyLock;
    static SUFFIX: LazyLock<Option<String>> =
        LazyLock::new(|| std::env::var("SPINETAIL_PANIC_AT").ok());
    assert!(SUFFIX.as_ref().is_none_or(|suffix| !name.ends_with(suffix)), "on cue, at {name:?}");
}

#[cfg(not(debug_assertions))]
pub(crate) fn check(_: &str) {}
