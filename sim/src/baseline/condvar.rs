//! glibc's condition variable. Waiters take numbers and join the open group. Signals go to the other,
//! closed group, and the two change places when all of that one has been signalled.

use super::futex;
use super::mutex::Mutex;
use crate::arch::{AtomicU32, AtomicU64, Ordering::Relaxed};
use crate::locks::{Condition, Lock};
use crate::machine::Nanos;
use crate::sys::futex::ALL;

/// In `sleepers`: a signaller waits for the count, which is above this bit, to reach 0.
const WATCHED: u32 = 1;
const SLEEPER: u32 = 2;

#[derive(Default)]
#[repr(C)]
struct State {
    /// Twice the next waiter's number, plus the index of the open group.
    numbers: AtomicU64,
    /// The numbers of the closed group begin and end here.
    start: AtomicU32,
    end: AtomicU32,
    /// How many of the closed group have had no signal yet.
    unsignalled: AtomicU32,
    waiters: AtomicU32,
    /// Each group's futex: its `start` plus the signals that nobody has taken.
    signals: [AtomicU32; 2],
    sleepers: [AtomicU32; 2],
    guard: Mutex,
}

#[repr(C)]
pub struct Condvar {
    state: State,
    mutex: &'static Mutex,
    /// Whether a group's sleepers must all have woken before it opens again.
    quiesces: bool,
}

impl Condvar {
    pub fn new(mutex: &'static Mutex, quiesces: bool) -> Self {
        Self { state: State::default(), mutex, quiesces }
    }

    fn sleep(&self, group: usize, signals: u32) {
        let sleepers = &self.state.sleepers[group];
        if self.quiesces {
            sleepers.fetch_add(SLEEPER, Relaxed);
        }
        futex(&self.state.signals[group]).wait(signals, None);
        if self.quiesces && sleepers.fetch_sub(SLEEPER, Relaxed) == SLEEPER | WATCHED {
            sleepers.fetch_and(!WATCHED, Relaxed);
            futex(sleepers).wake(ALL);
        }
    }

    /// Closes the open group, unless it is empty.
    fn switch_groups(&self) -> bool {
        let state = &self.state;
        let (numbers, end) = (state.numbers.load(Relaxed), state.end.load(Relaxed));
        if (numbers / 2) as u32 == end {
            return false;
        }
        let open = numbers as usize % 2;
        let sleepers = &state.sleepers[1 - open];
        while self.quiesces && sleepers.fetch_add(0, Relaxed) >= SLEEPER {
            let seen = sleepers.fetch_or(WATCHED, Relaxed) | WATCHED;
            if seen >= SLEEPER {
                futex(sleepers).wait(seen, None);
            }
        }
        state.start.store(end, Relaxed);
        let next = (state.numbers.fetch_xor(1, Relaxed) / 2) as u32;
        state.signals[open].store(end, Relaxed);
        state.end.store(next, Relaxed);
        state.unsignalled.store(next - end, Relaxed);
        true
    }

    /// Gives the closed group up to `most` signals, and returns its futex word if there were any.
    fn give(&self, most: u32) -> Option<&AtomicU32> {
        let state = &self.state;
        let unsignalled = Some(state.unsignalled.load(Relaxed)).filter(|&count| count > 0)?;
        let signals = &state.signals[1 - state.numbers.load(Relaxed) as usize % 2];
        signals.fetch_add(most.min(unsignalled), Relaxed);
        state.unsignalled.store(unsignalled.saturating_sub(most), Relaxed);
        Some(signals)
    }

    fn notify(&self, most: u32) {
        if self.state.waiters.load(Relaxed) == 0 {
            return;
        }
        self.state.guard.lock();
        let mut given = self.give(most);
        if let Some(signals) = given.take_if(|_| most == ALL) {
            futex(signals).wake(ALL);
        }
        if given.is_none() && self.switch_groups() {
            given = self.give(most);
        }
        self.state.guard.unlock();
        if let Some(signals) = given {
            futex(signals).wake(most);
        }
    }
}

impl Condition for Condvar {
    fn wait(&self, _: Option<Nanos>) {
        let state = &self.state;
        let drawn = state.numbers.fetch_add(2, Relaxed);
        let (number, group) = ((drawn / 2) as u32, drawn as usize % 2);
        state.waiters.fetch_add(1, Relaxed);
        self.mutex.unlock();
        loop {
            let word = &state.signals[group];
            let (signals, start) = (word.load(Relaxed), state.start.load(Relaxed));
            if number < start {
                break;
            } else if signals <= start {
                self.sleep(group, signals);
            } else if word.compare_exchange(signals, signals - 1, Relaxed, Relaxed).is_ok() {
                break;
            }
        }
        state.waiters.fetch_sub(1, Relaxed);
        self.mutex.lock_as_contended();
    }

    fn signal(&self) {
        self.notify(1);
    }

    fn broadcast(&self) {
        self.notify(ALL);
    }
}
