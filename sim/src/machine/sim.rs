//! The machine from outside: start threads, run it, and take threads away.

use core::cell::RefCell;
use std::sync::{Mutex, MutexGuard, PoisonError};

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult, Yielder};

use super::cpu::{self, Suspension};
use super::scheduler::{Core, Task};
use super::{
    Class, Costs, Event, HOST, MACHINE, MAX_CORES, Machine, Nanos, Random, State, Thread, ThreadId,
    arena, with,
};

const STACK_SIZE: usize = 256 << 10;
/// The clock starts somewhere in the first five hours, so that short timestamps wrap in some runs.
const LATEST_START: Nanos = 1 << 44;

/// Held for the length of a simulation, since the locks' statics and the arena serve one at a time.
static TURN: Mutex<()> = Mutex::new(());

thread_local! {
    static SPARE_STACKS: RefCell<Vec<DefaultStack>> = const { RefCell::new(Vec::new()) };
}

/// How a thread is scheduled.
#[derive(Clone, Copy, Debug, Default)]
pub struct Spec {
    pub class: Class,
    /// The core to which it is pinned.
    pub core: Option<usize>,
}

impl Spec {
    pub const ANY: Self = Self { class: Class::Nice(0), core: None };

    pub fn on(core: usize) -> Self {
        Self { core: Some(core), ..Self::ANY }
    }

    pub fn class(self, class: Class) -> Self {
        Self { class, ..self }
    }
}

/// Why the machine stopped running.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    TimeUp,
    AllFinished,
    /// The thread is about to take the step that [`cpu::trap`] named.
    Trapped(ThreadId),
    /// The thread found an invariant of its lock broken.
    Broken(ThreadId),
}

/// One run of the machine. The same seed and the same calls give the same run.
pub struct Sim {
    _machine: Box<RefCell<Machine>>,
    coroutines: Vec<Coroutine<(), Suspension, ()>>,
    unfinished: usize,
    _turn: MutexGuard<'static, ()>,
}

fn new_thread(task: Task) -> Thread {
    let block = arena::zeroes(cpu::BLOCK_SIZE + size_of::<[isize; 3]>()) as usize;
    // As on glibc, the head of the robust list lies at one distance from every thread's block.
    let head = block + cpu::BLOCK_SIZE;
    // SAFETY: it is the end of the memory just made.
    unsafe { *(head as *mut [isize; 3]) = [head as isize, -32, 0] };
    Thread { task, block, ..Thread::default() }
}

impl Sim {
    pub fn new(cores: usize, costs: Costs, seed: u64) -> Self {
        assert!((1..=MAX_CORES).contains(&cores), "a machine has 1 to {MAX_CORES} cores");
        assert!(MACHINE.get().is_null(), "the last simulation has not been dropped");
        let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
        arena::clear();
        let mut random = Random::new(seed).split();
        let (now, first_tick) = (random.within(1 << 32..=LATEST_START), random.below(costs.tick));
        let machine = Box::new(RefCell::new(Machine {
            costs,
            random,
            start: now,
            now,
            limit: now,
            events: Default::default(),
            current: HOST,
            threads: vec![new_thread(Task::default())],
            cores: (0..cores).map(|_| Core::default()).collect(),
            cache: Default::default(),
            futexes: Default::default(),
            statics: Default::default(),
        }));
        MACHINE.set(&raw const *machine);
        with(|machine| machine.post(now + first_tick, Event::Tick, 0, 0));
        Self { _machine: machine, coroutines: Vec::new(), unfinished: 0, _turn: turn }
    }

    /// Starts a thread. If it never finishes, what it owns is leaked.
    pub fn spawn(&mut self, spec: Spec, body: impl FnOnce() + 'static) -> ThreadId {
        let stack = SPARE_STACKS.with_borrow_mut(Vec::pop);
        let stack =
            stack.unwrap_or_else(|| DefaultStack::new(STACK_SIZE).expect("memory for a stack"));
        self.coroutines.push(Coroutine::with_stack(stack, |yielder: &Yielder<_, _>, ()| {
            with(|machine| machine.me().yielder = Some(yielder));
            body();
        }));
        self.unfinished += 1;
        with(|machine| {
            let id = machine.threads.len();
            assert!(id <= u16::MAX.into(), "too many threads");
            let core = spec.core.unwrap_or((id - 1) % machine.cores.len());
            machine.threads.push(new_thread(Task::new(spec.class, core, spec.core.is_some())));
            machine.make_runnable(id, None, 0);
            id
        })
    }

    pub fn run_for(&mut self, span: Nanos) -> Halt {
        self.run_until(cpu::now() + span)
    }

    pub fn run_until(&mut self, end: Nanos) -> Halt {
        with(|machine| machine.limit = end);
        while self.unfinished > 0 {
            let Some(id) = with(Machine::next_thread) else { return Halt::TimeUp };
            let halt = match self.coroutines[id - 1].resume(()) {
                CoroutineResult::Yield(Suspension::Waiting) => continue,
                CoroutineResult::Yield(Suspension::Trapped) => Halt::Trapped(id),
                CoroutineResult::Yield(Suspension::Broken) => Halt::Broken(id),
                CoroutineResult::Return(()) => {
                    self.unfinished -= 1;
                    with(|machine| machine.set_aside(id, State::Finished));
                    continue;
                }
            };
            with(|machine| {
                let core = machine.me().task.core;
                machine.post(machine.now, Event::Resume, core, machine.cores[core].token);
                machine.current = HOST;
            });
            return halt;
        }
        with(|machine| machine.current = HOST);
        Halt::AllFinished
    }

    /// Keeps a thread off the processors for `span`, or until [`resume`](Self::resume). A sleeper
    /// leaves its futex, as for a signal handler, and gets `EINTR` when it is back.
    pub fn stop(&mut self, id: ThreadId, span: Option<Nanos>) {
        with(|machine| {
            if machine.threads[id].status.state != State::Finished {
                machine.set_aside(id, State::Absent);
                machine.set_timer(id, span.map(|span| machine.now + span));
            }
        });
    }

    pub fn resume(&mut self, id: ThreadId) {
        with(|machine| {
            if machine.threads[id].status.state == State::Absent {
                machine.make_runnable(id, None, 0);
            }
        });
    }

    /// Runs an empty signal handler on the thread. Only a sleeper notices.
    pub fn interrupt(&mut self, id: ThreadId) {
        if cpu::status(id).state == State::Asleep {
            self.stop(id, Some(0));
        }
    }
}

impl Drop for Sim {
    fn drop(&mut self) {
        for mut coroutine in self.coroutines.drain(..).rev() {
            // SAFETY: nothing outlives the run that points into a thread's stack.
            unsafe { coroutine.force_reset() };
            SPARE_STACKS.with_borrow_mut(|stacks| stacks.push(coroutine.into_stack()));
        }
        with(|machine| machine.restore_statics());
        MACHINE.set(core::ptr::null());
    }
}

impl Machine {
    /// Handles events until a thread has to run, or the time is up.
    fn next_thread(&mut self) -> Option<ThreadId> {
        while self.events.peek().is_some_and(|next| next.0.at <= self.limit) {
            let entry = self.events.pop()?.0;
            let target = usize::from(entry.target);
            self.now = entry.at;
            match entry.event {
                Event::Resume if self.cores[target].token == entry.token => {
                    self.current = self.cores[target].running.expect("a valid token has a thread");
                    return Some(self.current);
                }
                Event::Timer if self.threads[target].token == entry.token => {
                    if self.threads[target].status.state == State::Asleep {
                        self.leave_queue(target, libc::ETIMEDOUT);
                    }
                    self.make_runnable(target, None, 0);
                }
                Event::Reschedule => self.reschedule(target),
                Event::Tick => self.tick(),
                Event::Resume | Event::Timer => {}
            }
        }
        (self.now, self.current) = (self.now.max(self.limit), HOST);
        None
    }

    fn set_aside(&mut self, id: ThreadId, state: State) {
        let core = self.threads[id].task.core;
        match core::mem::replace(&mut self.threads[id].status.state, state) {
            State::Runnable => {
                let was_running = self.cores[core].running == Some(id);
                self.dequeue(id);
                if was_running {
                    self.switch(core);
                }
            }
            State::Asleep => self.leave_queue(id, libc::EINTR),
            State::Absent | State::Finished => {}
        }
    }
}
