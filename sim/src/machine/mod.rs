//! The simulated machine: a queue of events in virtual time, and the threads that they move.
//!
//! Each thread is a coroutine. It runs until it spends time past the next event, so all accesses
//! happen in the order of virtual time, and memory is sequentially consistent.
//!
//! [`Sim`] is the view from outside, and [`cpu`] the view from a thread.

mod arena;
mod cache;
mod costs;
pub mod cpu;
mod futex;
mod log;
mod pi_futex;
mod random;
mod scheduler;
mod sim;
mod statics;
mod syscall;

use core::cell::{Cell, RefCell};
use core::cmp::Reverse;
use std::collections::BinaryHeap;

pub use self::arena::share;
pub use self::cache::Access;
pub use self::costs::Costs;
pub use self::random::Random;
pub use self::scheduler::Class;
pub use self::sim::{Halt, Sim, Spec};
pub use self::statics::preserve;
pub use self::syscall::syscall;

pub type Nanos = u64;
pub const US: Nanos = 1_000;
pub const MS: Nanos = 1_000_000;
pub const MAX_CORES: usize = 256;

/// A thread's number, which is also its kernel id, less one.
pub type ThreadId = usize;
/// Stands for the code outside the machine. Its accesses take no time and disturb no cache.
const HOST: ThreadId = 0;

/// Events of the same instant happen in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Event {
    /// A core looks at its run queue.
    Reschedule,
    /// A thread's timeout or absence ends.
    Timer,
    Tick,
    /// A core's thread has spent its time.
    Resume,
}

/// An event for a core or a thread. It is void if their `token` has moved on.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Entry {
    at: Nanos,
    event: Event,
    target: u16,
    token: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    /// On a core, or in its run queue.
    Runnable,
    #[default]
    Asleep,
    /// Delayed, stopped or removed.
    Absent,
    Finished,
}

/// What can be seen of a thread from outside.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Status {
    pub state: State,
    /// Atomic accesses, pauses, clock readings and system calls so far.
    pub steps: u64,
    pub cpu: Nanos,
    pub pauses: u64,
    pub yields: u64,
    pub sleeps: u64,
    /// The step at which a futex wake-up ended its last sleep on a shared word, if one did.
    pub woken_at: Option<u64>,
    /// The shared word that it last asked to sleep on. A requeue does not change this.
    pub slept_on: usize,
}

#[derive(Default)]
struct Thread {
    status: Status,
    task: scheduler::Task,
    /// Time that it must still spend on a core before its next step.
    owed: Nanos,
    owed_picos: u64,
    /// When its store buffer will be empty.
    drained_at: Nanos,
    /// The cache line that it last fetched for a write, and when that write was done.
    fetched: (usize, Nanos),
    trap: Option<cpu::Trap>,
    token: u32,
    /// The futex that it sleeps on.
    futex: Option<futex::Key>,
    /// How its last sleep ended: 0 or an error number.
    outcome: i32,
    /// The address of its thread-local block.
    block: usize,
    yielder: Option<*const corosensei::Yielder<(), cpu::Suspension>>,
}

struct Machine {
    costs: Costs,
    random: Random,
    start: Nanos,
    now: Nanos,
    /// No thread may run on by itself to this time.
    limit: Nanos,
    events: BinaryHeap<Reverse<Entry>>,
    current: ThreadId,
    threads: Vec<Thread>,
    cores: Vec<scheduler::Core>,
    cache: cache::Cache,
    futexes: futex::Queues,
    /// What each static word held before the run.
    statics: cache::AddressMap<u32>,
}

impl Machine {
    fn post(&mut self, at: Nanos, event: Event, target: usize, token: u32) {
        self.events.push(Reverse(Entry { at, event, target: target as u16, token }));
    }

    fn me(&mut self) -> &mut Thread {
        &mut self.threads[self.current]
    }

    /// Ends the thread's sleep or absence at `at`, in place of any earlier plan.
    fn set_timer(&mut self, id: ThreadId, at: Option<Nanos>) {
        let token = self.threads[id].token.wrapping_add(1);
        self.threads[id].token = token;
        if let Some(at) = at {
            self.post(at.max(self.now), Event::Timer, id, token);
        }
    }
}

thread_local! {
    /// The machine of the [`Sim`] that this thread of the host has, if any.
    static MACHINE: Cell<*const RefCell<Machine>> = const { Cell::new(core::ptr::null()) };
}

#[inline(always)]
fn with<R>(body: impl FnOnce(&mut Machine) -> R) -> R {
    // SAFETY: a `Sim` sets the pointer to its box, and clears it before that is dropped.
    let machine = unsafe { MACHINE.get().as_ref() }.expect("a simulation is under way");
    body(&mut machine.borrow_mut())
}
