//! The qlock.
