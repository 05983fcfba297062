//! The classical toolbox.
