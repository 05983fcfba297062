//! The profile functions.
