//! One device's objects, behind an engine trait.
