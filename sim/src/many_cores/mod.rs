//! The many-core sweep: each shape of program on machines of several sizes, beside glibc's protocols.

mod broadcast;
mod meter;
mod shapes;

pub use self::broadcast::last_wake;
pub use self::meter::Reading;
pub use self::shapes::{Claim, Shape, shapes};
