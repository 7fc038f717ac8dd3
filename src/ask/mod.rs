//! The requester.
