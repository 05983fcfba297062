//! Measures the host's costs. It takes about ten seconds, and needs two idle cores.

use std::hint::{black_box, spin_loop};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};
use std::time::{Duration, Instant};
use std::{ptr, thread};

use parkline_sim::machine::Costs;

use crate::Failure;
use crate::tables::median;

/// Each figure is the median of this many batches.
const BATCHES: u32 = 41;
/// And then of so many passes: a virtual machine's cores move, and with them the cost of a miss.
const PASSES: usize = 15;
const ROUND_TRIPS: u32 = 100;
/// A host whose cores are all about equally near says nothing of clusters. The far cost is then
/// assumed to be this many times the near one.
const ASSUMED_FAR: f64 = 2.5;

#[derive(Default)]
#[repr(align(128))]
struct Word(AtomicU32);

impl Word {
    fn futex(&self, operation: i32, value: u32, timeout: *const libc::timespec) {
        let operation = operation | libc::FUTEX_PRIVATE_FLAG;
        // SAFETY: the word is live, and the timeout is null or live.
        unsafe { libc::syscall(libc::SYS_futex, self.0.as_ptr(), operation, value, timeout) };
    }

    fn wake(&self) {
        self.futex(libc::FUTEX_WAKE, 1, ptr::null());
    }
}

fn allowed_cores() -> Vec<usize> {
    // SAFETY: zeroes are an empty set, and the calls stay within it.
    unsafe {
        let mut set = std::mem::zeroed();
        libc::sched_getaffinity(0, size_of_val(&set), &mut set);
        (0..libc::CPU_SETSIZE as usize).filter(|&core| libc::CPU_ISSET(core, &set)).collect()
    }
}

/// Runs `body(0)` and `body(1)` side by side on `cores`, and returns the first one's result.
fn on_cores<R: Send>(cores: [usize; 2], body: impl Fn(u32) -> R + Sync) -> R {
    let pinned = |side: u32| {
        // SAFETY: zeroes are an empty set, and the calls stay within it.
        let result = unsafe {
            let mut set = std::mem::zeroed();
            libc::CPU_SET(cores[side as usize], &mut set);
            libc::sched_setaffinity(0, size_of_val(&set), &set)
        };
        assert_eq!(result, 0, "cannot pin a thread");
        body(side)
    };
    thread::scope(|scope| {
        scope.spawn(|| pinned(1));
        scope.spawn(|| pinned(0)).join().expect("the measurement ends")
    })
}

/// Nanoseconds for one call of `body`.
fn time(batch: u32, mut body: impl FnMut()) -> f64 {
    let one_batch = |_| {
        let start = Instant::now();
        (0..batch).for_each(|_| body());
        start.elapsed().as_nanos() as f64 / f64::from(batch)
    };
    median((0..BATCHES).map(one_batch).collect())
}

/// Nanoseconds to pass a turn one way. A thread calls `wait` until it has the turn, and `pass` after.
fn ping_pong(
    cores: [usize; 2],
    wait: impl Fn(&Word, u32) + Sync,
    pass: impl Fn(&Word) + Sync,
) -> f64 {
    let turn = Word::default();
    let round_trip = on_cores(cores, |side| {
        time(ROUND_TRIPS, || {
            while turn.0.compare_exchange(side, 1 - side, SeqCst, Relaxed).is_err() {
                wait(&turn, 1 - side);
            }
            pass(&turn);
        })
    });
    round_trip / 2.0
}

/// One pass of a turn between threads that sleep for it: its time, and its share of each kind of switch.
#[derive(Clone, Copy)]
struct SleepyPass {
    time: f64,
    sleeps: f64,
    preemptions: f64,
}

impl SleepyPass {
    /// The sleeps have a timeout of `tv_nsec`, unless that is 0.
    fn measure(cores: [usize; 2], tv_nsec: i64) -> Self {
        let switches = || {
            // SAFETY: zeroes are a valid `rusage`, which the call fills in.
            let usage = unsafe {
                let mut usage = std::mem::zeroed();
                libc::getrusage(libc::RUSAGE_SELF, &mut usage);
                usage
            };
            [usage.ru_nvcsw, usage.ru_nivcsw]
                .map(|count| count as f64 / f64::from(2 * BATCHES * ROUND_TRIPS))
        };
        let timeout = libc::timespec { tv_sec: 0, tv_nsec };
        let timeout = || if tv_nsec == 0 { ptr::null() } else { &raw const timeout };
        let before = switches();
        let time = ping_pong(
            cores,
            |turn, seen| turn.futex(libc::FUTEX_WAIT, seen, timeout()),
            Word::wake,
        );
        let after = switches();
        Self { time, sleeps: after[0] - before[0], preemptions: after[1] - before[1] }
    }
}

/// What it costs to wake a thread whose core has been idle for `idle`, and how soon that thread runs.
fn wake_up(cores: [usize; 2], idle: Duration) -> (f64, f64) {
    const ROUNDS: u32 = 300;
    let (round, ran_at, origin) = (Word::default(), AtomicU64::new(0), Instant::now());
    let now = || origin.elapsed().as_nanos() as u64;
    let (calls, delays) = on_cores(cores, |side| {
        let sample = |number| {
            if side == 1 {
                while round.0.load(SeqCst) == number {
                    round.futex(libc::FUTEX_WAIT, number, ptr::null());
                }
                ran_at.store(now(), SeqCst);
                return (0.0, 0.0);
            }
            let rested = Instant::now() + idle;
            while Instant::now() < rested {}
            let start = now();
            round.0.store(number + 1, SeqCst);
            round.wake();
            let call = now() - start;
            while ran_at.load(SeqCst) <= start {}
            (call as f64, (ran_at.load(SeqCst) - start) as f64)
        };
        (0..ROUNDS).map(sample).unzip()
    });
    (median(calls), median(delays))
}

fn call_into_libc() {
    let function: unsafe extern "C" fn() -> _ = black_box(libc::pthread_self);
    // SAFETY: it takes no arguments.
    unsafe { function() };
}

fn thousand_steps() {
    let mut value = 3u64;
    for _ in 0..black_box(1000) {
        value = value.wrapping_mul(value);
        // SAFETY: it is empty, and only keeps the multiplications apart.
        unsafe { std::arch::asm!("/* {} */", inout(reg) value, options(nomem, nostack)) };
    }
}

/// Loads and stores that do not depend on each other.
fn thousand_hits() {
    let words = [const { AtomicU32::new(0) }; 10];
    for _ in 0..black_box(50) {
        for word in black_box(&words) {
            word.store(word.load(Relaxed) + 1, Relaxed);
        }
    }
}

fn measure(cores: &[usize]) -> Costs {
    let (word, pair, same) = (Word::default(), [cores[0], cores[1]], [cores[0]; 2]);
    let transfer = |&other: &usize| ping_pong([cores[0], other], |_, _| (), |_| ());
    let transfers: Vec<_> = cores[1..].iter().map(transfer).collect();
    let (near_ones, far_ones): (Vec<f64>, Vec<f64>) = {
        let nearest = transfers.iter().copied().fold(f64::MAX, f64::min);
        transfers.iter().partition(|&&cost| cost < 2.0 * nearest)
    };
    let cluster = if far_ones.is_empty() { cores.len().max(8) } else { near_ones.len() + 1 };
    let near = median(near_ones);
    let far = if far_ones.is_empty() { near * ASSUMED_FAR } else { median(far_ones) };

    let syscall = time(1000, || word.wake());
    let yielding = time(100, thread::yield_now);
    let switch = ping_pong(same, |_, _| thread::yield_now(), |_| ()) - yielding;
    let (untimed, timed) = (SleepyPass::measure(same, 0), SleepyPass::measure(same, 1_000_000));
    let queueing = |pass: SleepyPass| {
        (pass.time - syscall - pass.preemptions * switch) / pass.sleeps - syscall - switch
    };
    let [shallow, deep] = [20, 1000].map(|idle| wake_up(pair, Duration::from_micros(idle)));

    let mut tick = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: the first call writes `tick`, and the second takes no arguments.
    let timer_slack = unsafe {
        libc::clock_getres(libc::CLOCK_MONOTONIC_COARSE, &mut tick);
        libc::prctl(libc::PR_GET_TIMERSLACK)
    };
    let whole = |cost: f64| cost.round().max(1.0) as u64;
    Costs {
        call: whole(time(10_000, call_into_libc)),
        hits: whole(time(100, thousand_hits)),
        atomic: whole(time(10_000, || _ = black_box(&word).0.swap(1, SeqCst))),
        near: whole(near),
        far: whole(far),
        cluster: cluster as u64,
        pause: whole(time(10_000, spin_loop)),
        clock: whole(time(10_000, || _ = black_box(Instant::now()))),
        work: whole(time(100, thousand_steps)),
        syscall: whole(syscall),
        yielding: whole(yielding),
        switch: whole(switch),
        enqueue: whole(queueing(untimed) / 2.0),
        timer: whole(queueing(timed) - queueing(untimed)),
        preemption: (100.0 * untimed.preemptions / untimed.sleeps).min(100.0) as u64,
        wake_call: whole(shallow.0 - syscall),
        wake_delay: whole(shallow.1 - syscall - switch),
        deep_wake_call: whole(deep.0 - syscall),
        deep_wake_delay: whole(deep.1 - syscall - switch),
        timer_slack: whole(timer_slack.into()),
        tick: whole(tick.tv_nsec as f64),
    }
}

pub fn print() -> Result<bool, Failure> {
    let cores = allowed_cores();
    if cores.len() < 2 {
        return Err("measuring needs two cores".into());
    }
    let info = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = info
        .lines()
        .find(|line| line.starts_with("model name"))
        .and_then(|line| line.split_once(": "));
    let model = model.map_or(std::env::consts::ARCH, |(_, model)| model);
    print!(
        "# From `parkline-sim measure`, on {} cores of {model}.\n{}",
        cores.len(),
        Costs::median([(); PASSES].map(|()| measure(&cores)))
    );
    Ok(true)
}
