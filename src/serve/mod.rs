//! The reference server on real sockets.
