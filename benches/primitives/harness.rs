//! Pinned threads, and samples that are bounded by time, so that a collapsing lock cannot stall them.

use std::sync::Barrier;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU64};
use std::thread;
use std::time::{Duration, Instant};

use core_affinity::CoreId;
use criterion::measurement::{Measurement, ValueFormatter, WallTime};
use criterion::{Criterion, SamplingMode};

/// A contended sample lets its threads get in each other's way, and then counts for a while.
const SETTLING_TIME: Duration = Duration::from_millis(20);
const COUNTING_TIME: Duration = Duration::from_millis(80);

// A phase starts as 0, for settling.
const COUNTING: u8 = 1;
const OVER: u8 = 2;

/// Keeps a value off its neighbours' cache lines.
#[derive(Default)]
#[repr(align(128))]
pub struct Padded<T>(pub T);

/// How far a contended sample has come.
#[derive(Default)]
pub struct Phase(Padded<AtomicU8>);

impl Phase {
    pub fn is_over(&self) -> bool {
        self.0.0.load(Relaxed) == OVER
    }

    fn is_counting(&self) -> bool {
        self.0.0.load(Relaxed) == COUNTING
    }
}

/// Wall time in fractional nanoseconds, which a sample scaled to a few iterations needs.
struct Nanoseconds;

impl Measurement for Nanoseconds {
    type Intermediate = Instant;
    type Value = f64;

    fn start(&self) -> Instant {
        Instant::now()
    }

    fn end(&self, start: Instant) -> f64 {
        start.elapsed().as_nanos() as f64
    }

    fn add(&self, first: &f64, second: &f64) -> f64 {
        first + second
    }

    fn zero(&self) -> f64 {
        0.0
    }

    fn to_f64(&self, value: &f64) -> f64 {
        *value
    }

    fn formatter(&self) -> &dyn ValueFormatter {
        WallTime.formatter()
    }
}

/// The processors that the process may use.
pub struct Cores(Vec<CoreId>);

impl Cores {
    fn pin(&self, thread: usize) {
        assert!(core_affinity::set_for_current(self.0[thread % self.0.len()]), "cannot pin");
    }

    /// Starts `work` on pinned threads at once, runs `meanwhile`, and adds up the threads' results.
    pub fn spread(
        &self,
        threads: usize,
        work: impl Fn(usize) -> u64 + Sync,
        meanwhile: impl FnOnce(),
    ) -> u64 {
        let start = Barrier::new(threads + 1);
        let run = |id| {
            self.pin(id);
            start.wait();
            work(id)
        };
        thread::scope(|scope| {
            let workers: Vec<_> = (0..threads).map(|id| scope.spawn(move || run(id))).collect();
            start.wait();
            meanwhile();
            workers.into_iter().map(|worker| worker.join().unwrap()).sum()
        })
    }

    /// Nanoseconds for each operation that `work` counted.
    fn rate(&self, threads: usize, work: impl Fn(usize, &Phase) -> u64 + Sync) -> f64 {
        let (phase, mut elapsed) = (Phase::default(), 0.0);
        let keep_time = || {
            thread::sleep(SETTLING_TIME);
            let start = Nanoseconds.start();
            phase.0.0.store(COUNTING, Relaxed);
            thread::sleep(COUNTING_TIME);
            phase.0.0.store(OVER, Relaxed);
            elapsed = Nanoseconds.end(start);
        };
        let operations = self.spread(threads, |id| work(id, &phase), keep_time);
        elapsed / operations.max(1) as f64
    }

    /// Times threads that each repeat `step` at their own pace. It gets the thread's round.
    pub fn race(&self, threads: usize, step: impl Fn(u64, &Phase) + Sync) -> f64 {
        self.rate(threads, |_, phase| {
            let rounds = (0..).take_while(|_| !phase.is_over());
            rounds.inspect(|&round| step(round, phase)).filter(|_| phase.is_counting()).count()
                as u64
        })
    }

    /// Times rounds of `step`, which gets the thread's number. No thread may end a round before
    /// thread 0 has begun it.
    pub fn lockstep(&self, threads: usize, step: impl Fn(usize) + Sync) -> f64 {
        let last = Padded(AtomicU64::new(u64::MAX));
        self.rate(threads, |id, phase| {
            let mut counted = 0;
            for round in 0.. {
                if id == 0 && phase.is_over() {
                    last.0.store(round, Relaxed);
                }
                step(id);
                counted += u64::from(id == 0 && phase.is_counting());
                if last.0.load(Relaxed) == round {
                    break;
                }
            }
            counted
        })
    }
}

pub struct Bench {
    criterion: Criterion<Nanoseconds>,
    cores: Cores,
}

impl Bench {
    pub fn new() -> Self {
        let cores = Cores(core_affinity::get_core_ids().expect("cannot list the processors"));
        // Until a process has started a thread, glibc and parkline skip their atomics.
        cores.spread(1, |_| 0, || cores.pin(0));
        let criterion = Criterion::default()
            .with_measurement(Nanoseconds)
            .sample_size(10)
            .nresamples(10_000)
            .warm_up_time(Duration::from_millis(200))
            .measurement_time(Duration::from_millis(1_200))
            .configure_from_args();
        Self { criterion, cores }
    }

    /// Times `step` on one thread.
    pub fn alone<R>(&mut self, case: &str, library: &str, mut step: impl FnMut() -> R) {
        let mut group = self.criterion.benchmark_group(case);
        group.bench_function(library, |bencher| bencher.iter(&mut step));
    }

    /// Records `sample`, which returns the nanoseconds that one operation took.
    pub fn contended(&mut self, case: &str, library: &str, sample: impl Fn(&Cores) -> f64) {
        let mut group = self.criterion.benchmark_group(case);
        group.sampling_mode(SamplingMode::Flat).bench_function(library, |bencher| {
            bencher.iter_custom(|iterations| sample(&self.cores) * iterations as f64);
        });
    }

    pub fn finish(self) {
        self.criterion.final_summary();
    }
}
