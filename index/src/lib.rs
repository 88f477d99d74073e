//! One device's container and account listings, in LMDB.
