//! Cores, io_uring, buffers, connections, digests and the clock.
