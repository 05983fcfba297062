//! The named sem functions.
