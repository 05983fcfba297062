//! Named files in shared memory.
