//! What a simulated thread can do. Called from outside the machine, these take no time.

use super::cache::Lookup;
pub use super::log::{log, log_step, set_logging};
use super::{Access, Event, HOST, Machine, Nanos, Status, ThreadId, with};

/// Bytes of thread-local storage for each thread.
pub const BLOCK_SIZE: usize = 1024;
/// Hits are paid for in batches of this length.
const BATCH: Nanos = 16;

/// Why a thread gave way to the machine.
pub(super) enum Suspension {
    Waiting,
    Trapped,
    Broken,
}

pub(super) fn suspend(reason: Suspension) {
    let yielder = with(|machine| machine.me().yielder).expect("only a simulated thread can wait");
    // SAFETY: the yielder is on the stack of the current thread, which is the one running.
    unsafe { &*yielder }.suspend(reason);
}

impl Machine {
    /// The cost of a plain access. Fractions of a nanosecond carry over to the thread's next.
    #[inline]
    fn hit(&mut self) -> Nanos {
        let picos = self.me().owed_picos + self.costs.hits;
        self.me().owed_picos = picos % 1000;
        picos / 1000
    }

    /// Spends `span` and what is owed. False if other events come first, so the thread must suspend.
    #[inline]
    pub(super) fn advance(&mut self, span: Nanos) -> bool {
        if self.current == HOST {
            return true;
        }
        let end = self.now + span + core::mem::take(&mut self.me().owed);
        if end < self.limit && self.events.peek().is_none_or(|next| end < next.0.at) {
            self.now = end;
            return true;
        }
        let core = self.me().task.core;
        self.cores[core].until = end;
        self.post(end, Event::Resume, core, self.cores[core].token);
        false
    }
}

/// Computes for `span` of processor time.
#[inline]
pub fn work(span: Nanos) {
    spend(|_| span);
}

#[inline(always)]
pub(super) fn spend(span: impl FnOnce(&mut Machine) -> Nanos) {
    if !with(|machine| {
        let span = span(machine);
        machine.advance(span)
    }) {
        suspend(Suspension::Waiting);
    }
}

/// How far a thread is from its trap.
#[derive(Clone, Copy)]
pub(super) struct Trap {
    effects: u64,
    steps: u64,
}

/// Lets the calling thread make `effects` writes or system calls, and halts the machine just before
/// its `steps`th step after those. Counting so, long polls do not soak up all the traps.
pub fn trap(effects: u64, steps: u64) {
    with(|machine| machine.me().trap = Some(Trap { effects, steps }));
}

/// Counts a step. This is where a trap catches the thread.
#[inline]
pub(super) fn step(has_effect: bool) {
    let is_trapped = with(|machine| {
        let me = machine.me();
        me.status.steps += 1;
        let is_reached = |trap: &mut Trap| {
            match trap.effects {
                0 => trap.steps -= 1,
                _ => trap.effects -= u64::from(has_effect),
            }
            trap.steps == 0
        };
        me.trap.take_if(is_reached).is_some()
    });
    if is_trapped {
        suspend(Suspension::Trapped);
    }
}

/// Runs `look` as the host, so that it takes no time and no steps.
pub fn observe<R>(look: impl FnOnce() -> R) -> R {
    let current = with(|machine| core::mem::replace(&mut machine.current, HOST));
    let result = look();
    with(|machine| machine.current = current);
    result
}

/// Pays for an access to `address`. The caller makes it at once afterwards.
pub fn access(address: usize, access: Access) {
    step(access != Access::Load);
    reach(address, access);
}

/// [`access`], but no step: the kernel's own.
pub(super) fn reach(address: usize, access: Access) {
    if id() == HOST {
        return;
    }
    if access == Access::Update {
        spend(|machine| machine.me().drained_at.saturating_sub(machine.now));
    }
    let (lookup, cost, owed) = with(|machine| {
        let cost = if access == Access::Update { machine.costs.atomic } else { machine.hit() };
        let lookup = match access {
            Access::Background => Lookup::Hit { wait: 0 },
            _ => machine.look_up(address, access),
        };
        if matches!((access, &lookup), (Access::Store | Access::Background, Lookup::Hit { .. })) {
            machine.buffer_store(address);
        }
        (lookup, cost, machine.me().owed)
    });
    match lookup {
        Lookup::Miss { leg } => {
            work(leg);
            spend(|machine| machine.fetch(address, access, machine.now, leg) - machine.now + cost);
        }
        Lookup::Hit { wait: 0 } if access != Access::Update && owed < BATCH => {
            with(|machine| machine.me().owed += cost);
        }
        Lookup::Hit { wait } => work(wait.saturating_sub(owed) + cost),
    }
}

/// Pays for a call into a shared library.
pub fn call() {
    with(|machine| machine.me().owed += machine.costs.call);
}

pub fn fence() {
    step(false);
    spend(|machine| machine.me().drained_at.saturating_sub(machine.now) + machine.costs.atomic);
}

pub fn pause() {
    step(false);
    spend(|machine| {
        machine.me().status.pauses += 1;
        machine.costs.pause
    });
}

/// Reads the clock, as a program does.
pub fn clock() -> Nanos {
    step(false);
    spend(|machine| machine.costs.clock);
    now()
}

/// The time, for an observer: it costs nothing.
pub fn now() -> Nanos {
    with(|machine| machine.now)
}

/// As `usleep` does, it oversleeps by the timer slack.
pub fn sleep(span: Nanos) {
    step(false);
    spend(|machine| machine.costs.syscall);
    with(|machine| machine.block(Some(machine.now + span)));
    suspend(Suspension::Waiting);
}

pub fn id() -> ThreadId {
    with(|machine| machine.current)
}

pub fn status(id: ThreadId) -> Status {
    with(|machine| {
        machine.account(machine.threads[id].task.core);
        machine.threads[id].status
    })
}

/// The calling thread's storage, which starts as zeroes.
pub fn block() -> *mut u8 {
    with(|machine| machine.me().block as *mut u8)
}

/// Where the real library would abort.
pub fn broken() -> ! {
    loop {
        suspend(Suspension::Broken);
    }
}
