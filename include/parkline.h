/* parkline: futex-based synchronization for Linux. MIT OR Apache-2.0. */

#ifndef PARKLINE_H
#define PARKLINE_H

/* Generated from src/ffi by cbindgen: edit there, then run `make header`. */

#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>
#include <time.h>

struct timespec;

/**
 * The object is used by the threads of one process. This is the default.
 */
#define PARKLINE_PROCESS_PRIVATE 0

/**
 * The object lives in shared memory, and any process that maps it may use it.
 */
#define PARKLINE_PROCESS_SHARED 1

/**
 * What `parkline_barrier_wait` returns to one thread of each round.
 */
#define PARKLINE_BARRIER_SERIAL_THREAD -1

/**
 * As if with `parkline_mb` on each side. Any unknown order means this too.
 */
#define PARKLINE_ORDER_FULL 0

/**
 * Atomic, and nothing more.
 */
#define PARKLINE_ORDER_RELAXED 1

/**
 * Later accesses stay after it.
 */
#define PARKLINE_ORDER_ACQUIRE 2

/**
 * Earlier accesses stay before it.
 */
#define PARKLINE_ORDER_RELEASE 3

/**
 * Setting the event releases the longest waiter, or else the next thread to wait.
 */
#define PARKLINE_EVENT_AUTO_RESET 0

/**
 * Setting the event releases every waiter, and it stays set until it is reset.
 */
#define PARKLINE_EVENT_MANUAL_RESET 1

/**
 * The signaller stays inside. The waiter re-enters later, perhaps without a signal, and must test
 * its condition again.
 */
#define PARKLINE_MONITOR_SIGNAL_AND_CONTINUE 0

/**
 * Hoare's discipline: the longest waiter runs at once. The signaller resumes when the monitor is
 * next free, ahead of threads at the door.
 */
#define PARKLINE_MONITOR_SIGNAL_AND_WAIT 1

/**
 * Two threads take turns, index 0 first. Wrong: one cannot enter twice running.
 */
#define PARKLINE_TEACHING_STRICT_ALTERNATION 1

/**
 * Two threads, a flag each. Wrong: it deadlocks when both raise theirs.
 */
#define PARKLINE_TEACHING_FLAGS_ONLY 2

/**
 * Peterson's algorithm for two threads.
 */
#define PARKLINE_TEACHING_PETERSON 3

/**
 * Peterson's without its fences. Wrong: both threads can enter.
 */
#define PARKLINE_TEACHING_PETERSON_UNFENCED 4

/**
 * Dekker's algorithm for two threads.
 */
#define PARKLINE_TEACHING_DEKKER 5

/**
 * Lamport's bakery.
 */
#define PARKLINE_TEACHING_BAKERY 6

/**
 * A spinlock on test-and-set.
 */
#define PARKLINE_TEACHING_TEST_AND_SET 7

/**
 * A spinlock on swap.
 */
#define PARKLINE_TEACHING_SWAP 8

/**
 * A spinlock on compare-and-swap.
 */
#define PARKLINE_TEACHING_COMPARE_AND_SWAP 9

/**
 * Test-and-set with a `waiting[]` array, which bounds the wait.
 */
#define PARKLINE_TEACHING_BOUNDED_WAITING 10

/**
 * Test-and-set that yields the processor between attempts.
 */
#define PARKLINE_TEACHING_YIELDING 11

/**
 * The most threads of a teaching lock that is not limited to two.
 */
#define PARKLINE_TEACHING_MAX_THREADS 64

/**
 * No checks: relocking deadlocks, and any thread may unlock.
 */
#define PARKLINE_MUTEX_NORMAL 0

/**
 * The holder may lock again, and unlocks as often.
 */
#define PARKLINE_MUTEX_RECURSIVE 1

/**
 * Relocking and unlocking by another thread are errors.
 */
#define PARKLINE_MUTEX_ERRORCHECK 2

/**
 * The same as `PARKLINE_MUTEX_NORMAL`, which already adapts its spinning.
 */
#define PARKLINE_MUTEX_ADAPTIVE_NP 3

/**
 * The same as `PARKLINE_MUTEX_NORMAL`.
 */
#define PARKLINE_MUTEX_DEFAULT 0

/**
 * If its holder dies, the mutex stays locked. This is the default.
 */
#define PARKLINE_MUTEX_STALLED 0

/**
 * If its holder dies, the next thread to lock the mutex gets it with `EOWNERDEAD`.
 */
#define PARKLINE_MUTEX_ROBUST 1

/**
 * Holding the mutex does not change a thread's priority. This is the default.
 */
#define PARKLINE_PRIO_NONE 0

/**
 * The holder runs at the priority of its most urgent waiter, if that is above its own.
 */
#define PARKLINE_PRIO_INHERIT 1

/**
 * The holder runs at the mutex's priority ceiling.
 */
#define PARKLINE_PRIO_PROTECT 2

/**
 * No initializer has run yet.
 */
#define PARKLINE_ONCE_INIT 0

/**
 * The most permits that one name can have.
 */
#define PARKLINE_PERMITS_MAX 1024

/**
 * Readers pass waiting writers, so read holds may nest. Writers can starve. This is the default.
 */
#define PARKLINE_RWLOCK_PREFER_READER_NP 0

/**
 * The same as `PARKLINE_RWLOCK_PREFER_READER_NP`, as in glibc.
 */
#define PARKLINE_RWLOCK_PREFER_WRITER_NP 1

/**
 * Readers wait while a writer does, so a nested read hold may deadlock. Readers can starve.
 */
#define PARKLINE_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP 2

/**
 * All waiting readers alternate with one writer, so neither side starves. A nested read hold may
 * deadlock.
 */
#define PARKLINE_RWLOCK_PHASE_FAIR 3

/**
 * The greatest value of a semaphore.
 */
#define PARKLINE_SEM_VALUE_MAX 2147483647

/**
 * An open, named set of permits: a semaphore whose units come back when their holder dies.
 *
 * A permit belongs to one handle in one process, and any thread may release it. It comes back if
 * the process ends or calls `exec`, but not if it is only stopped. A forked child may use the
 * handles that it inherits, but holds none of its parent's permits. Waiters are served first
 * come, first served; one that is stopped when its turn comes is passed until it runs again.
 *
 * The functions return 0 or an error number. None is a cancellation point or async-signal-safe,
 * and signals do not end a wait. A handle keeps one descriptor, and the process one more. It goes on
 * working if the program closes them between calls, or gives up the right to open the file. If the
 * file is deleted, its holders still count. If it is cut short, calls fail with `EBADMSG`.
 */
typedef struct parkline_permits_t parkline_permits_t;

/**
 * A reusable meeting point for a fixed number of threads.
 */
typedef struct parkline_barrier_t {
  uint64_t opaque[6];
} parkline_barrier_t;

/**
 * The attributes of a barrier. Use the functions, not the fields.
 */
typedef struct parkline_barrierattr_t {
  int pshared;
  uint32_t reserved;
} parkline_barrierattr_t;

/**
 * An atomic `int` whose arithmetic wraps. It works in shared memory and in signal handlers.
 */
typedef struct parkline_atomic_t {
  int opaque;
} parkline_atomic_t;

/**
 * The head of a bounded first-in, first-out buffer. The items follow it, so allocate
 * `parkline_buffer_size` bytes. It owns no resources: free it once no thread is in a call on it.
 */
typedef struct parkline_buffer_t {
  uint64_t opaque[32];
} parkline_buffer_t;

/**
 * A flag that threads can wait for, as on Windows. All-zero bytes are a clear auto-reset event. It
 * is private to a process, and not for signal handlers.
 */
typedef struct parkline_event_t {
  uint64_t opaque[8];
} parkline_event_t;

/**
 * A monitor for the threads of one process. All-zero bytes are a signal-and-continue monitor.
 */
typedef struct parkline_monitor_t {
  uint64_t opaque[12];
} parkline_monitor_t;

/**
 * A condition that threads wait for inside one monitor. All-zero bytes are a valid one.
 */
typedef struct parkline_monitor_cond_t {
  uint64_t opaque[12];
} parkline_monitor_cond_t;

/**
 * Embed this in an object that is to be passed to `parkline_rcu_call`.
 */
typedef struct parkline_rcu_head_t {
  uint64_t opaque[2];
} parkline_rcu_head_t;

/**
 * A counting semaphore that is strictly first come, first served. It is private to a process, and
 * not for signal handlers. Its functions return 0 or an error number.
 */
typedef struct parkline_fifosem_t {
  uint64_t opaque[8];
} parkline_fifosem_t;

/**
 * A first-come semaphore whose value is 0 or 1. All-zero bytes have the value 0. It is private to
 * a process, and not for signal handlers. Its functions return 0 or an error number.
 */
typedef struct parkline_binsem_t {
  uint64_t opaque[8];
} parkline_binsem_t;

/**
 * A lock for data that threads and signal handlers share, like the kernel's `spin_lock_irqsave`.
 * All-zero bytes are a free one. Its functions are safe in a signal handler.
 */
typedef struct parkline_sigsection_t {
  uint64_t opaque[8];
} parkline_sigsection_t;

/**
 * A textbook lock, FOR STUDY ONLY: it spins without limit, and three algorithms are wrong on
 * purpose. Each thread uses an index of its own, counted from 0. It holds no pointers.
 */
typedef struct parkline_teaching_t {
  uint64_t opaque[136];
} parkline_teaching_t;

/**
 * A condition variable. All-zero bytes are one on `CLOCK_REALTIME`.
 */
typedef struct parkline_cond_t {
  uint64_t opaque[7];
  uint64_t opaque_shared;
} parkline_cond_t;

/**
 * The settings for `parkline_cond_init`.
 */
typedef struct parkline_condattr_t {
  clockid_t opaque_clock;
  int opaque_pshared;
  int opaque_reserved[2];
} parkline_condattr_t;

/**
 * A mutex. All-zero bytes are an unlocked normal one.
 */
typedef struct parkline_mutex_t {
  uint64_t opaque_head[2];
  uint32_t opaque_kind;
  uint32_t opaque_tail[11];
} parkline_mutex_t;

/**
 * The settings for `parkline_mutex_init`.
 */
typedef struct parkline_mutexattr_t {
  uint8_t opaque_type;
  uint8_t opaque_pshared;
  uint8_t opaque_robust;
  uint8_t opaque_protocol;
  uint8_t opaque_ceiling;
  uint32_t opaque_reserved[2];
} parkline_mutexattr_t;

/**
 * A counting semaphore, with the size and format of glibc's `sem_t`.
 */
typedef struct parkline_sem_t {
  uint64_t opaque[4];
} parkline_sem_t;

/**
 * Whether an initializer has run. It starts as `PARKLINE_ONCE_INIT`, and is process-private.
 */
typedef int parkline_once_t;

/**
 * A lock that serves its waiters strictly in order of arrival, whatever their priority.
 * It is process-private and not recursive. All-zero bytes are a free lock.
 */
typedef struct parkline_qlock_t {
  uint64_t opaque[8];
} parkline_qlock_t;

/**
 * A reader-writer lock. All-zero bytes are a free, process-private lock that prefers readers.
 */
typedef struct parkline_rwlock_t {
  uint64_t opaque[6];
  int opaque_kind;
  uint32_t reserved[3];
} parkline_rwlock_t;

/**
 * The attributes of a reader-writer lock. Use the functions, not the fields.
 */
typedef struct parkline_rwlockattr_t {
  int kind;
  int pshared;
  uint32_t reserved[2];
} parkline_rwlockattr_t;

/**
 * A lock for very short sections. A waiter spins for a few microseconds and then sleeps, so it
 * cannot keep a preempted holder off the processor. It is not fair and not recursive.
 */
typedef struct parkline_spinlock_t {
  uint64_t opaque[2];
} parkline_spinlock_t;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

/**
 * Initializes a barrier for `count` threads, with the defaults if `attr` is null. Returns 0, or
 * `EINVAL` for bad attributes or a count that is 0, or `INT_MAX` or more.
 */
int parkline_barrier_init(struct parkline_barrier_t *barrier,
                          const struct parkline_barrierattr_t *attr,
                          unsigned int count);

/**
 * Ends the life of a barrier. Any thread may call this as soon as its own wait has returned, and
 * then free the memory. Returns 0, or `EBUSY` if threads are waiting for a round to fill.
 */
int parkline_barrier_destroy(struct parkline_barrier_t *barrier);

/**
 * Waits until the barrier's count of threads have arrived. Returns
 * `PARKLINE_BARRIER_SERIAL_THREAD` to one of them and 0 to the rest.
 */
int parkline_barrier_wait(struct parkline_barrier_t *barrier);

/**
 * Initializes attributes to the defaults. Returns 0.
 */
int parkline_barrierattr_init(struct parkline_barrierattr_t *attr);

/**
 * Ends the life of attributes. They own no resources. Returns 0.
 */
int parkline_barrierattr_destroy(struct parkline_barrierattr_t *attr);

/**
 * Stores `PARKLINE_PROCESS_PRIVATE` or `PARKLINE_PROCESS_SHARED` in `*pshared`. Returns 0.
 */
int parkline_barrierattr_getpshared(const struct parkline_barrierattr_t *attr, int *pshared);

/**
 * Sets whether other processes may use the object. Returns 0, or `EINVAL` unless `pshared` is
 * `PARKLINE_PROCESS_PRIVATE` or `PARKLINE_PROCESS_SHARED`.
 */
int parkline_barrierattr_setpshared(struct parkline_barrierattr_t *attr, int pshared);

/**
 * The value, with no ordering.
 */
int parkline_atomic_read(const struct parkline_atomic_t *atomic);

/**
 * The value. Later accesses stay after this one.
 */
int parkline_atomic_read_acquire(const struct parkline_atomic_t *atomic);

/**
 * Stores `value`, with no ordering.
 */
void parkline_atomic_set(struct parkline_atomic_t *atomic, int value);

/**
 * Stores `value`. Earlier accesses stay before this one.
 */
void parkline_atomic_set_release(struct parkline_atomic_t *atomic, int value);

/**
 * Adds `value` with a `PARKLINE_ORDER_*`, and returns the old value.
 */
int parkline_atomic_fetch_add_explicit(struct parkline_atomic_t *atomic, int value, int order);

/**
 * Keeps only the bits of `value` with a `PARKLINE_ORDER_*`, and returns the old value.
 */
int parkline_atomic_fetch_and_explicit(struct parkline_atomic_t *atomic, int value, int order);

/**
 * Sets the bits of `value` with a `PARKLINE_ORDER_*`, and returns the old value.
 */
int parkline_atomic_fetch_or_explicit(struct parkline_atomic_t *atomic, int value, int order);

/**
 * Flips the bits of `value` with a `PARKLINE_ORDER_*`, and returns the old value.
 */
int parkline_atomic_fetch_xor_explicit(struct parkline_atomic_t *atomic, int value, int order);

/**
 * Stores `value` with a `PARKLINE_ORDER_*`, and returns the old value.
 */
int parkline_atomic_xchg_explicit(struct parkline_atomic_t *atomic, int value, int order);

/**
 * Stores `value` if the atomic holds `expected`, and returns what it held. A failure orders
 * nothing.
 */
int parkline_atomic_cmpxchg_explicit(struct parkline_atomic_t *atomic,
                                     int expected,
                                     int value,
                                     int order);

/**
 * A full barrier: every earlier access happens before every later one.
 */
void parkline_mb(void);

/**
 * A read barrier: earlier loads happen before later accesses.
 */
void parkline_rmb(void);

/**
 * A write barrier: earlier accesses happen before later stores.
 */
void parkline_wmb(void);

/**
 * The bytes that a buffer of `capacity` items needs. 0 if either argument is 0 or it is too large.
 */
size_t parkline_buffer_size(size_t capacity, size_t item_size);

/**
 * Makes an empty buffer in `size` bytes, aligned to 8. With `PARKLINE_PROCESS_SHARED`, processes
 * may map it at any address, and one that is killed in a call holds up no other. Returns 0, or
 * `EINVAL` for a bad argument or too few bytes.
 */
int parkline_buffer_init(struct parkline_buffer_t *buffer,
                         size_t size,
                         size_t capacity,
                         size_t item_size,
                         int pshared);

/**
 * Returns 0 if the `size` bytes at `buffer` hold a whole process-shared buffer of items of
 * `item_size` bytes, and otherwise `EINVAL`. It reads nothing beyond `size`.
 */
int parkline_buffer_check(const struct parkline_buffer_t *buffer, size_t size, size_t item_size);

/**
 * Copies `*item` in, waiting for a free slot. A cancellation point. Returns 0, `EPIPE` if the
 * buffer is closed, or `EINVAL` if `item` is null.
 */
int parkline_buffer_put(struct parkline_buffer_t *buffer, const void *item);

/**
 * `parkline_buffer_put`, but returns `EAGAIN` if the buffer is full, or if another thread is
 * still copying after 10 ms.
 */
int parkline_buffer_tryput(struct parkline_buffer_t *buffer, const void *item);

/**
 * `parkline_buffer_put` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`. Also
 * fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
 */
int parkline_buffer_clockput(struct parkline_buffer_t *buffer,
                             const void *item,
                             clockid_t clock,
                             const struct timespec *deadline);

/**
 * Moves the oldest item to `*item`, waiting for one. A cancellation point. Returns 0, `EPIPE` if
 * the buffer is closed and empty, or `EINVAL` if `item` is null.
 */
int parkline_buffer_take(struct parkline_buffer_t *buffer, void *item);

/**
 * `parkline_buffer_take`, but returns `EAGAIN` if the buffer is empty, or if another thread is
 * still copying after 10 ms.
 */
int parkline_buffer_trytake(struct parkline_buffer_t *buffer, void *item);

/**
 * `parkline_buffer_take` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`. Also
 * fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
 */
int parkline_buffer_clocktake(struct parkline_buffer_t *buffer,
                              void *item,
                              clockid_t clock,
                              const struct timespec *deadline);

/**
 * Makes every put fail, and every take once the buffer is empty, including those now waiting.
 * Returns 0.
 */
int parkline_buffer_close(struct parkline_buffer_t *buffer);

/**
 * Stores the number of items in `*count`. Returns 0.
 */
int parkline_buffer_count(struct parkline_buffer_t *buffer, size_t *count);

/**
 * Initializes an event of a `PARKLINE_EVENT_*` kind. Returns 0, or `EINVAL` for any other kind.
 */
int parkline_event_init(struct parkline_event_t *event, int kind, int set);

/**
 * Returns `EBUSY` if a thread is waiting. Otherwise returns 0, and the event may be freed, even
 * while the threads that it released are on their way.
 */
int parkline_event_destroy(struct parkline_event_t *event);

/**
 * Waits until the event is set, and clears it if it is auto-reset. Signals do not interrupt it. A
 * cancellation point. Returns 0.
 */
int parkline_event_wait(struct parkline_event_t *event);

/**
 * `parkline_event_wait`, but returns `EAGAIN` instead of waiting.
 */
int parkline_event_trywait(struct parkline_event_t *event);

/**
 * `parkline_event_wait` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`. Also
 * fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
 */
int parkline_event_clockwait(struct parkline_event_t *event,
                             clockid_t clock,
                             const struct timespec *deadline);

/**
 * Sets the event. The threads that this releases stay released if a reset follows. Returns 0.
 */
int parkline_event_set(struct parkline_event_t *event);

/**
 * Clears the event. Returns 0.
 */
int parkline_event_reset(struct parkline_event_t *event);

/**
 * Whether the event is set. It does not clear it.
 */
int parkline_event_is_set(struct parkline_event_t *event);

/**
 * Initializes a monitor with a `PARKLINE_MONITOR_*` discipline. Returns 0, or `EINVAL` for any
 * other.
 */
int parkline_monitor_init(struct parkline_monitor_t *monitor, int discipline);

/**
 * Ends the life of a monitor that no thread uses. Returns 0, or `EBUSY` if one is inside.
 */
int parkline_monitor_destroy(struct parkline_monitor_t *monitor);

/**
 * Waits until the monitor is free, and enters. Returns 0, or `EDEADLK` if the caller is inside.
 */
int parkline_monitor_enter(struct parkline_monitor_t *monitor);

/**
 * Enters if the monitor is free. Returns 0 or `EBUSY`.
 */
int parkline_monitor_tryenter(struct parkline_monitor_t *monitor);

/**
 * `parkline_monitor_enter` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`. Also
 * fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
 */
int parkline_monitor_clockenter(struct parkline_monitor_t *monitor,
                                clockid_t clock,
                                const struct timespec *deadline);

/**
 * Leaves the monitor. Returns 0, or `EPERM` if the caller is not inside.
 */
int parkline_monitor_leave(struct parkline_monitor_t *monitor);

/**
 * Initializes a condition. Returns 0.
 */
int parkline_monitor_cond_init(struct parkline_monitor_cond_t *cond);

/**
 * Ends the life of a condition that no thread waits for; signalled ones may still be on their way.
 * Returns 0, or under signal-and-wait `EBUSY` if one waits.
 */
int parkline_monitor_cond_destroy(struct parkline_monitor_cond_t *cond);

/**
 * Leaves the monitor until `cond` is signalled. A cancellation point, whose handlers run inside.
 * Returns 0, `EPERM` if the caller is not inside, or under signal-and-wait `EINVAL` if another
 * monitor's threads wait for `cond`.
 */
int parkline_monitor_wait(struct parkline_monitor_t *monitor, struct parkline_monitor_cond_t *cond);

/**
 * `parkline_monitor_wait` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`. Also
 * fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline. The caller is inside again
 * either way.
 */
int parkline_monitor_clockwait(struct parkline_monitor_t *monitor,
                               struct parkline_monitor_cond_t *cond,
                               clockid_t clock,
                               const struct timespec *deadline);

/**
 * Resumes a thread that waits for `cond`, if any does. Fails as `parkline_monitor_wait` does.
 */
int parkline_monitor_signal(struct parkline_monitor_t *monitor,
                            struct parkline_monitor_cond_t *cond);

/**
 * Resumes every thread that waits for `cond`. Returns 0, `EPERM` if the caller is not inside, or
 * `ENOTSUP` under signal-and-wait, where each waiter signals the next instead.
 */
int parkline_monitor_broadcast(struct parkline_monitor_t *monitor,
                               struct parkline_monitor_cond_t *cond);

/**
 * Begins a read section. It never waits, nests, needs no registration, and is safe in a signal
 * handler.
 */
void parkline_rcu_read_lock(void);

/**
 * Ends a read section. Aborts the process if the thread is in none.
 */
void parkline_rcu_read_unlock(void);

/**
 * Waits until every read section that is open now has ended. Returns 0, `EDEADLK` inside a
 * section, or the error of a seccomp filter that forbids `membarrier` after RCU's first use. After
 * an error, nothing may be freed.
 */
int parkline_rcu_synchronize(void);

/**
 * Has `callback(head)` run after a grace period, on a background thread or in
 * `parkline_rcu_barrier`. It never waits, and may be called in a section or a callback. Callbacks
 * run in order. Returns 0, or `EINVAL` if an argument is null.
 */
int parkline_rcu_call(struct parkline_rcu_head_t *head,
                      void (*callback)(struct parkline_rcu_head_t *head));

/**
 * Waits until the callbacks of all earlier `parkline_rcu_call`s have run. Fails as
 * `parkline_rcu_synchronize` does, and with `EDEADLK` in a callback.
 */
int parkline_rcu_barrier(void);

/**
 * For `parkline_rcu_read_lock_inline` only: the calling thread's state, or null if its sections
 * must go through the library.
 */
void *parkline_rcu_inline_state(void);

/**
 * Initializes a semaphore. Returns `EINVAL` if `value` exceeds `PARKLINE_SEM_VALUE_MAX`.
 */
int parkline_fifosem_init(struct parkline_fifosem_t *sem, unsigned int value);

/**
 * Returns `EBUSY` if a thread is waiting. Otherwise returns 0, and the semaphore may be freed,
 * even while the threads that it released are on their way.
 */
int parkline_fifosem_destroy(struct parkline_fifosem_t *sem);

/**
 * Takes a unit, waiting in line for one if need be. Signals do not interrupt it. A cancellation
 * point. Returns 0.
 */
int parkline_fifosem_wait(struct parkline_fifosem_t *sem);

/**
 * `parkline_fifosem_wait`, but returns `EAGAIN` instead of waiting.
 */
int parkline_fifosem_trywait(struct parkline_fifosem_t *sem);

/**
 * `parkline_fifosem_wait` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`. Also
 * fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
 */
int parkline_fifosem_clockwait(struct parkline_fifosem_t *sem,
                               clockid_t clock,
                               const struct timespec *deadline);

/**
 * Hands a unit to the longest waiter, or adds it to the value. Fails with `EOVERFLOW`.
 */
int parkline_fifosem_post(struct parkline_fifosem_t *sem);

/**
 * Stores the value in `*value`: as in the textbook, minus the number of waiters if there are any.
 * Returns 0.
 */
int parkline_fifosem_getvalue(struct parkline_fifosem_t *sem, int *value);

/**
 * Initializes a semaphore. Returns `EINVAL` if `value` exceeds 1.
 */
int parkline_binsem_init(struct parkline_binsem_t *sem, unsigned int value);

/**
 * Returns `EBUSY` if a thread is waiting. Otherwise returns 0, and the semaphore may be freed,
 * even while the threads that it released are on their way.
 */
int parkline_binsem_destroy(struct parkline_binsem_t *sem);

/**
 * Takes a unit, waiting in line for one if need be. Signals do not interrupt it. A cancellation
 * point. Returns 0.
 */
int parkline_binsem_wait(struct parkline_binsem_t *sem);

/**
 * `parkline_binsem_wait`, but returns `EAGAIN` instead of waiting.
 */
int parkline_binsem_trywait(struct parkline_binsem_t *sem);

/**
 * `parkline_binsem_wait` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`. Also
 * fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
 */
int parkline_binsem_clockwait(struct parkline_binsem_t *sem,
                              clockid_t clock,
                              const struct timespec *deadline);

/**
 * Hands a unit to the longest waiter, or makes the value 1, whatever it was. Returns 0.
 */
int parkline_binsem_post(struct parkline_binsem_t *sem);

/**
 * Stores the value in `*value`: as in the textbook, minus the number of waiters if there are any.
 * Returns 0.
 */
int parkline_binsem_getvalue(struct parkline_binsem_t *sem, int *value);

/**
 * Blocks the calling thread's signals, except faults such as `SIGSEGV`, and returns what
 * `parkline_signals_restore` needs. Handlers still run on other threads. Safe in a signal handler.
 */
uint64_t parkline_signals_block(void);

/**
 * Undoes the `parkline_signals_block` that returned `saved`. Nested pairs end in reverse order.
 */
void parkline_signals_restore(uint64_t saved);

/**
 * Initializes a section, which owns no resources. Returns 0.
 */
int parkline_sigsection_init(struct parkline_sigsection_t *section);

/**
 * Blocks signals as `parkline_signals_block` does, then waits for the section and enters. Returns
 * 0, or `EDEADLK` if the caller is inside. A failure leaves the signal mask as it was.
 */
int parkline_sigsection_enter(struct parkline_sigsection_t *section);

/**
 * `parkline_sigsection_enter`, but returns `EBUSY` unless the section is free.
 */
int parkline_sigsection_tryenter(struct parkline_sigsection_t *section);

/**
 * `parkline_sigsection_enter` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`.
 * Also fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
 */
int parkline_sigsection_clockenter(struct parkline_sigsection_t *section,
                                   clockid_t clock,
                                   const struct timespec *deadline);

/**
 * Leaves, and restores the signal mask. Nested sections must be left in reverse order. Returns 0,
 * or `EPERM` if the caller is not inside.
 */
int parkline_sigsection_leave(struct parkline_sigsection_t *section);

/**
 * Initializes a lock with a `PARKLINE_TEACHING_*` algorithm. Returns 0, or `EINVAL` if that is
 * unknown or cannot serve `threads` threads.
 */
int parkline_teaching_init(struct parkline_teaching_t *lock, int algorithm, unsigned int threads);

/**
 * Spins until `index` may enter. Returns 0, `EINVAL` if `index` is out of range, or `EDEADLK` if
 * it holds the lock.
 */
int parkline_teaching_lock(struct parkline_teaching_t *lock, unsigned int index);

/**
 * Leaves. Returns 0, `EINVAL` if `index` is out of range, or `EPERM` if it does not hold the lock.
 */
int parkline_teaching_unlock(struct parkline_teaching_t *lock, unsigned int index);

/**
 * Initializes a condition variable. `attr` may be null for the defaults. Returns 0.
 */
int parkline_cond_init(struct parkline_cond_t *cond, const struct parkline_condattr_t *attr);

/**
 * Ends the life of a condition variable whose waiters have all been signalled. Its memory may
 * then be freed, even if they have not returned yet. Returns 0.
 */
int parkline_cond_destroy(struct parkline_cond_t *cond);

/**
 * Unlocks `mutex`, waits for a signal, and locks it again. One signal may release several waiters, so
 * test the condition in a loop. A cancellation point. Returns 0 or an error of the mutex: it is held again
 * after `EOWNERDEAD`, but not after `ENOTRECOVERABLE`.
 */
int parkline_cond_wait(struct parkline_cond_t *cond,
                       struct parkline_mutex_t *mutex);

/**
 * `parkline_cond_clockwait` on the condition variable's own clock.
 */
int parkline_cond_timedwait(struct parkline_cond_t *cond,
                            struct parkline_mutex_t *mutex,
                            const struct timespec *deadline);

/**
 * `parkline_cond_wait` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`. Also
 * returns `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline, with the mutex held.
 */
int parkline_cond_clockwait(struct parkline_cond_t *cond,
                            struct parkline_mutex_t *mutex,
                            clockid_t clock,
                            const struct timespec *deadline);

/**
 * Wakes at least one waiter, if there is any. Returns 0.
 */
int parkline_cond_signal(struct parkline_cond_t *cond);

/**
 * Wakes every waiter. Returns 0.
 */
int parkline_cond_broadcast(struct parkline_cond_t *cond);

/**
 * Sets the defaults: private, on `CLOCK_REALTIME`. Returns 0.
 */
int parkline_condattr_init(struct parkline_condattr_t *attr);

/**
 * Ends an attribute object's life. Returns 0.
 */
int parkline_condattr_destroy(struct parkline_condattr_t *attr);

/**
 * Reads the clock of `parkline_cond_timedwait`. Returns 0.
 */
int parkline_condattr_getclock(const struct parkline_condattr_t *attr, clockid_t *clock);

/**
 * Sets the clock of `parkline_cond_timedwait`: `CLOCK_REALTIME` or `CLOCK_MONOTONIC`.
 * Returns 0 or `EINVAL`.
 */
int parkline_condattr_setclock(struct parkline_condattr_t *attr, clockid_t clock);

/**
 * Reads who may use the condition variable. Returns 0.
 */
int parkline_condattr_getpshared(const struct parkline_condattr_t *attr, int *pshared);

/**
 * Sets who may use the condition variable: `PARKLINE_PROCESS_PRIVATE` or
 * `PARKLINE_PROCESS_SHARED`. Returns 0 or `EINVAL`.
 */
int parkline_condattr_setpshared(struct parkline_condattr_t *attr, int pshared);

/**
 * Initializes a mutex. `attr` may be null for the defaults. Returns 0, or `ENOTSUP` if the system
 * has no robust list (as under qemu-user) or no priority inheritance, and `attr` asks for it.
 */
int parkline_mutex_init(struct parkline_mutex_t *mutex, const struct parkline_mutexattr_t *attr);

/**
 * Ends a mutex's life. Returns 0, or `EBUSY` while it is held or a condition variable wait
 * will take it again.
 */
int parkline_mutex_destroy(struct parkline_mutex_t *mutex);

/**
 * Locks a mutex, waiting if need be. Returns 0, `EDEADLK` if the caller holds this error-checking
 * mutex, or `EAGAIN` if a recursive one is nested too deeply.
 *
 * A robust mutex also returns `EOWNERDEAD`, locked, if its last holder died (see
 * `parkline_mutex_consistent`), or `ENOTRECOVERABLE`. One with a priority ceiling also returns
 * `EINVAL` if the caller's own priority is above it, or `EPERM` if the caller may not run that high.
 * A shared robust one returns `ENOTSUP` while another PID namespace is using it.
 */
int parkline_mutex_lock(struct parkline_mutex_t *mutex);

/**
 * `parkline_mutex_lock` without waiting. Returns `EBUSY` instead.
 */
int parkline_mutex_trylock(struct parkline_mutex_t *mutex);

/**
 * `parkline_mutex_clocklock` on `CLOCK_REALTIME`.
 */
int parkline_mutex_timedlock(struct parkline_mutex_t *mutex, const struct timespec *deadline);

/**
 * `parkline_mutex_lock` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`. Also
 * returns `ETIMEDOUT`, or `EINVAL` for another clock, or for a bad deadline if it has to wait.
 */
int parkline_mutex_clocklock(struct parkline_mutex_t *mutex,
                             clockid_t clock,
                             const struct timespec *deadline);

/**
 * Unlocks a mutex. Returns 0, or `EPERM` if the caller does not hold it and it is recursive,
 * error-checking or robust, or has a priority protocol.
 */
int parkline_mutex_unlock(struct parkline_mutex_t *mutex);

/**
 * After `EOWNERDEAD`, declares that the caller has repaired what the mutex protects. Unlocking it
 * without this makes it `ENOTRECOVERABLE` for good. Returns 0, or `EINVAL` unless the caller holds
 * a robust mutex in that state.
 */
int parkline_mutex_consistent(struct parkline_mutex_t *mutex);

/**
 * Reads the priority ceiling. Returns 0, or `EINVAL` unless the protocol is `PARKLINE_PRIO_PROTECT`.
 */
int parkline_mutex_getprioceiling(const struct parkline_mutex_t *mutex,
                                  int *ceiling);

/**
 * Waits for the mutex, changes its priority ceiling, and stores the previous one in `old` unless
 * that is null. Returns 0, `EINVAL` for a bad ceiling or a mutex without one, `EDEADLK` if the
 * caller holds it and it is not recursive, or `ENOTRECOVERABLE`.
 */
int parkline_mutex_setprioceiling(struct parkline_mutex_t *mutex, int ceiling, int *old);

/**
 * Sets the defaults: normal, private, not robust, no priority protocol. Returns 0.
 */
int parkline_mutexattr_init(struct parkline_mutexattr_t *attr);

/**
 * Ends an attribute object's life. Returns 0.
 */
int parkline_mutexattr_destroy(struct parkline_mutexattr_t *attr);

/**
 * Reads the type. Returns 0.
 */
int parkline_mutexattr_gettype(const struct parkline_mutexattr_t *attr, int *kind);

/**
 * Sets the type:
 * `PARKLINE_MUTEX_NORMAL`, `_RECURSIVE`, `_ERRORCHECK` or `_ADAPTIVE_NP`.
 * Returns 0 or `EINVAL`.
 */
int parkline_mutexattr_settype(struct parkline_mutexattr_t *attr, int kind);

/**
 * Reads who may use the mutex. Returns 0.
 */
int parkline_mutexattr_getpshared(const struct parkline_mutexattr_t *attr, int *pshared);

/**
 * Sets who may use the mutex:
 * `PARKLINE_PROCESS_PRIVATE` or `PARKLINE_PROCESS_SHARED`.
 * Returns 0 or `EINVAL`.
 */
int parkline_mutexattr_setpshared(struct parkline_mutexattr_t *attr, int pshared);

/**
 * Reads what a holder's death does. Returns 0.
 */
int parkline_mutexattr_getrobust(const struct parkline_mutexattr_t *attr, int *robust);

/**
 * Sets what a holder's death does:
 * `PARKLINE_MUTEX_STALLED` or `PARKLINE_MUTEX_ROBUST`.
 * Returns 0 or `EINVAL`.
 */
int parkline_mutexattr_setrobust(struct parkline_mutexattr_t *attr, int robust);

/**
 * Reads the priority protocol. Returns 0.
 */
int parkline_mutexattr_getprotocol(const struct parkline_mutexattr_t *attr, int *protocol);

/**
 * Sets the priority protocol:
 * `PARKLINE_PRIO_NONE`, `_INHERIT` or `_PROTECT`.
 * Returns 0 or `EINVAL`.
 */
int parkline_mutexattr_setprotocol(struct parkline_mutexattr_t *attr, int protocol);

/**
 * Reads the ceiling for `PARKLINE_PRIO_PROTECT`. Returns 0.
 */
int parkline_mutexattr_getprioceiling(const struct parkline_mutexattr_t *attr, int *ceiling);

/**
 * Sets the ceiling for `PARKLINE_PRIO_PROTECT`:
 * a `SCHED_FIFO` priority, from 1 (the default) to 99.
 * Returns 0 or `EINVAL`.
 */
int parkline_mutexattr_setprioceiling(struct parkline_mutexattr_t *attr, int ceiling);

/**
 * Undoes one `parkline_sem_open`; the last close unmaps the semaphore. Its value and name remain.
 * Returns 0, or -1 with `errno` set to `EINVAL` if `sem` is not an open named semaphore.
 */
int parkline_sem_close(struct parkline_sem_t *sem);

/**
 * Removes a semaphore's name. Processes that have it open go on using it.
 * Returns 0, or -1 with `errno` set to `ENOENT`, `EACCES` or `ENAMETOOLONG`.
 */
int parkline_sem_unlink(const char *name);

/**
 * Calls `initializer` unless a call through `once` has returned before, and waits if another
 * thread is in one. If the initializer throws or is cancelled, or its thread is left behind by
 * `fork`, the next caller runs its own. Returns 0, or `EINVAL` if `initializer` is null.
 */
int parkline_once(parkline_once_t *once, void (*initializer)(void));

/**
 * Opens the permits called `name`, and stores a new handle in `*permits`.
 *
 * With `O_CREAT` in `flags`, a missing name is created with `count` permits and the permissions
 * `mode` less the umask (0600 keeps it private); with `O_EXCL` too, it must be missing. Without
 * `O_CREAT`, `mode` and `count` are ignored.
 *
 * Fails with `EINVAL` (other flags, or a name that is empty, not UTF-8, or holds a control
 * character or a slash after its start), `ENAMETOOLONG`, `ERANGE` (`count` is not from 1 to
 * `PARKLINE_PERMITS_MAX`), `EEXIST` (`O_EXCL`, or the name has another count), `EBADMSG` (not a
 * permits file), `ENOTSUP` (a newer format, or an older one in use), `ELOOP` (a symbolic link), or as `open` does.
 */
int parkline_permits_open(struct parkline_permits_t **permits,
                          const char *name,
                          int flags,
                          mode_t mode,
                          unsigned int count);

/**
 * Frees a handle that no thread waits on. Permits that it still has come back as if their holder
 * had died. Returns 0.
 */
int parkline_permits_close(struct parkline_permits_t *permits);

/**
 * Removes a name. Open handles go on sharing its permits, apart from any new set of that name.
 * Fails with `ENOENT`, `EACCES`, `EINVAL` or `ENAMETOOLONG`.
 */
int parkline_permits_unlink(const char *name);

/**
 * Waits for a permit, and stores its number, from 0, in `*index`.
 *
 * Returns 0, or `EOWNERDEAD` if the last holder of that permit died with it: either way the caller
 * now holds it. A forked child's first acquire may fail as `open` does.
 */
int parkline_permits_acquire(struct parkline_permits_t *permits, unsigned int *index);

/**
 * `parkline_permits_acquire`, but fails with `EAGAIN` if living holders have every permit that no
 * waiter is due.
 */
int parkline_permits_tryacquire(struct parkline_permits_t *permits, unsigned int *index);

/**
 * `parkline_permits_clockacquire` on `CLOCK_REALTIME`.
 */
int parkline_permits_timedacquire(struct parkline_permits_t *permits,
                                  unsigned int *index,
                                  const struct timespec *deadline);

/**
 * `parkline_permits_acquire` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`.
 * Also fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
 */
int parkline_permits_clockacquire(struct parkline_permits_t *permits,
                                  unsigned int *index,
                                  clockid_t clock,
                                  const struct timespec *deadline);

/**
 * Waits for `weight` permits, takes them at once, and stores their numbers in `indices`, lowest
 * first. Release each. Nobody who comes later goes first.
 *
 * Returns 0, or `EOWNERDEAD` if the last holder of any of them died with it. Fails with `ERANGE` if
 * `weight` is 0, or is or becomes more than there are.
 */
int parkline_permits_acquire_many(struct parkline_permits_t *permits,
                                  unsigned int *indices,
                                  unsigned int weight);

/**
 * `parkline_permits_acquire_many`, but fails with `EAGAIN` instead of waiting.
 */
int parkline_permits_tryacquire_many(struct parkline_permits_t *permits,
                                     unsigned int *indices,
                                     unsigned int weight);

/**
 * `parkline_permits_acquire_many` until a deadline, as in `parkline_permits_clockacquire`.
 */
int parkline_permits_clockacquire_many(struct parkline_permits_t *permits,
                                       unsigned int *indices,
                                       unsigned int weight,
                                       clockid_t clock,
                                       const struct timespec *deadline);

/**
 * Gives back permit `index`. Fails with `EPERM` unless this handle holds it in this process.
 */
int parkline_permits_release(struct parkline_permits_t *permits, unsigned int index);

/**
 * Stores how many permits no living holder has in `*available`.
 */
int parkline_permits_getvalue(struct parkline_permits_t *permits, unsigned int *available);

/**
 * Initializes a queue lock, like `PARKLINE_QLOCK_INITIALIZER`. Returns 0.
 */
int parkline_qlock_init(struct parkline_qlock_t *lock);

/**
 * Ends the life of a queue lock. It owns no resources. Returns 0, or `EBUSY` if it is held.
 */
int parkline_qlock_destroy(struct parkline_qlock_t *lock);

/**
 * Takes the lock, after every thread that is already waiting for it. Returns 0.
 */
int parkline_qlock_lock(struct parkline_qlock_t *lock);

/**
 * Takes the lock if it is free, and so never ahead of a waiter. Returns 0 or `EBUSY`.
 */
int parkline_qlock_trylock(struct parkline_qlock_t *lock);

/**
 * `parkline_qlock_clocklock` on `CLOCK_REALTIME`.
 */
int parkline_qlock_timedlock(struct parkline_qlock_t *lock, const struct timespec *deadline);

/**
 * `parkline_qlock_lock` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`.
 * Returns 0, `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
 */
int parkline_qlock_clocklock(struct parkline_qlock_t *lock,
                             clockid_t clock,
                             const struct timespec *deadline);

/**
 * Hands the lock to its oldest waiter, or frees it. Any thread may do this for the holder.
 * Returns 0, or `EPERM` if the lock is free.
 */
int parkline_qlock_unlock(struct parkline_qlock_t *lock);

/**
 * Initializes a lock, with the defaults if `attr` is null. Returns 0, or `EINVAL` for bad
 * attributes.
 */
int parkline_rwlock_init(struct parkline_rwlock_t *lock, const struct parkline_rwlockattr_t *attr);

/**
 * Ends the life of a lock that nobody uses. It owns no resources. Returns 0.
 */
int parkline_rwlock_destroy(struct parkline_rwlock_t *lock);

/**
 * Takes a read hold. Returns 0, `EDEADLK` if the caller holds the lock for writing, or `EAGAIN` if
 * it has over eight million read holds.
 */
int parkline_rwlock_rdlock(struct parkline_rwlock_t *lock);

/**
 * Takes a read hold if that needs no wait. Returns 0, `EBUSY` or `EAGAIN`.
 */
int parkline_rwlock_tryrdlock(struct parkline_rwlock_t *lock);

/**
 * `parkline_rwlock_clockrdlock` on `CLOCK_REALTIME`.
 */
int parkline_rwlock_timedrdlock(struct parkline_rwlock_t *lock, const struct timespec *deadline);

/**
 * `parkline_rwlock_rdlock` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`.
 * Also fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
 */
int parkline_rwlock_clockrdlock(struct parkline_rwlock_t *lock,
                                clockid_t clock,
                                const struct timespec *deadline);

/**
 * Takes the write hold. Returns 0, or `EDEADLK` if the caller has it already.
 */
int parkline_rwlock_wrlock(struct parkline_rwlock_t *lock);

/**
 * Takes the write hold if the lock is free. Returns 0 or `EBUSY`.
 */
int parkline_rwlock_trywrlock(struct parkline_rwlock_t *lock);

/**
 * `parkline_rwlock_clockwrlock` on `CLOCK_REALTIME`.
 */
int parkline_rwlock_timedwrlock(struct parkline_rwlock_t *lock, const struct timespec *deadline);

/**
 * `parkline_rwlock_wrlock` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`.
 * Also fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
 */
int parkline_rwlock_clockwrlock(struct parkline_rwlock_t *lock,
                                clockid_t clock,
                                const struct timespec *deadline);

/**
 * Releases the caller's read or write hold. Returns 0, `EPERM` if another thread holds the lock
 * for writing, or `EINVAL` if nobody holds it.
 */
int parkline_rwlock_unlock(struct parkline_rwlock_t *lock);

/**
 * Initializes attributes to the defaults. Returns 0.
 */
int parkline_rwlockattr_init(struct parkline_rwlockattr_t *attr);

/**
 * Ends the life of attributes. They own no resources. Returns 0.
 */
int parkline_rwlockattr_destroy(struct parkline_rwlockattr_t *attr);

/**
 * Stores `PARKLINE_PROCESS_PRIVATE` or `PARKLINE_PROCESS_SHARED` in `*pshared`. Returns 0.
 */
int parkline_rwlockattr_getpshared(const struct parkline_rwlockattr_t *attr, int *pshared);

/**
 * Sets whether other processes may use the object. Returns 0, or `EINVAL` unless `pshared` is
 * `PARKLINE_PROCESS_PRIVATE` or `PARKLINE_PROCESS_SHARED`.
 */
int parkline_rwlockattr_setpshared(struct parkline_rwlockattr_t *attr, int pshared);

/**
 * Stores the kind of lock in `*kind`. Returns 0.
 */
int parkline_rwlockattr_getkind_np(const struct parkline_rwlockattr_t *attr, int *kind);

/**
 * Sets the kind of lock: a `PARKLINE_RWLOCK_PREFER_*` or `PARKLINE_RWLOCK_PHASE_FAIR`.
 * Returns 0 or `EINVAL`.
 */
int parkline_rwlockattr_setkind_np(struct parkline_rwlockattr_t *attr, int kind);

/**
 * Initializes a semaphore to `value`. If `pshared` is not 0, other processes that map it may use
 * it. Returns 0, or -1 with `errno` set to `EINVAL` if `value` exceeds `PARKLINE_SEM_VALUE_MAX`.
 */
int parkline_sem_init(struct parkline_sem_t *sem, int pshared, unsigned int value);

/**
 * Ends the life of an unnamed semaphore that nobody waits on. It owns no resources. Returns 0.
 */
int parkline_sem_destroy(struct parkline_sem_t *sem);

/**
 * Takes a unit, waiting for one if need be. A cancellation point.
 * Returns 0, or -1 with `errno` set to `EINTR` if a signal handler interrupts the wait.
 */
int parkline_sem_wait(struct parkline_sem_t *sem);

/**
 * Takes a unit if there is one. Returns 0, or -1 with `errno` set to `EAGAIN`.
 */
int parkline_sem_trywait(struct parkline_sem_t *sem);

/**
 * `parkline_sem_clockwait` on `CLOCK_REALTIME`.
 */
int parkline_sem_timedwait(struct parkline_sem_t *sem, const struct timespec *deadline);

/**
 * `parkline_sem_wait` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`.
 * Also fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
 */
int parkline_sem_clockwait(struct parkline_sem_t *sem,
                           clockid_t clock,
                           const struct timespec *deadline);

/**
 * Adds a unit. Safe in a signal handler. Returns 0, or -1 with `errno` set to `EOVERFLOW`.
 */
int parkline_sem_post(struct parkline_sem_t *sem);

/**
 * Stores the current value, which is never negative, in `*value`. Returns 0.
 */
int parkline_sem_getvalue(struct parkline_sem_t *sem, int *value);

/**
 * Initializes a spinlock. Returns 0, or `EINVAL` unless `pshared` is `PARKLINE_PROCESS_PRIVATE`
 * or `PARKLINE_PROCESS_SHARED`.
 */
int parkline_spin_init(struct parkline_spinlock_t *lock, int pshared);

/**
 * Ends the life of a spinlock. It owns no resources. Returns 0.
 */
int parkline_spin_destroy(struct parkline_spinlock_t *lock);

/**
 * Takes the lock. Returns 0.
 */
int parkline_spin_lock(struct parkline_spinlock_t *lock);

/**
 * Takes the lock if it is free. Returns 0 or `EBUSY`.
 */
int parkline_spin_trylock(struct parkline_spinlock_t *lock);

/**
 * Frees the lock. Returns 0.
 */
int parkline_spin_unlock(struct parkline_spinlock_t *lock);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

/* ThreadSanitizer cannot see into the library, so calls go through wrappers that inform it. This
 * comes before the inline functions, which must use the wrappers too. */
#if defined(__SANITIZE_THREAD__)
#include "parkline_tsan.h"
#elif defined(__has_feature)
#if __has_feature(thread_sanitizer)
#include "parkline_tsan.h"
#endif
#endif

/** Initializes a `parkline_atomic_t`. */
#define PARKLINE_ATOMIC_INIT(value) {(value)}

/** Stops the compiler, but not the processor, from moving accesses across it. */
#define parkline_compiler_barrier() __asm__ __volatile__("" ::: "memory")

/*
 * The kernel's family of operations. Each takes the atomic first, then any operand.
 *
 *   void parkline_atomic_OP          add, sub, inc, dec, and, or, xor, andnot; no ordering
 *   int  parkline_atomic_fetch_OP    the same eight; returns the old value
 *   int  parkline_atomic_OP_return   add, sub, inc, dec; returns the new value
 *   int  parkline_atomic_xchg(atomic, value)                    returns the old value
 *   int  parkline_atomic_cmpxchg(atomic, expected, value)       returns the old value
 *   int parkline_atomic_try_cmpxchg(atomic, &expected, value)   a failure updates `expected`
 *   int parkline_atomic_test_and_set(atomic)                    stores 1; true if it was not 0
 *   int parkline_atomic_dec_and_test(atomic)                    true if it is now 0
 *
 * Those with a result are fully ordered, and also come with _relaxed, _acquire and _release.
 */
#define PARKLINE_ATOMIC_FETCH_(name, base, operand, order)                                       \
    static inline int parkline_atomic_##name(parkline_atomic_t *atomic, int value) {             \
        return parkline_atomic_##base##_explicit(atomic, operand, order);                        \
    }
#define PARKLINE_ATOMIC_ARITHMETIC_(name, step, form)                                            \
    static inline int parkline_atomic_##name##_return##form(parkline_atomic_t *atomic,           \
                                                            int value) {                         \
        int result = parkline_atomic_fetch_##name##form(atomic, value);                          \
        (void)__builtin_##name##_overflow(result, value, &result);                               \
        return result;                                                                           \
    }                                                                                            \
    static inline int parkline_atomic_##step##_return##form(parkline_atomic_t *atomic) {         \
        return parkline_atomic_##name##_return##form(atomic, 1);                                 \
    }                                                                                            \
    static inline int parkline_atomic_fetch_##step##form(parkline_atomic_t *atomic) {            \
        return parkline_atomic_fetch_##name##form(atomic, 1);                                    \
    }
#define PARKLINE_ATOMIC_FORMS_(form, order)                                                      \
    PARKLINE_ATOMIC_FETCH_(fetch_add##form, fetch_add, value, order)                             \
    PARKLINE_ATOMIC_FETCH_(fetch_sub##form, fetch_add,                                           \
                           ((void)__builtin_sub_overflow(0, value, &value), value), order)       \
    PARKLINE_ATOMIC_FETCH_(fetch_and##form, fetch_and, value, order)                             \
    PARKLINE_ATOMIC_FETCH_(fetch_andnot##form, fetch_and, ~value, order)                         \
    PARKLINE_ATOMIC_FETCH_(fetch_or##form, fetch_or, value, order)                               \
    PARKLINE_ATOMIC_FETCH_(fetch_xor##form, fetch_xor, value, order)                             \
    PARKLINE_ATOMIC_FETCH_(xchg##form, xchg, value, order)                                       \
    PARKLINE_ATOMIC_ARITHMETIC_(add, inc, form)                                                  \
    PARKLINE_ATOMIC_ARITHMETIC_(sub, dec, form)                                                  \
    static inline int parkline_atomic_cmpxchg##form(parkline_atomic_t *atomic, int expected,     \
                                                    int value) {                                 \
        return parkline_atomic_cmpxchg_explicit(atomic, expected, value, order);                 \
    }                                                                                            \
    static inline int parkline_atomic_try_cmpxchg##form(parkline_atomic_t *atomic,               \
                                                         int *expected, int value) {             \
        int found = parkline_atomic_cmpxchg##form(atomic, *expected, value);                     \
        if (found == *expected) return 1;                                                        \
        *expected = found;                                                                       \
        return 0;                                                                                \
    }                                                                                            \
    static inline int parkline_atomic_test_and_set##form(parkline_atomic_t *atomic) {            \
        return parkline_atomic_xchg##form(atomic, 1) != 0;                                       \
    }                                                                                            \
    static inline int parkline_atomic_dec_and_test##form(parkline_atomic_t *atomic) {            \
        return parkline_atomic_fetch_dec##form(atomic) == 1;                                     \
    }
#define PARKLINE_ATOMIC_BINARY_(name)                                                            \
    static inline void parkline_atomic##name(parkline_atomic_t *atomic, int value) {             \
        (void)parkline_atomic_fetch##name##_relaxed(atomic, value);                              \
    }
#define PARKLINE_ATOMIC_UNARY_(name)                                                             \
    static inline void parkline_atomic##name(parkline_atomic_t *atomic) {                        \
        (void)parkline_atomic_fetch##name##_relaxed(atomic);                                     \
    }

PARKLINE_ATOMIC_FORMS_(, PARKLINE_ORDER_FULL)
PARKLINE_ATOMIC_FORMS_(_relaxed, PARKLINE_ORDER_RELAXED)
PARKLINE_ATOMIC_FORMS_(_acquire, PARKLINE_ORDER_ACQUIRE)
PARKLINE_ATOMIC_FORMS_(_release, PARKLINE_ORDER_RELEASE)
PARKLINE_ATOMIC_BINARY_(_add)
PARKLINE_ATOMIC_BINARY_(_sub)
PARKLINE_ATOMIC_BINARY_(_and)
PARKLINE_ATOMIC_BINARY_(_andnot)
PARKLINE_ATOMIC_BINARY_(_or)
PARKLINE_ATOMIC_BINARY_(_xor)
PARKLINE_ATOMIC_UNARY_(_inc)
PARKLINE_ATOMIC_UNARY_(_dec)

#undef PARKLINE_ATOMIC_FETCH_
#undef PARKLINE_ATOMIC_ARITHMETIC_
#undef PARKLINE_ATOMIC_FORMS_
#undef PARKLINE_ATOMIC_BINARY_
#undef PARKLINE_ATOMIC_UNARY_

/** Initializes a signal-and-continue `parkline_monitor_t`. */
#define PARKLINE_MONITOR_INITIALIZER {{0}}

/** Initializes a `parkline_monitor_cond_t`. */
#define PARKLINE_MONITOR_COND_INITIALIZER {{0}}

/** Initializes a `parkline_sigsection_t`. */
#define PARKLINE_SIGSECTION_INITIALIZER {{0}}

/** Loads an RCU-protected pointer inside a read section. It may be followed until the section ends. */
#define parkline_rcu_dereference(pointer) __atomic_load_n(&(pointer), __ATOMIC_ACQUIRE)

/** Publishes `value` in `pointer`: a reader that sees it also sees how it was initialized. */
#define parkline_rcu_assign_pointer(pointer, value) \
    __atomic_store_n(&(pointer), (value), __ATOMIC_RELEASE)

/** Publishes `value` in `pointer`, and returns the old version to exactly one of racing writers. */
#define parkline_rcu_xchg_pointer(pointer, value) \
    __atomic_exchange_n(&(pointer), (value), __ATOMIC_ACQ_REL)

/* Private to the two functions below, which handle an outermost section that needs no fence. */
struct parkline_rcu_reader_ {
    uint64_t section;
    uint32_t period;
};

/* Private: this file's copy of `parkline_rcu_inline_state`. */
static inline struct parkline_rcu_reader_ **parkline_rcu_cache_(void) {
    static __thread struct parkline_rcu_reader_ *reader;
    return &reader;
}

/**
 * `parkline_rcu_read_lock`, usually without a call. Either form of unlock may end either form of
 * lock. In a library loaded by `dlopen`, a thread's first use may allocate thread-local storage.
 */
static inline void parkline_rcu_read_lock_inline(void) {
    struct parkline_rcu_reader_ *reader = *parkline_rcu_cache_();
    if (__builtin_expect(reader && !__atomic_load_n(&reader->section, __ATOMIC_RELAXED), 1)) {
        uint64_t period = __atomic_load_n(&reader->period, __ATOMIC_RELAXED);
        __atomic_store_n(&reader->section, period << 32 | 1, __ATOMIC_RELEASE);
        __atomic_signal_fence(__ATOMIC_SEQ_CST);
        return;
    }
    parkline_rcu_read_lock();
    if (!reader) *parkline_rcu_cache_() = (struct parkline_rcu_reader_ *)parkline_rcu_inline_state();
}

/** `parkline_rcu_read_unlock`, usually without a call. */
static inline void parkline_rcu_read_unlock_inline(void) {
    struct parkline_rcu_reader_ *reader = *parkline_rcu_cache_();
    if (__builtin_expect(
            reader && (__atomic_load_n(&reader->section, __ATOMIC_RELAXED) & UINT32_MAX) == 1, 1))
        __atomic_store_n(&reader->section, 0, __ATOMIC_RELEASE);
    else
        parkline_rcu_read_unlock();
}

/** The initializer for a condition variable of static storage. */
#define PARKLINE_COND_INITIALIZER { { 0 }, 0 }

/** Initializers for mutexes of static storage. */
#define PARKLINE_MUTEX_INITIALIZER { { 0, 0 }, PARKLINE_MUTEX_NORMAL, { 0 } }
#define PARKLINE_RECURSIVE_MUTEX_INITIALIZER_NP { { 0, 0 }, PARKLINE_MUTEX_RECURSIVE, { 0 } }
#define PARKLINE_ERRORCHECK_MUTEX_INITIALIZER_NP { { 0, 0 }, PARKLINE_MUTEX_ERRORCHECK, { 0 } }
#define PARKLINE_ADAPTIVE_MUTEX_INITIALIZER_NP PARKLINE_MUTEX_INITIALIZER

/** What `parkline_sem_open` returns when it fails. */
#define PARKLINE_SEM_FAILED ((parkline_sem_t *)0)

#ifdef __cplusplus
extern "C"
#endif
/**
 * Opens a named semaphore: the same one that glibc's `sem_open` gives for that name.
 * With `O_CREAT` in `flags`, two more arguments follow, `mode_t mode` and `unsigned value`, and a
 * missing semaphore is made from them. With `O_EXCL` too, it must be missing.
 * Opening a semaphore again gives the same address. Not a cancellation point.
 * Returns `PARKLINE_SEM_FAILED` with `errno` set to `ENOENT`, `EEXIST`, `EACCES`, `ENAMETOOLONG`,
 * `ENOSPC`, `ELOOP` for a symbolic link, or `EINVAL` for a bad name or value, or for a file that is
 * not a semaphore.
 */
parkline_sem_t *parkline_sem_open(const char *name, int flags, ...);

/** A free queue lock. */
#define PARKLINE_QLOCK_INITIALIZER {{0}}

/** A free, process-private reader-writer lock that prefers readers. */
#define PARKLINE_RWLOCK_INITIALIZER {{0}, PARKLINE_RWLOCK_PREFER_READER_NP, {0}}
/** The same, preferring writers. */
#define PARKLINE_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP \
    {{0}, PARKLINE_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP, {0}}
/** The same, phase-fair. */
#define PARKLINE_RWLOCK_PHASE_FAIR_INITIALIZER {{0}, PARKLINE_RWLOCK_PHASE_FAIR, {0}}

#endif  /* PARKLINE_H */
