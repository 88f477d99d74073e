//! Swift's rings and storage policies.
