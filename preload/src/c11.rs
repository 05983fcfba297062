//! The c11 functions.
