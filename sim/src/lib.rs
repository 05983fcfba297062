//! Runs parkline's `raw` layer, as it ships, on a simulated machine. See docs/architecture.md.
#![allow(missing_docs)]

// Each layer uses only those declared before it.
pub mod machine;

#[macro_use]
#[path = "twin/arch.rs"]
pub mod arch;

#[allow(dead_code, unused_imports)]
#[path = "twin/sys.rs"]
pub mod sys;

#[allow(dead_code)]
#[path = "../../src/raw/mod.rs"]
pub mod raw;

pub mod locks;

pub mod baseline;
pub mod helpers;
pub mod shipping;

pub mod check;
pub mod faults;
pub mod shapes;
