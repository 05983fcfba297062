//! Owned permits.

use std::rc::Rc;
use std::sync::atomic::AtomicUsize;

use parkline::arch::Ordering::{AcqRel, Acquire, Relaxed, Release};
use parkline::arch::{AtomicU32, AtomicU64};
use parkline::permits::host::{Holder, Host, Standing};
use parkline::permits::pool::{Control, Grant, Pool};
use parkline::permits::queue::{Place, Queue, Slot};
use parkline::permits::wait::{Alarm, Caller, GRACE, RECHECK};
use parkline::sys::Errno;
use parkline::sys::clock::{self, Deadline, MILLISECOND, Nanos};
use parkline::sys::futex::Wake;
use parkline::sys::model::{self, Thread, Timing, check, check_fresh, rescues, spawn, wake_calls};

use crate::support::Counter;

const A: Holder = Holder(2);
const B: Holder = Holder(3);
const C: Holder = Holder(4);
const D: Holder = Holder(5);
const E: Holder = Holder(6);

/// As a number of slots: a file whose queue is full.
const NO_QUEUE: usize = 0;

/// Every look at the clock finds a recheck due.
fn rechecking() -> Timing {
    Timing { tick: RECHECK, ..Timing::default() }
}

/// Rechecks come due, but only after a waiter has had time to fall asleep.
fn unhurried() -> Timing {
    Timing { tick: RECHECK / 8, ..Timing::default() }
}

/// The file, and what the kernel knows of its holders.
struct World {
    size: AtomicU32,
    control: Control,
    words: Vec<AtomicU64>,
    slots: Vec<Slot>,
    /// The data that each permit guards.
    guarded: Vec<Counter>,
    /// One bit for each living holder.
    living: AtomicU32,
    /// Which of the name's files this is.
    epoch: u32,
    /// Absent where no file is deleted.
    folder: Option<Rc<Folder>>,
}

/// A kernel lock orders the changes of each word, so every access is a read-modify-write.
#[derive(Default)]
struct Folder {
    /// The epoch of the file that has the name.
    name: AtomicU32,
    /// A byte for each epoch, with a bit for each permit.
    marks: AtomicU32,
}

impl Host for World {
    fn is_alive(&self, holder: Holder, permit: Option<u32>) -> Result<bool, Errno> {
        Ok(match holder {
            Holder::INHERITED => self.marked().contains(&permit.unwrap()),
            _ => self.living.load(Acquire) & 1 << holder.0 != 0,
        })
    }

    fn mark(&self, permit: u32) {
        self.folder
            .iter()
            .for_each(|it| _ = it.marks.fetch_or(1 << (8 * self.epoch + permit), AcqRel));
    }

    fn unmark(&self, permit: u32) {
        self.folder
            .iter()
            .for_each(|it| _ = it.marks.fetch_and(!(1 << (8 * self.epoch + permit)), AcqRel));
    }

    fn marked(&self) -> Vec<u32> {
        let marks = self.folder.as_ref().map_or(0, |it| it.marks.fetch_or(0, AcqRel));
        (0..32).filter(|bit| marks & 1 << bit != 0).map(|bit| bit % 8).collect()
    }

    fn standing(&self) -> Standing {
        let is_lost =
            self.folder.as_ref().is_some_and(|it| it.name.fetch_or(0, AcqRel) != self.epoch);
        if is_lost { Standing::Lost } else { Standing::Named }
    }
}

/// A waiter behind the watchers has no timer here, so a model deadlocks unless it is called.
struct Sleeper;

impl Caller for Sleeper {
    fn sleep(&mut self, slot: &Slot, expected: u32, span: Nanos, end: Option<Deadline>) -> Alarm {
        let wake = match span {
            RECHECK => slot.futex().wait_at_most(expected, span, end),
            _ => slot.futex().wait(expected, end),
        };
        if wake == Wake::TimedOut { Alarm::Deadline } else { Alarm::Call }
    }
}

/// A process with a handle.
struct Process {
    world: Rc<World>,
    holder: Holder,
    first_to_try: AtomicUsize,
}

impl World {
    /// The counters are about to wrap.
    fn new(permits: usize, slots: usize) -> Rc<Self> {
        Self::in_folder(permits, slots, 0, None)
    }

    fn in_folder(permits: usize, slots: usize, epoch: u32, folder: Option<Rc<Folder>>) -> Rc<Self> {
        Rc::new(Self {
            epoch,
            folder,
            size: AtomicU32::new(permits as u32),
            control: Control {
                reserved: 0,
                swept_at: AtomicU32::new(u32::MAX),
                tail: AtomicU64::new(u64::MAX << 32),
            },
            words: (0..permits).map(|_| AtomicU64::new(0)).collect(),
            slots: (0..slots).map(|_| Slot::default()).collect(),
            guarded: (0..permits).map(|_| Counter::default()).collect(),
            living: AtomicU32::new(0),
        })
    }

    /// So that a newcomer trusts the watchers.
    fn just_swept(self: Rc<Self>) -> Rc<Self> {
        self.control.swept_at.store((clock::now() / MILLISECOND) as u32, Relaxed);
        self
    }

    fn join(self: &Rc<Self>, holder: Holder) -> Process {
        self.living.fetch_or(1 << holder.0, Release);
        Process { world: self.clone(), holder, first_to_try: AtomicUsize::new(0) }
    }

    fn spawn<T: 'static>(self: &Rc<Self>, holder: Holder, body: fn(Process) -> T) -> Thread<T> {
        let process = self.join(holder);
        spawn(move || body(process))
    }
}

impl Process {
    fn pool(&self) -> Pool<'_, World> {
        let World { size, control, words, slots, .. } = &*self.world;
        Pool { size, control, words, slots, first_to_try: &self.first_to_try, host: &self.world }
    }

    fn acquire_until(&self, end: Option<Deadline>) -> Option<Grant> {
        self.acquire_many(1, end).unwrap().map(|grants| grants[0])
    }

    fn acquire_many(
        &self,
        weight: usize,
        end: Option<Deadline>,
    ) -> Result<Option<Vec<Grant>>, Errno> {
        match self.pool().take_if_alone(self.holder, weight) {
            None => self.pool().acquire(self.holder, weight, end, &mut Sleeper),
            grants => Ok(grants),
        }
    }

    fn take_a_heavy_turn(self) {
        let grants = self.acquire_many(2, None).unwrap().unwrap();
        grants.into_iter().for_each(|grant| self.release(grant));
    }

    /// Joins the line as a watcher, and runs no more.
    fn stall_in_line(&self) -> Place<'_> {
        let World { control, slots, .. } = &*self.world;
        let place = Queue::new(&control.tail, slots).join(self.holder, 1, &*self.world).unwrap();
        place.answer(true);
        place
    }

    fn await_line_of(&self, length: usize) {
        while self.pool().queue().line().count() < length {
            model::yield_now();
        }
    }

    fn acquire(&self) -> Grant {
        let grant = self.acquire_until(None).unwrap();
        self.world.guarded[grant.index as usize].add();
        grant
    }

    fn release(&self, grant: Grant) {
        self.world.guarded[grant.index as usize].add();
        assert!(self.pool().release(self.holder, grant.index));
    }

    /// Returns whether it was told of a death.
    fn take_a_turn(self) -> bool {
        let grant = self.acquire();
        self.release(grant);
        grant.abandoned
    }

    fn die(&self) {
        self.world.living.fetch_and(!(1 << self.holder.0), Release);
    }
}

#[test]
fn living_holders_exclude_each_other_and_lose_no_wake_up() {
    for (slots, polls) in [(NO_QUEUE, 0), (1, 0), (2, 0), (2, 1)] {
        check_fresh(2, Timing { polls, ..Timing::default() }, move || {
            let world = World::new(1, slots);
            let first = world.join(A);
            let grant = first.acquire();
            let others = [B, C].map(|holder| world.spawn(holder, Process::take_a_turn));
            first.release(grant);
            assert_eq!(others.map(Thread::join), [false; 2]);
            // A waiter that finds the queue full has to look for itself.
            assert!(world.guarded[0].get() == 6 && (rescues() == 0 || slots < 2));
        });
    }
}

#[test]
fn a_release_and_an_arrival_see_each_other_despite_stale_loads() {
    check(3, Timing::default(), move || {
        let world = World::new(1, 1);
        let first = world.join(A);
        let grant = first.acquire();
        let other = world.spawn(B, Process::take_a_turn);
        first.release(grant);
        other.join();
        assert_eq!((rescues(), first.pool().queue().extent()), (0, 0));
    });
}

#[test]
fn a_waiter_is_served_before_later_ones_and_before_the_releaser() {
    check_fresh(1, Timing::default(), || {
        let turn = |process: Process| {
            let grant = process.acquire();
            let before = process.world.guarded[0].get();
            process.release(grant);
            before
        };
        let world = World::new(1, 3);
        let first = world.join(A);
        let grant = first.acquire();
        let second = world.spawn(B, turn);
        first.await_line_of(1);
        let third = world.spawn(C, turn);
        first.await_line_of(2);
        first.release(grant);
        assert_eq!([turn(first), second.join(), third.join()], [7, 3, 5]);
        assert_eq!(rescues(), 0);
    });
}

#[test]
fn a_sleeper_starts_to_watch_when_the_watchers_leave() {
    check_fresh(2, unhurried(), || {
        let world = World::new(1, 3).just_swept();
        let [victim, one, other] = [A, B, C].map(|holder| world.join(holder));
        victim.acquire();
        let places = [one.stall_in_line(), other.stall_in_line()];
        let sleeper = world.spawn(D, Process::take_a_turn);
        places.into_iter().for_each(|place| one.pool().leave(place));
        victim.die();
        assert!(sleeper.join());
    });
}

#[test]
fn a_release_reaches_past_dead_waiters_at_once() {
    check_fresh(2, Timing::default(), || {
        let world = World::new(1, 3);
        let [first, one, other] = [A, B, C].map(|holder| world.join(holder));
        let grant = first.acquire();
        for victim in [one, other] {
            victim.stall_in_line();
            victim.die();
        }
        let survivor = world.spawn(D, Process::take_a_turn);
        first.release(grant);
        survivor.join();
        assert_eq!((rescues(), first.pool().queue().line().count()), (0, 0));
    });
}

#[test]
fn stopped_waiters_are_passed_and_keep_their_tickets() {
    check_fresh(2, unhurried(), || {
        let world = World::new(1, 4).just_swept();
        let [first, stopped @ ..] = [A, B, C, D].map(|holder| world.join(holder));
        let grant = first.acquire();
        let places = stopped.each_ref().map(Process::stall_in_line);
        let survivor = world.spawn(E, Process::take_a_turn);
        first.await_line_of(4);
        first.release(grant);
        survivor.join();
        places.iter().rev().for_each(|place| _ = place.answer(true));
        let line: Vec<_> = first.pool().queue().line().map(|waiter| waiter.slot.owner()).collect();
        assert_eq!(line, [B, C, D].map(Some));
    });
}

/// The release's calls may miss it, so it needs its own timer.
#[test]
fn a_waiter_that_arrives_during_a_release_gets_past_stopped_waiters() {
    struct Timed;

    impl Caller for Timed {
        fn sleep(&mut self, slot: &Slot, expected: u32, _: Nanos, end: Option<Deadline>) -> Alarm {
            Sleeper.sleep(slot, expected, RECHECK, end)
        }
    }

    check_fresh(1, unhurried(), || {
        let world = World::new(1, 4).just_swept();
        let [first, stopped @ ..] = [A, B, C, D].map(|holder| world.join(holder));
        let grant = first.acquire();
        stopped.iter().for_each(|waiter| _ = waiter.stall_in_line());
        let newcomer = world.spawn(E, |process| process.pool().acquire(E, 1, None, &mut Timed));
        first.release(grant);
        assert_eq!(newcomer.join(), Ok(Some(vec![Grant { index: 0, abandoned: false }])));
    });
}

#[test]
fn a_sleeper_that_hears_of_a_death_takes_over_from_dead_watchers() {
    /// Everyone else is killed during the first sleep.
    struct Survivor(Option<[Process; 3]>);

    impl Caller for Survivor {
        fn sleep(
            &mut self,
            slot: &Slot,
            expected: u32,
            span: Nanos,
            end: Option<Deadline>,
        ) -> Alarm {
            let Some(victims) = self.0.take() else {
                return Sleeper.sleep(slot, expected, span, end);
            };
            victims.iter().for_each(Process::die);
            Alarm::Death
        }
    }

    check(1, unhurried(), || {
        let world = World::new(1, 3).just_swept();
        let victims = [A, B, C].map(|holder| world.join(holder));
        victims[0].acquire();
        victims[1..].iter().for_each(|watcher| _ = watcher.stall_in_line());
        let grant = world.join(D).pool().acquire(D, 1, None, &mut Survivor(Some(victims)));
        assert_eq!(grant, Ok(Some(vec![Grant { index: 0, abandoned: true }])));
    });
}

/// A watcher does not listen for deaths, so those that relieve it may be dead by the time it wakes.
#[test]
fn a_watcher_that_is_relieved_looks_again_soon() {
    /// Hears of a death, and so watches. The others answer its calls during that sleep.
    struct Relieved<'a> {
        others: Vec<Place<'a>>,
        spans: Vec<Nanos>,
    }

    impl Caller for Relieved<'_> {
        fn sleep(&mut self, _: &Slot, _: u32, span: Nanos, _: Option<Deadline>) -> Alarm {
            self.spans.push(span);
            if span == RECHECK {
                self.others.iter().for_each(|place| _ = place.answer(true));
            }
            [Alarm::Death, Alarm::Timer, Alarm::Timer, Alarm::Deadline][self.spans.len() - 1]
        }
    }

    check(1, Timing::default(), || {
        let world = World::new(1, 8).just_swept();
        let [holder, last, ahead @ ..] = [2, 3, 4, 5, 6, 7, 8].map(|it| world.join(Holder(it)));
        holder.acquire();
        let others = ahead.iter().map(Process::stall_in_line).collect();
        let mut caller = Relieved { others, spans: Vec::new() };
        assert_eq!(last.pool().acquire(last.holder, 1, None, &mut caller), Ok(None));
        assert_eq!(caller.spans[..3], [GRACE, RECHECK, GRACE]);
        assert!(caller.spans[3] > GRACE);
    });
}

#[test]
fn reapers_and_a_trim_never_drop_the_next_owner_of_a_slot() {
    check(2, Timing::default(), || {
        let world = World::new(1, 2);
        let victim = world.join(A);
        victim.stall_in_line();
        victim.die();
        let newcomer = world.spawn(B, |process| {
            process.world.slots[0].reap(&*process.world).unwrap();
            process.stall_in_line();
        });
        let reaper = world.join(C);
        world.slots[0].reap(&*world).unwrap();
        reaper.pool().queue().trim();
        newcomer.join();
        let line: Vec<_> = reaper.pool().queue().line().map(|waiter| waiter.slot.owner()).collect();
        assert_eq!(line, [Some(B)]);
    });
}

#[test]
fn takers_never_exceed_a_count_that_has_shrunk() {
    let model = || {
        let world = World::new(3, NO_QUEUE);
        let first = world.join(A);
        first.first_to_try.store(2, Relaxed);
        assert_eq!(first.acquire().index, 2);
        first.pool().resize(2);
        let other = world.spawn(B, |process| process.pool().take(B, 1));
        let taken = [world.join(C).pool().take(C, 1), other.join()];
        assert!(taken.iter().flatten().count() <= 1);
        assert_eq!(first.pool().holders().count(), 1 + taken.iter().flatten().count());
    };
    check(3, Timing::default(), model);
    check_fresh(3, Timing::default(), model);
}

#[test]
fn a_permit_taken_during_a_shrink_is_seen_by_the_next_taker() {
    check(3, Timing::default(), || {
        let world = World::new(2, NO_QUEUE);
        let other = world.spawn(B, |process| {
            process.first_to_try.store(1, Relaxed);
            process.pool().take(B, 1)
        });
        let resizer = world.join(A);
        resizer.pool().resize(1);
        assert!([resizer.pool().take(A, 1), other.join()].iter().flatten().count() <= 1);
    });
}

#[test]
fn growth_and_the_return_of_a_surplus_permit_each_reach_a_waiter() {
    for grows in [true, false] {
        check(2, Timing::default(), move || {
            let world = World::new(2, 1);
            let first = world.join(A);
            first.first_to_try.store(1, Relaxed);
            let grant = first.acquire();
            first.pool().resize(1);
            let waiter = world.spawn(B, Process::take_a_turn);
            if grows {
                first.pool().resize(2)
            } else {
                first.release(grant)
            }
            waiter.join();
            assert_eq!(rescues(), 0);
        });
    }
}

#[test]
fn two_releases_reach_two_waiters() {
    for slots in [NO_QUEUE, 2] {
        check_fresh(2, Timing::default(), move || {
            let world = World::new(2, slots);
            let first = world.join(A);
            let grants = [first.acquire(), first.acquire()];
            let others =
                [B, C].map(|holder| world.spawn(holder, |process| process.acquire().index));
            grants.into_iter().for_each(|grant| first.release(grant));
            assert_eq!(others.map(Thread::join).iter().sum::<u32>(), 1);
            assert!(rescues() == 0 || slots == NO_QUEUE);
        });
    }
}

#[test]
fn a_waiter_that_times_out_strands_nobody() {
    for slots in [NO_QUEUE, 2] {
        check_fresh(2, Timing::default(), move || {
            let world = World::new(1, slots);
            let first = world.join(A);
            let grant = first.acquire();
            let impatient = world.spawn(B, |process| {
                if let Some(grant) = process.acquire_until(Some(model::deadline())) {
                    process.release(grant);
                }
            });
            let patient = world.spawn(C, Process::take_a_turn);
            first.release(grant);
            impatient.join();
            assert!(!patient.join() && (rescues() == 0 || slots == NO_QUEUE));
        });
    }
}

#[test]
fn a_dead_holders_permit_comes_back_exactly_once() {
    for slots in [NO_QUEUE, 2] {
        check_fresh(2, rechecking(), move || {
            let world = World::new(1, slots);
            let victim = world.join(A);
            victim.acquire();
            let other = world.spawn(B, Process::take_a_turn);
            let survivor = world.join(C);
            victim.die();
            assert_ne!(survivor.take_a_turn(), other.join(), "exactly one is told");
            assert_eq!(world.guarded[0].get(), 5);
        });
    }
}

#[test]
fn a_holder_that_joins_releases_and_exits_during_a_sweep_is_not_reported_dead() {
    check(4, rechecking(), || {
        let world = World::new(1, NO_QUEUE);
        let (sweeper, copy) = (world.join(A), world.clone());
        let brief = spawn(move || {
            let process = copy.join(B);
            process.release(process.acquire());
            process.die();
        });
        sweeper.pool().sweep().unwrap();
        brief.join();
        assert!(!sweeper.take_a_turn());
    });
}

#[test]
fn releases_stop_calling_the_kernel_once_the_waiters_have_gone() {
    for slots in [NO_QUEUE, 1] {
        check(1, Timing::default(), move || {
            let world = World::new(1, slots);
            let process = world.join(A);
            let grant = process.acquire();
            assert_eq!(process.acquire_until(Some(model::deadline())), None);
            process.release(grant);
            let calls = wake_calls();
            process.take_a_turn();
            assert_eq!(wake_calls(), calls);
        });
    }
}

#[test]
fn two_heavy_takers_never_wait_on_each_others_halves() {
    for permits in [2, 3] {
        check_fresh(2, Timing::default(), move || {
            let world = World::new(permits, 2);
            let other = world.spawn(B, Process::take_a_heavy_turn);
            world.join(A).take_a_heavy_turn();
            other.join();
            assert_eq!((world.join(C).pool().available(), rescues()), (permits, 0));
        });
    }
}

#[test]
fn a_heavy_waiter_is_served_before_a_later_light_one() {
    check_fresh(2, Timing::default(), || {
        let world = World::new(2, 2);
        let first = world.join(A);
        let grant = first.acquire();
        let heavy = world.spawn(B, Process::take_a_heavy_turn);
        first.await_line_of(1);
        let light = world.spawn(C, |process| {
            let index = process.acquire_until(None).unwrap().index as usize;
            // The first holder has counted twice at permit 0.
            process.world.guarded[index].get() % 2
        });
        first.release(grant);
        heavy.join();
        assert_eq!((light.join(), rescues()), (1, 0));
    });
}

#[test]
fn a_resize_reaches_a_waiter_that_it_leaves_too_heavy() {
    check(2, Timing::default(), || {
        let world = World::new(2, 1);
        let first = world.join(A);
        first.acquire();
        let heavy = world.spawn(B, |process| process.acquire_many(2, None));
        first.pool().resize(1);
        assert_eq!((heavy.join(), rescues()), (Err(libc::ERANGE), 0));
    });
}

#[test]
fn a_deleted_file_and_its_successor_never_give_out_the_same_permit() {
    let take = |process: &Process| {
        let grants = process.pool().try_acquire(process.holder, 1).unwrap();
        grants.is_some_and(|grants| process.pool().confirm(process.holder, &grants))
    };
    check(2, Timing::default(), move || {
        let folder = Rc::new(Folder::default());
        let [old, new] = [0, 1].map(|epoch| World::in_folder(1, 1, epoch, Some(folder.clone())));
        let (early, is_settled) = (old.join(A), Rc::new(AtomicU32::new(0)));
        let early = spawn(move || take(&early));
        folder.name.swap(1, AcqRel);
        let late = [B, C].map(|holder| {
            let (process, is_settled) = (new.join(holder), is_settled.clone());
            spawn(move || {
                process.pool().inherit(&is_settled);
                take(&process)
            })
        });
        let (early, late) = (early.join(), late.map(Thread::join));
        assert!([early, late[0], late[1]].iter().filter(|has| **has).count() <= 1);
        if early {
            assert!(old.join(A).pool().release(A, 0));
        }
        assert!(late.contains(&true) || take(&new.join(D)));
    });
}
