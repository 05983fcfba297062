//! The kinds of program that the preload cannot reach.

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reason {
    Static,
    Setuid,
    Setgid,
    Capabilities,
    Musl,
    Bits32,
    ForeignArchitecture,
    Sanitizer,
    PreloadedSanitizer,
    OwnLocks,
}
