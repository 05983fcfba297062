//! Typed locks with guards.
