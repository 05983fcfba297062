//! The qlock functions.
