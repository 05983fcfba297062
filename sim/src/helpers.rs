//! `nice 19` helpers on a busy core touch a lock that a thread on the other core mostly holds. They
//! are woken often and run seldom, so whatever the lock keeps for them goes unclaimed, again and again.

use core::cell::Cell;

use crate::locks::Lock;
use crate::machine::cpu::{self, now, sleep, work};
use crate::machine::{Class, MS, Nanos, Sim, Spec, US, share};

#[derive(Clone, Copy)]
pub struct Helpers {
    pub count: usize,
    /// Whether they only read, if the lock knows the difference.
    pub are_readers: bool,
    /// The other thread holds the lock for this long, and leaves it for a fifth of that.
    pub hold: Nanos,
}

impl Helpers {
    /// The percentage of `span` that the other thread loses. A wait for a helper that has run and
    /// taken the lock is not counted: no lock can avoid that.
    pub fn cost(self, sim: &mut Sim, lock: &'static dyn Lock, span: Nanos) -> f64 {
        for _ in 0..2 {
            sim.spawn(Spec::on(0), move || work(span));
        }
        let help = move || {
            loop {
                if self.are_readers {
                    lock.read()
                } else {
                    lock.lock()
                }
                lock.unlock();
                work(100 * US);
                sleep(MS);
            }
        };
        let spec = Spec::on(0).class(Class::Nice(19));
        let first = sim.spawn(spec, help);
        (1..self.count).for_each(|_| _ = sim.spawn(spec, help));
        let their_steps =
            move || (first..first + self.count).map(|id| cpu::status(id).steps).sum::<u64>();

        let (lost, asked_at) = (share(Cell::new(0)), share(Cell::new(None)));
        let waited = move || asked_at.take().map_or(0, |asked_at| now() - asked_at);
        sim.spawn(Spec::on(1), move || {
            let mut steps_at_unlock = 0;
            loop {
                let is_taken = their_steps() != steps_at_unlock && cpu::observe(|| lock.is_held());
                asked_at.set((!is_taken).then(now));
                lock.lock();
                lost.update(|lost| lost + waited());
                work(self.hold);
                steps_at_unlock = their_steps();
                lock.unlock();
                work(self.hold / 5);
            }
        });
        sim.run_for(span);
        100.0 * (lost.get() + waited()) as f64 / span as f64
    }
}
