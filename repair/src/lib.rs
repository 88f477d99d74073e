//! Background jobs that copy: updaters and replication.
