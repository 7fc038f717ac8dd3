//! Receivers and logs.
