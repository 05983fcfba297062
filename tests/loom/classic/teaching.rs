//! The teaching locks: the correct ones pass, and each broken one shows its own fault.

use std::rc::Rc;

use parkline::classic::teaching::Algorithm::{self, *};
use parkline::classic::teaching::Lock;
use parkline::sys::model::{Timing, check};

use super::{beside, finds};
use crate::support::Counter;

/// Thread `i` enters `entries[i]` times.
fn contend(algorithm: Algorithm, preemptions: usize, entries: &'static [u32]) {
    check(preemptions, Timing::default(), move || {
        let shared = Rc::new((Lock::new(algorithm, entries.len()).unwrap(), Counter::default()));
        let run = move |(lock, counter): &(Lock, Counter), me: usize| {
            for _ in 0..entries[me] {
                lock.lock(me).unwrap();
                counter.add();
                lock.unlock(me).unwrap();
            }
        };
        let start = |me| beside(&shared, move |shared| run(shared, me));
        let others: Vec<_> = (1..entries.len()).map(start).collect();
        run(&shared, 0);
        others.into_iter().for_each(|thread| thread.join());
        assert_eq!(shared.1.get(), entries.iter().sum());
    });
}

macro_rules! correct {
    ($($name:ident: $algorithm:ident,)*) => {$(
        #[test]
        fn $name() {
            contend($algorithm, 3, &[2, 1]);
        }
    )*};
}

correct! {
    peterson_excludes_and_progresses: Peterson,
    dekker_excludes_and_progresses: Dekker,
    the_bakery_excludes_and_progresses: Bakery,
    test_and_set_excludes_and_progresses: TestAndSet,
    swap_excludes_and_progresses: Swap,
    compare_and_swap_excludes_and_progresses: CompareAndSwap,
    bounded_waiting_excludes_and_progresses: BoundedWaiting,
    yielding_excludes_and_progresses: Yielding,
}

#[test]
fn strict_alternation_excludes_while_turns_are_taken() {
    contend(StrictAlternation, 3, &[2, 2]);
}

#[test]
fn strict_alternation_spins_for_ever_when_the_other_stays_away() {
    finds("exceeded maximum number of branches", || contend(StrictAlternation, 3, &[2, 0]));
}

#[test]
fn flags_alone_serve_a_lone_thread() {
    contend(FlagsOnly, 3, &[2, 0]);
}

#[test]
fn flags_alone_spin_for_ever_when_both_are_raised() {
    finds("exceeded maximum number of branches", || contend(FlagsOnly, 3, &[1, 1]));
}

#[test]
fn peterson_without_fences_lets_both_in() {
    finds("Causality violation", || contend(PetersonUnfenced, 3, &[1, 1]));
}

#[test]
fn the_bakery_serves_three() {
    contend(Bakery, 1, &[1, 1, 1]);
}

#[test]
fn bounded_waiting_serves_three() {
    contend(BoundedWaiting, 1, &[1, 1, 1]);
}
