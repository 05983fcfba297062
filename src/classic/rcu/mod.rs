//! Read-copy-update: readers that never wait, and write no memory that another reader uses.
//!
//! A writer publishes a new version, and frees the old one after a *grace period*, when every read
//! section that could have seen it has ended. Threads need no registration. Sections nest, use no
//! atomic read-modify-write, and may run in signal handlers. A forked child keeps the forking
//! thread's sections and forgets the rest. A reader that never ends its section stops all freeing.
//!
//! ```
//! use parkline::classic::rcu::Rcu;
//!
//! let routes = Rcu::new(vec!["10.0.0.0/8"]);
//! std::thread::scope(|scope| {
//!     scope.spawn(|| routes.read(|table| assert_eq!(table[0], "10.0.0.0/8")));
//!     routes.update(|table| [&table[..], &["192.168.0.0/16"]].concat());
//! });
//! assert_eq!(routes.read(|table| table.len()), 2);
//! ```

mod barrier;
mod cell;
pub(crate) mod deferred;
mod registry;
mod section;

pub use cell::{Rcu, barrier, defer, read, synchronize};
#[cfg(feature = "c-api")]
pub(crate) use section::{read_lock, read_unlock, unfenced_reader, wait_for_readers};
