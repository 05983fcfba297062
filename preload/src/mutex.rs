//! The mutex functions.
