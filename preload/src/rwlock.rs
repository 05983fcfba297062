//! The rwlock functions.
