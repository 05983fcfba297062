//! Sleeping on a process-shared word, where a wake-up can die with its sender or its taker.
//!
//! A waker wakes one sleeper and trusts it. The others time out once a period and look at the object
//! again, so any one survivor is enough. The period grows with the crowd, which keeps their looks
//! together at about 60 a second, and under 120 for 2,000 sleepers.
//!
//! | Sleepers | Period | When in the period |
//! |---|---|---|
//! | up to 16 | 0.27 s | A millisecond apart, by ticket. A look goes to the back of the kernel's queue, so looks in this order keep the order. |
//! | more | doubles with them, up to 17 s | Evenly spread, so that the next look is always near. |
//!
//! Each futex has a `census` word for this. Any value of it is safe.
//!
//! | Bits of `census` | Meaning |
//! |---|---|
//! | `DOUBLINGS` | How often the period is doubled, by the kernel's count, which no kill can falsify. |
//! | `COUNTED_AT` | When that count was taken, in seconds. It wraps. |
//! | `TICKETS` | The next sleeper's ticket. It wraps. |
//! | the rest | Ignored. |

use crate::arch::AtomicU32;
use crate::arch::Ordering::Relaxed;
use crate::sys::cancel::Cancel;
use crate::sys::clock::{self, Deadline, Nanos};
use crate::sys::futex::{Futex, Wake};
use crate::sys::hash::spread;

const DOUBLINGS: u32 = 0b111;
const COUNTED_AT: u32 = TICKET - 1 - DOUBLINGS;
const TICKET: u32 = 1 << 9;
const TICKETS: u32 = (1 << 22) - TICKET;

const SHORTEST_PERIOD: Nanos = 1 << 28;
const MAX_DOUBLINGS: u32 = 6;
/// How many sleepers the shortest period is for.
const FEW: u32 = 16;
/// The time between the looks of two tickets among a few.
const STAGGER: Nanos = 1 << 20;

/// One sleeper's timetable. It does not borrow the object, which may be gone when a sleep ends.
#[derive(Clone, Copy, Debug)]
pub struct Recheck {
    ticket: u32,
    doublings: u32,
}

impl Recheck {
    /// For a thread that is about to sleep on `futex`.
    pub fn join(futex: Futex, census: &AtomicU32) -> Self {
        if cfg!(loom) {
            // The models have no time, and so no timetable.
            return Self { ticket: 0, doublings: 0 };
        }
        let drawn = |census: u32| Some(census & !TICKETS | census.wrapping_add(TICKET) & TICKETS);
        let (Ok(known) | Err(known)) = census.fetch_update(Relaxed, Relaxed, drawn);
        let (ticket, before) = ((known & TICKETS) / TICKET, known & DOUBLINGS);
        // A count takes a step for each sleeper, so it waits until they may have doubled.
        let may_have_grown =
            before < MAX_DOUBLINGS && ticket.is_multiple_of(FEW << before.saturating_sub(1));
        Self { ticket, doublings: doublings(futex, census, may_have_grown) }
    }

    /// Follows a crowd that has grown or shrunk since.
    pub fn adjust(&mut self, futex: Futex, census: &AtomicU32) {
        if !cfg!(loom) {
            self.doublings = doublings(futex, census, false);
        }
    }

    /// [`adjust`](Self::adjust) for a sleeper that may not touch the object, after so many `looks`.
    /// It has to count for itself, so it does that ever more rarely.
    pub fn adjust_unaided(&mut self, futex: Futex, looks: u32) {
        if !cfg!(loom) && self.doublings < MAX_DOUBLINGS && looks.is_power_of_two() {
            self.doublings = count_doublings(futex);
        }
    }

    /// The time from `now` to this sleeper's next look.
    fn span(self, now: Nanos) -> Nanos {
        let period = SHORTEST_PERIOD << self.doublings;
        let phase = match self.doublings {
            0 => u64::from(self.ticket) * STAGGER,
            _ => spread(self.ticket.into()) >> (u64::BITS - period.ilog2()),
        };
        period - now.wrapping_sub(phase) % period
    }

    /// [`Futex::wait_or_cancel`], which ends with [`Wake::Elapsed`] when it is time to look.
    pub fn sleep(
        self,
        futex: Futex,
        expected: u32,
        deadline: Option<Deadline>,
        cancel: Cancel,
    ) -> Wake {
        let span = if cfg!(loom) { SHORTEST_PERIOD } else { self.span(clock::now()) };
        futex.wait_at_most_or_cancel(expected, span, deadline, cancel)
    }
}

/// Whether more than a few sleepers have been counted within this second.
pub fn is_crowded(census: &AtomicU32) -> bool {
    let known = if cfg!(loom) { 0 } else { census.load(Relaxed) };
    known & DOUBLINGS != 0 && known & COUNTED_AT == this_second()
}

/// The time, as `COUNTED_AT` holds it.
fn this_second() -> u32 {
    ((clock::now() >> 30) as u32) << DOUBLINGS.count_ones() & COUNTED_AT
}

/// Reads `DOUBLINGS`, after a new count if the last is from another second or `recount` says so.
fn doublings(futex: Futex, census: &AtomicU32, recount: bool) -> u32 {
    let (known, second) = (census.load(Relaxed), this_second());
    if !recount && known & COUNTED_AT == second {
        return (known & DOUBLINGS).min(MAX_DOUBLINGS);
    }
    let doublings = count_doublings(futex);
    let counted = |census| Some(census & !(COUNTED_AT | DOUBLINGS) | second | doublings);
    let _ = census.fetch_update(Relaxed, Relaxed, counted);
    doublings
}

fn count_doublings(futex: Futex) -> u32 {
    let others = futex.sleepers(FEW << (MAX_DOUBLINGS - 1));
    (others / FEW).checked_ilog2().map_or(0, |log| log + 1)
}

#[cfg(all(test, not(loom)))]
mod tests {
    use super::*;
    use crate::sys::clock::MILLISECOND;

    const WRAP: u32 = TICKETS / TICKET + 1;

    fn spans(tickets: impl Iterator<Item = u32>, doublings: u32, now: Nanos) -> Vec<Nanos> {
        tickets.map(|ticket| Recheck { ticket: ticket % WRAP, doublings }.span(now)).collect()
    }

    #[test]
    fn a_few_sleepers_look_in_the_order_of_their_tickets_as_those_wrap() {
        let spans = spans(WRAP - 8..WRAP + 8, 0, SHORTEST_PERIOD / 2);
        assert!(spans.windows(2).all(|pair| pair[1] == pair[0] + STAGGER), "{spans:?}");
    }

    #[test]
    fn in_a_crowd_the_next_look_is_always_near() {
        for doublings in 1..=MAX_DOUBLINGS {
            let smallest_crowd = FEW << (doublings - 1);
            let mut spans = spans(1000..1000 + smallest_crowd, doublings, 12_345_678_901);
            spans.sort();
            spans.push(spans[0] + (SHORTEST_PERIOD << doublings));
            assert!(spans.windows(2).all(|pair| pair[1] - pair[0] < 70 * MILLISECOND), "{spans:?}");
        }
    }
}
