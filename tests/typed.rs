//! What the typed API promises, one case at a time.
#![cfg(not(loom))]

mod support;

use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::ExitStatusExt;
use std::os::unix::thread::JoinHandleExt;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::process::Command;
use std::time::{Duration, Instant};
use std::{env, fs, mem, thread};

use parkline::*;
use support::watchdog;

const SHORT: Duration = Duration::from_millis(5);

fn elsewhere<R: Send>(body: impl FnOnce() -> R + Send) -> R {
    thread::scope(|scope| scope.spawn(body).join().unwrap())
}

fn until(condition: impl Fn() -> bool) {
    while !condition() {
        thread::sleep(Duration::from_micros(100));
    }
}

fn unwind() -> ! {
    resume_unwind(Box::new(()))
}

/// A semaphore's name, which is removed with it.
struct Name(String);

impl Name {
    fn new(topic: &str) -> Self {
        Self(format!("parkline-typed-{topic}-{}", std::process::id()))
    }

    fn path(&self) -> String {
        format!("/dev/shm/sem.{}", self.0)
    }
}

impl Drop for Name {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.path());
    }
}

#[test]
fn timed_calls_give_up_but_never_early() {
    let _watchdog = watchdog();
    let (mutex, queue, rwlock) = (Mutex::new(()), QueueLock::new(()), RwLock::new(()));
    let (idle, condvar, empty) = (Mutex::new(()), Condvar::new(), Semaphore::new(0));
    let _held = (mutex.lock(), queue.lock(), rwlock.write());
    let calls: [&(dyn Fn(Instant) -> bool + Sync); _] = [
        &|_| mutex.try_lock_for(SHORT).is_none(),
        &|end| mutex.try_lock_until(end).is_none(),
        &|_| queue.try_lock_for(SHORT).is_none(),
        &|end| queue.try_lock_until(end).is_none(),
        &|_| rwlock.try_read_for(SHORT).is_none(),
        &|end| rwlock.try_read_until(end).is_none(),
        &|end| rwlock.try_read_recursive_until(end).is_none(),
        &|_| rwlock.try_write_for(SHORT).is_none(),
        &|end| rwlock.try_write_until(end).is_none(),
        &|_| condvar.wait_for(&mut idle.lock(), SHORT).timed_out(),
        &|end| condvar.wait_until(&mut idle.lock(), end).timed_out(),
        &|end| condvar.wait_while_until(&mut idle.lock(), |()| true, end).timed_out(),
        &|_| empty.acquire_timeout(SHORT).is_none(),
    ];
    for (index, gives_up) in calls.into_iter().enumerate() {
        elsewhere(|| {
            let end = Instant::now() + SHORT;
            assert!(gives_up(end) && Instant::now() >= end, "call {index}");
        });
    }
    assert_eq!(empty.value(), 0);
}

#[test]
fn what_is_free_is_taken_whatever_the_timeout() {
    let _watchdog = watchdog();
    for timeout in [Duration::ZERO, Duration::MAX] {
        assert!(Mutex::new(()).try_lock_for(timeout).is_some());
        assert!(QueueLock::new(()).try_lock_for(timeout).is_some());
        assert!(RwLock::new(()).try_read_for(timeout).is_some());
        assert!(RwLock::new(()).try_write_for(timeout).is_some());
        assert!(Semaphore::new(1).wait_timeout(timeout));
        let done = Mutex::new(true);
        let result = Condvar::new().wait_while_for(&mut done.lock(), |done| !*done, timeout);
        assert!(!result.timed_out());
    }
}

#[test]
fn a_panic_releases_every_guard_and_poisons_nothing() {
    let _watchdog = watchdog();
    let (mutex, queue, rwlock) = (Mutex::new(0), QueueLock::new(()), RwLock::new(()));
    let (reentrant, semaphore) = (ReentrantMutex::new(()), Semaphore::new(1));
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        let _held = (queue.lock(), rwlock.write(), reentrant.lock(), semaphore.acquire());
        let fail_on_waking = |calls: &mut u32| {
            *calls += 1;
            *calls < 2 || unwind()
        };
        let (condvar, mut guard) = (Condvar::new(), mutex.lock());
        thread::scope(|scope| {
            scope.spawn(|| until(|| condvar.notify_one()));
            condvar.wait_while(&mut guard, fail_on_waking);
        });
    }));
    assert!(outcome.is_err());
    elsewhere(|| {
        assert!(mutex.try_lock().is_some() && queue.try_lock().is_some());
        assert!(rwlock.try_write().is_some() && reentrant.try_lock().is_some());
    });
    assert_eq!(semaphore.value(), 1);
}

#[test]
fn a_waiter_takes_over_from_an_initializer_that_panics() {
    let _watchdog = watchdog();
    let (once, running) = (Once::new(), Barrier::new(2));
    thread::scope(|scope| {
        let first = scope.spawn(|| {
            once.call_once(|| {
                running.wait();
                unwind()
            });
        });
        running.wait();
        let mut ran = false;
        once.call_once(|| ran = true);
        assert!(ran && once.is_completed() && first.join().is_err());
    });
    once.call_once(|| unreachable!());
}

#[test]
fn a_reentrant_mutex_is_held_until_its_last_guard_goes() {
    let _watchdog = watchdog();
    let mutex = ReentrantMutex::new(());
    let (outer, inner) = (mutex.lock(), mutex.lock());
    drop(outer);
    assert!(elsewhere(|| mutex.try_lock().is_none()));
    drop(inner);
    // The second thread is likely to get the first one's stack, and must not get its lock.
    elsewhere(|| mem::forget(mutex.try_lock().unwrap()));
    assert!(elsewhere(|| mutex.try_lock().is_none()));
}

#[test]
fn by_default_a_waiting_writer_holds_back_all_but_recursive_reads() {
    let _watchdog = watchdog();
    let of_kind = |kind| RwLock::from_raw(RawRwLock::new(kind), 0);
    for lock in [RwLock::new(0), of_kind(RwLockKind::PreferWriters)] {
        thread::scope(|scope| {
            let _reading = lock.read();
            scope.spawn(|| *lock.write() = 1);
            until(|| lock.try_read().is_none());
            assert_eq!(*lock.read_recursive(), 0);
        });
        assert_eq!(lock.into_inner(), 1);
    }
}

#[test]
fn reads_nest_where_readers_are_preferred() {
    let _watchdog = watchdog();
    let lock = RwLock::from_raw(RawRwLock::new(RwLockKind::PreferReaders), ());
    let _reading = lock.read();
    thread::scope(|scope| {
        let writer = scope.spawn(|| assert!(lock.try_write_for(10 * SHORT).is_none()));
        while !writer.is_finished() {
            assert!(lock.try_read().is_some());
        }
    });
}

#[test]
fn a_forgotten_read_guard_blocks_its_own_lock_only() {
    let _watchdog = watchdog();
    let mut lock = RwLock::new(0);
    for _ in 0..20 {
        // So many reads make the next one use the thread's slot.
        (0..2_000).for_each(|_| drop(lock.read()));
        assert!(elsewhere(|| lock.try_write().is_some()));
        (0..2_000).for_each(|_| drop(lock.read()));
        mem::forget(lock.read());
        assert!(elsewhere(|| lock.try_write().is_none()));
        lock = RwLock::new(0);
    }
}

#[test]
fn a_writer_that_locks_again_aborts_with_the_cause() {
    const CHILD: &str = "PARKLINE_TEST_RELOCK";
    let _watchdog = watchdog();
    let lock = RwLock::new(());
    let _writing = lock.write();
    assert!(lock.try_read_for(Duration::MAX).is_none());
    if env::var_os(CHILD).is_some() {
        // SAFETY: this only stops a core file from being written.
        unsafe { libc::setrlimit(libc::RLIMIT_CORE, &libc::rlimit { rlim_cur: 0, rlim_max: 0 }) };
        let _ = catch_unwind(AssertUnwindSafe(|| drop(lock.write())));
        return;
    }
    // Under an emulator, the child needs one too.
    let mut child = Command::new("env");
    child.args(
        env::var_os("CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER")
            .filter(|_| cfg!(target_arch = "aarch64")),
    );
    child.arg(env::current_exe().unwrap());
    let output = child.args(["--nocapture", "locks_again"]).env(CHILD, "1").output().unwrap();
    assert_eq!(output.status.signal(), Some(libc::SIGABRT));
    assert!(String::from_utf8_lossy(&output.stderr).contains("holds the RwLock for writing"));
}

#[test]
fn signal_handlers_do_not_end_a_semaphore_wait() {
    static EMPTY: Semaphore = Semaphore::new(0);
    static HANDLED: Semaphore = Semaphore::new(0);
    extern "C" fn handle(_: libc::c_int) {
        let _ = HANDLED.post();
    }
    let _watchdog = watchdog();
    // SAFETY: the handler is async-signal-safe, and zeroes are an action without `SA_RESTART`.
    unsafe {
        let action =
            libc::sigaction { sa_sigaction: handle as *const () as usize, ..mem::zeroed() };
        libc::sigaction(libc::SIGUSR1, &action, std::ptr::null_mut());
    }
    let waiter = thread::spawn(|| EMPTY.wait());
    for _ in 0..20 {
        thread::sleep(Duration::from_millis(1));
        assert!(!waiter.is_finished());
        // SAFETY: the thread has not been joined.
        unsafe { libc::pthread_kill(waiter.as_pthread_t(), libc::SIGUSR1) };
        HANDLED.wait();
    }
    EMPTY.post().unwrap();
    waiter.join().unwrap();
    assert_eq!(EMPTY.value(), 0);
}

#[test]
fn counts_at_their_limits_neither_wrap_nor_hang() {
    let _watchdog = watchdog();
    let full = Semaphore::new(Semaphore::MAX_VALUE);
    let guard = full.acquire();
    assert_eq!((full.post(), full.post()), (Ok(()), Err(Overflow)));
    elsewhere(|| drop(guard));
    assert_eq!(full.value(), Semaphore::MAX_VALUE);
    assert!(Barrier::new(0).wait().is_leader());
    assert!(catch_unwind(|| Barrier::new((1 << 32) + 1)).is_err());
}

#[test]
fn a_named_semaphore_is_the_one_that_glibc_opens() {
    let _watchdog = watchdog();
    let name = Name::new("glibc");
    let ours = NamedSemaphore::create_new(&name.0, 0, 0o700).unwrap();
    assert_eq!(fs::metadata(name.path()).unwrap().permissions().mode() & 0o777, 0o700);
    drop(NamedSemaphore::open_or_create(&name.0, 9).unwrap());
    thread::scope(|scope| {
        scope.spawn(|| drop(ours.acquire()));
        let text = std::ffi::CString::new(format!("/{}", name.0)).unwrap();
        // SAFETY: the semaphore is used only while it is open.
        unsafe {
            let theirs = libc::sem_open(text.as_ptr(), 0);
            assert_ne!(theirs, libc::SEM_FAILED);
            assert_eq!((libc::sem_post(theirs), libc::sem_close(theirs)), (0, 0));
        }
    });
    NamedSemaphore::unlink(&name.0).unwrap();
    assert_eq!(ours.value(), 1);
}

#[test]
fn a_named_semaphore_says_why_it_cannot_be_opened() {
    let name = Name::new("errors");
    let kind = |result: std::io::Result<NamedSemaphore>| result.unwrap_err().kind();
    assert_eq!(kind(NamedSemaphore::open(&name.0)), ErrorKind::NotFound);
    assert_eq!(kind(NamedSemaphore::open_or_create(&name.0, u32::MAX)), ErrorKind::InvalidInput);
    for bad in ["", "/", "a/b", "a\0b", &"x".repeat(300)] {
        assert_eq!(kind(NamedSemaphore::open(bad)), ErrorKind::InvalidInput);
        assert_eq!(NamedSemaphore::unlink(bad).unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    fs::write(name.path(), "notes").unwrap();
    assert_eq!(kind(NamedSemaphore::open_or_create(&name.0, 1)), ErrorKind::InvalidData);
    assert_eq!(kind(NamedSemaphore::create_new(&name.0, 1, 0o600)), ErrorKind::AlreadyExists);
    assert_eq!(fs::read(name.path()).unwrap(), b"notes");
}

#[test]
fn the_locks_have_the_sizes_in_the_manual() {
    assert_eq!(
        [size_of::<Mutex<()>>(), size_of::<RwLock<()>>(), size_of::<Condvar>()],
        [4, 56, 32]
    );
}

#[test]
fn a_timed_wait_calls_its_condition_once_and_once_for_each_notification() {
    let _watchdog = watchdog();
    let (calls, condvar) = (Mutex::new(0), Condvar::new());
    let count = |calls: &mut u32| {
        *calls += 1;
        true
    };
    let notified = thread::scope(|scope| {
        let waiter = scope.spawn(|| condvar.wait_while_for(&mut calls.lock(), count, 20 * SHORT));
        let mut notified = 0;
        while notified < 3 && !waiter.is_finished() {
            notified += u32::from(condvar.notify_one());
        }
        assert!(waiter.join().unwrap().timed_out());
        notified
    });
    assert_eq!(calls.into_inner(), 1 + notified);
}

#[test]
fn as_many_waits_return_as_were_notified() {
    let _watchdog = watchdog();
    let (is_closed, condvar) = (Mutex::new(false), Condvar::new());
    let count_returns = || {
        let mut is_closed = is_closed.lock();
        (0..)
            .take_while(|_| {
                !*is_closed && {
                    condvar.wait(&mut is_closed);
                    true
                }
            })
            .count()
    };
    thread::scope(|scope| {
        let waiters = [(); 6].map(|()| scope.spawn(count_returns));
        let mut notified = 0;
        while notified < 20_000 {
            if condvar.notify_one() { notified += 1 } else { thread::yield_now() }
        }
        *is_closed.lock() = true;
        notified += condvar.notify_all();
        assert_eq!(waiters.map(|waiter| waiter.join().unwrap()).iter().sum::<usize>(), notified);
    });
}
