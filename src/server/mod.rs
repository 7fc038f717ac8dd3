//! The reference server's core.
