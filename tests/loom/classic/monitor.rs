//! Monitors.

use std::rc::Rc;

use parkline::classic::raw::monitor::Discipline::{self, *};
use parkline::classic::raw::monitor::{Condition, Monitor};
use parkline::sys::cancel::Cancel::Never;
use parkline::sys::clock::Deadline;
use parkline::sys::model::{Timing, check, deadline};

use super::{beside, finds};
use crate::support::Counter;

struct Shop {
    monitor: Monitor,
    stocked: Condition,
    made: Counter,
    sold: Counter,
}

impl Shop {
    fn new(discipline: Discipline) -> Rc<Self> {
        let (monitor, stocked) = (Monitor::new(discipline), Condition::new());
        Rc::new(Self { monitor, stocked, made: Counter::default(), sold: Counter::default() })
    }

    fn inside<R>(&self, body: impl FnOnce() -> R) -> R {
        self.monitor.enter(None).unwrap();
        let result = body();
        self.monitor.leave().unwrap();
        result
    }

    fn stock(&self) -> u32 {
        self.made.get() - self.sold.get()
    }

    fn make(&self) {
        self.inside(|| {
            self.made.add();
            self.monitor.signal(&self.stocked).unwrap();
            self.stock();
        });
    }

    /// Tests its condition with `if`, as only Hoare's discipline allows.
    fn buy(&self, deadline: Option<Deadline>) -> bool {
        if self.stock() == 0 && self.monitor.wait(&self.stocked, deadline, Never).is_err() {
            return false;
        }
        assert!(self.stock() > 0, "the condition no longer holds");
        self.sold.add();
        true
    }

    /// Buys an item if there is one, and later makes another.
    fn snatch(&self) {
        if self.inside(|| self.stock() > 0 && self.buy(None)) {
            self.make();
        }
    }
}

/// The main thread waits for an item while `others` run.
fn race(discipline: Discipline, preemptions: usize, others: &'static [fn(&Shop)]) {
    check(preemptions, Timing::default(), move || {
        let shop = Shop::new(discipline);
        let others = shop.inside(|| {
            let others: Vec<_> = others.iter().map(|&other| beside(&shop, other)).collect();
            assert!(shop.buy(None));
            others
        });
        others.into_iter().for_each(|thread| thread.join());
        assert_eq!((shop.stock(), shop.stocked.retire()), (0, Ok(())));
    });
}

fn make_and_snatch(shop: &Shop) {
    shop.make();
    shop.snatch();
}

#[test]
fn nothing_comes_between_a_hoare_signal_and_its_waiter() {
    race(SignalAndWait, 0, &[Shop::make, Shop::snatch]);
    race(SignalAndWait, 1, &[make_and_snatch]);
}

#[test]
fn under_signal_and_continue_a_newcomer_can_overtake_the_signalled_waiter() {
    finds("the condition no longer holds", || race(SignalAndContinue, 1, &[make_and_snatch]));
}

#[test]
fn a_signal_that_races_a_timeout_leaves_one_thread_inside() {
    for discipline in [SignalAndContinue, SignalAndWait] {
        check(1, Timing::default(), move || {
            let shop = Shop::new(discipline);
            let (maker, bought) =
                shop.inside(|| (beside(&shop, Shop::make), shop.buy(Some(deadline()))));
            maker.join();
            assert_eq!(shop.stock(), u32::from(!bought));
        });
    }
}

#[test]
fn a_signal_reaches_its_waiter_under_either_discipline() {
    for discipline in [SignalAndContinue, SignalAndWait] {
        race(discipline, 1, &[Shop::make]);
    }
}
