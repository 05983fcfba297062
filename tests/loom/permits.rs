//! The permits.
