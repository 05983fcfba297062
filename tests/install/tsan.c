/* One case for each way of synchronizing, for ThreadSanitizer to judge: tsan [CASE [racy]]
 *
 * Two threads write `data`, one after the other. The sanitizer can see no order between them but
 * the one that the case's calls give. With "racy", the first write moves to after those calls, and
 * must be reported. With no arguments, this lists the cases. */
#include <fcntl.h>
#include <stdbool.h>

#include "check.h"
#include "parkline.h"

static bool racy;
static int step;
long data;

/* Relaxed atomics order nothing in the sanitizer's eyes. */
static void reach(int next) { __atomic_store_n(&step, next, __ATOMIC_RELAXED); }
static void await(int wanted) { AWAIT(__atomic_load_n(&step, __ATOMIC_RELAXED) >= wanted); }

static parkline_mutex_t mutex, robust;
static parkline_cond_t cond;
static parkline_rwlock_t rw, fair = PARKLINE_RWLOCK_PHASE_FAIR_INITIALIZER;
static parkline_qlock_t qlock;
static parkline_spinlock_t spin;
static parkline_sem_t sem, *named;
static parkline_fifosem_t fifo;
static parkline_binsem_t binary;
static parkline_event_t event;
static parkline_teaching_t teaching;
static parkline_atomic_t atomic;
static parkline_once_t once;
static parkline_permits_t *permits, *same_permits;
static parkline_rcu_head_t head;
static parkline_monitor_t monitor;
static parkline_monitor_cond_t condition;
static parkline_sigsection_t section;
static parkline_buffer_t *buffer;
static struct timespec later;
static unsigned permit;
static int value;

#define NOTHING (void)0
#define UNTIL CLOCK_REALTIME, &later
#define LOCK(kind, how, ...) OK(parkline_##kind##_##how(__VA_ARGS__))

/* The first thread writes between `enter` and `leave`; the second, after `follow`. */
#define CASE(name, enter, leave, follow) \
    static void name##_first(void) {     \
        enter;                           \
        if (!racy) data = 1;             \
        leave;                           \
        if (racy) data = 1;              \
        reach(9);                        \
    }                                    \
    static void name##_second(void) {    \
        await(9);                        \
        follow;                          \
        data = 2;                        \
    }                                    \
    ENLIST(name)

static struct test {
    const char *name;
    void (*first)(void), (*second)(void);
} tests[100];
static int count;

#define ENLIST(name)                                                        \
    __attribute__((constructor)) static void enlist_##name(void) {          \
        tests[count++] = (struct test){#name, name##_first, name##_second}; \
    }

#define AFTER_UNLOCK(kind, object, how, ...)                                   \
    CASE(kind##_##how, LOCK(kind, lock, &object), LOCK(kind, unlock, &object), \
         LOCK(kind, how, &object, ##__VA_ARGS__))
#define AFTER_POST(kind, object, post, how, ...) \
    CASE(kind##_##how, NOTHING, LOCK(kind, post, &object), LOCK(kind, how, &object, ##__VA_ARGS__))
#define RWLOCK(object, first, how, ...)                                                         \
    CASE(object##_##first##_##how, LOCK(rwlock, first, &object), LOCK(rwlock, unlock, &object), \
         LOCK(rwlock, how, &object, ##__VA_ARGS__))
#define PERMITS(how, ...)                                         \
    CASE(permits_##how, LOCK(permits, acquire, permits, &permit), \
         LOCK(permits, release, permits, 0),                      \
         LOCK(permits, how, same_permits, &(unsigned){0}, ##__VA_ARGS__))

AFTER_UNLOCK(mutex, mutex, lock)
AFTER_UNLOCK(mutex, mutex, trylock)
AFTER_UNLOCK(mutex, mutex, timedlock, &later)
AFTER_UNLOCK(mutex, mutex, clocklock, UNTIL)
AFTER_UNLOCK(qlock, qlock, lock)
AFTER_UNLOCK(qlock, qlock, trylock)
AFTER_UNLOCK(qlock, qlock, timedlock, &later)
AFTER_UNLOCK(qlock, qlock, clocklock, UNTIL)
AFTER_UNLOCK(spin, spin, lock)
AFTER_UNLOCK(spin, spin, trylock)
RWLOCK(rw, wrlock, rdlock)
RWLOCK(rw, wrlock, tryrdlock)
RWLOCK(rw, wrlock, timedrdlock, &later)
RWLOCK(rw, wrlock, clockrdlock, UNTIL)
RWLOCK(rw, wrlock, wrlock)
RWLOCK(rw, rdlock, wrlock)
RWLOCK(rw, rdlock, trywrlock)
RWLOCK(rw, rdlock, timedwrlock, &later)
RWLOCK(rw, rdlock, clockwrlock, UNTIL)
RWLOCK(fair, wrlock, rdlock)
RWLOCK(fair, rdlock, wrlock)
AFTER_POST(sem, sem, post, wait)
AFTER_POST(sem, sem, post, trywait)
AFTER_POST(sem, sem, post, timedwait, &later)
AFTER_POST(sem, sem, post, clockwait, UNTIL)
AFTER_POST(sem, sem, post, getvalue, &value)
AFTER_POST(fifosem, fifo, post, wait)
AFTER_POST(fifosem, fifo, post, trywait)
AFTER_POST(fifosem, fifo, post, clockwait, UNTIL)
AFTER_POST(binsem, binary, post, wait)
AFTER_POST(binsem, binary, post, trywait)
AFTER_POST(binsem, binary, post, clockwait, UNTIL)
AFTER_POST(event, event, set, wait)
AFTER_POST(event, event, set, trywait)
AFTER_POST(event, event, set, clockwait, UNTIL)
#define AFTER_LEAVE(kind, object, how, ...)                                    \
    CASE(kind##_##how, LOCK(kind, enter, &object), LOCK(kind, leave, &object), \
         LOCK(kind, how, &object, ##__VA_ARGS__))
AFTER_LEAVE(monitor, monitor, enter)
AFTER_LEAVE(monitor, monitor, tryenter)
AFTER_LEAVE(monitor, monitor, clockenter, UNTIL)
AFTER_LEAVE(sigsection, section, enter)
AFTER_LEAVE(sigsection, section, tryenter)
AFTER_LEAVE(sigsection, section, clockenter, UNTIL)
CASE(buffer, NOTHING, LOCK(buffer, put, buffer, &value), LOCK(buffer, take, buffer, &(int){0}))
CASE(buffer_try, NOTHING, LOCK(buffer, tryput, buffer, &value),
     LOCK(buffer, trytake, buffer, &(int){0}))
CASE(buffer_clock, NOTHING, LOCK(buffer, clockput, buffer, &value, UNTIL),
     LOCK(buffer, clocktake, buffer, &(int){0}, UNTIL))
CASE(buffer_close, NOTHING, LOCK(buffer, close, buffer),
     CHECK_EQ(parkline_buffer_take(buffer, &(int){0}), EPIPE))
PERMITS(acquire)
PERMITS(tryacquire)
PERMITS(timedacquire, &later)
PERMITS(clockacquire, UNTIL)
CASE(permits_close, LOCK(permits, acquire, permits, &permit), LOCK(permits, close, permits),
     CHECK_EQ(parkline_permits_acquire(same_permits, &(unsigned){0}), EOWNERDEAD))
CASE(event_is_set, NOTHING, LOCK(event, set, &event), CHECK(parkline_event_is_set(&event)))
CASE(named_sem, NOTHING, LOCK(sem, post, named), (LOCK(sem, wait, named), LOCK(sem, close, named)))
CASE(teaching, LOCK(teaching, lock, &teaching, 0), LOCK(teaching, unlock, &teaching, 0),
     LOCK(teaching, lock, &teaching, 1))
CASE(atomic_store, NOTHING, parkline_atomic_set_release(&atomic, 1),
     CHECK(parkline_atomic_read_acquire(&atomic)))
CASE(atomic_count, NOTHING, parkline_atomic_fetch_inc_release(&atomic),
     CHECK(parkline_atomic_dec_and_test(&atomic)))
CASE(atomic_swap, NOTHING, parkline_atomic_xchg(&atomic, 1),
     CHECK(parkline_atomic_cmpxchg_acquire(&atomic, 1, 2)))
CASE(fences, NOTHING, parkline_wmb(), parkline_rmb())
CASE(full_fences, NOTHING, parkline_mb(), parkline_mb())
CASE(rcu, parkline_rcu_read_lock(), parkline_rcu_read_unlock(), OK(parkline_rcu_synchronize()))
CASE(rcu_inline,
     (parkline_rcu_read_lock_inline(), parkline_rcu_read_unlock_inline(),
      parkline_rcu_read_lock_inline()),
     parkline_rcu_read_unlock_inline(), OK(parkline_rcu_synchronize()))

static int (*volatile unlock_through_pointer)(parkline_mutex_t *) = parkline_mutex_unlock;
CASE(function_pointer, LOCK(mutex, lock, &mutex), OK(unlock_through_pointer(&mutex)),
     LOCK(mutex, lock, &mutex))

static void overwrite(parkline_rcu_head_t *it) { data = it == &head; }
CASE(rcu_call, parkline_rcu_read_lock(), parkline_rcu_read_unlock(),
     (OK(parkline_rcu_call(&head, overwrite)), OK(parkline_rcu_barrier())))

/* Two calls that order nothing, unless the case is not racy and uses the ones that do. */
#define ONLY_IF_ORDERED(name, ordered_first, ordered_second, weak_first, weak_second) \
    static void name##_first(void) {                                                  \
        data = 1;                                                                     \
        racy ? (void)(weak_first) : (void)(ordered_first);                            \
        reach(9);                                                                     \
    }                                                                                 \
    static void name##_second(void) {                                                 \
        await(9);                                                                     \
        racy ? (void)(weak_second) : (void)(ordered_second);                          \
        data = 2;                                                                     \
    }                                                                                 \
    ENLIST(name)
#define VISIT(kind, how, object) (LOCK(kind, how, object), LOCK(kind, unlock, object))

ONLY_IF_ORDERED(two_readers, VISIT(rwlock, wrlock, &rw), VISIT(rwlock, rdlock, &rw),
                VISIT(rwlock, rdlock, &rw), VISIT(rwlock, rdlock, &rw))
ONLY_IF_ORDERED(two_mutexes, VISIT(mutex, lock, &mutex), VISIT(mutex, lock, &mutex),
                VISIT(mutex, lock, &mutex), VISIT(mutex, lock, &robust))
ONLY_IF_ORDERED(failed_trylock, VISIT(mutex, lock, &mutex), LOCK(mutex, trylock, &mutex),
                (VISIT(mutex, lock, &mutex), LOCK(mutex, lock, &mutex)),
                CHECK_EQ(parkline_mutex_trylock(&mutex), EBUSY))
ONLY_IF_ORDERED(relaxed_atomics, parkline_atomic_fetch_inc(&atomic),
                parkline_atomic_fetch_inc(&atomic), parkline_atomic_inc(&atomic),
                parkline_atomic_inc(&atomic))

static void initialize(void) { data = 1; }
static void do_nothing(void) {}
ONLY_IF_ORDERED(once, parkline_once(&once, initialize), parkline_once(&once, initialize),
                parkline_once(&once, do_nothing), NOTHING)

/* The second thread waits, and the first takes the mutex meanwhile. */
static pthread_t second_thread;
static void wake_first(bool cancel) {
    await(1);
    LOCK(mutex, lock, &mutex);
    value = 1;
    if (!racy) data = 1;
    LOCK(mutex, unlock, &mutex);
    if (racy) data = 1;
    OK(cancel ? pthread_cancel(second_thread) : parkline_cond_signal(&cond));
    reach(9);
}

static void finish_wait(void *unused) {
    (void)unused;
    while (__atomic_load_n(&step, __ATOMIC_RELAXED) < 9) continue;
    data = 2;
    LOCK(mutex, unlock, &mutex);
}

#define WAIT(name, cancel, how, ...)                                            \
    static void name##_first(void) { wake_first(cancel); }                      \
    static void name##_second(void) {                                           \
        LOCK(mutex, lock, &mutex);                                              \
        pthread_cleanup_push(finish_wait, NULL);                                \
        reach(1);                                                               \
        while (cancel || !value) LOCK(cond, how, &cond, &mutex, ##__VA_ARGS__); \
        pthread_cleanup_pop(1);                                                 \
    }                                                                           \
    ENLIST(name)

WAIT(cond_wait, false, wait)
WAIT(cond_timedwait, false, timedwait, &later)
WAIT(cond_clockwait, false, clockwait, UNTIL)
WAIT(cancelled_wait, true, wait)
WAIT(cancelled_timedwait, true, timedwait, &later)

/* Hoare's signal lends the monitor to the waiter, who may not touch the data once it has left. */
static void hoare_first(void) {
    LOCK(monitor, enter, &monitor);
    reach(1);
    LOCK(monitor, wait, &monitor, &condition);
    if (!racy) data = 1;
    LOCK(monitor, leave, &monitor);
    if (racy) data = 1;
    reach(9);
}
static void hoare_second(void) {
    await(1);
    LOCK(monitor, enter, &monitor);
    data = 2;
    LOCK(monitor, signal, &monitor, &condition);
    await(9);
    data = 2;
}
ENLIST(hoare)

/* The last to arrive frees the barrier while the other is still on its way out. */
static parkline_barrier_t *barrier;
static void barrier_first(void) {
    await(1);
    if (!racy) data = 1;
    parkline_barrier_wait(barrier);
    LOCK(barrier, destroy, barrier);
    free(barrier);
    if (racy) data = 1;
    reach(9);
}
static void barrier_second(void) {
    reach(1);
    parkline_barrier_wait(barrier);
    await(9);
    data = 2;
}
ENLIST(barrier)

/* The holder's thread ends. */
static void *lock_and_end(void *unused) {
    LOCK(mutex, lock, &robust);
    data = 1;
    reach(9);
    return unused;
}
static void dead_holder_first(void) { OK(pthread_detach(spawn(lock_and_end, NULL))); }
static void dead_holder_second(void) {
    await(9);
    if (racy) data = 2;
    CHECK_EQ(parkline_mutex_lock(&robust), EOWNERDEAD);
    data = 2;
}
ENLIST(dead_holder)

static void prepare(void) {
    char name[64];
    snprintf(name, sizeof name, "/parkline-tsan-%d", getpid());
    later = in_ms(CLOCK_REALTIME, 600000);
    parkline_mutexattr_t attributes;
    OK(parkline_mutexattr_init(&attributes));
    OK(parkline_mutexattr_setrobust(&attributes, PARKLINE_MUTEX_ROBUST));
    OK(parkline_mutex_init(&robust, &attributes));
    OK(parkline_spin_init(&spin, PARKLINE_PROCESS_PRIVATE));
    OK(parkline_sem_init(&sem, 0, 0));
    OK(parkline_monitor_init(&monitor, PARKLINE_MONITOR_SIGNAL_AND_WAIT));
    size_t size = parkline_buffer_size(2, sizeof value);
    OK(parkline_buffer_init(buffer = malloc(size), size, 2, sizeof value, PARKLINE_PROCESS_PRIVATE));
    OK(parkline_fifosem_init(&fifo, 0));
    OK(parkline_teaching_init(&teaching, PARKLINE_TEACHING_PETERSON, 2));
    OK(parkline_barrier_init(barrier = malloc(sizeof *barrier), NULL, 2));
    CHECK(named = parkline_sem_open(name, O_CREAT, 0600, 0));
    OK(parkline_sem_unlink(name));
    OK(parkline_permits_open(&permits, name, O_CREAT, 0600, 1));
    OK(parkline_permits_open(&same_permits, name, 0, 0, 0));
    OK(parkline_permits_unlink(name));
}

static void *run_second(void *test) { return ((struct test *)test)->second(), NULL; }

int main(int argc, char **argv) {
    racy = argc > 2;
    for (struct test *test = tests; test < tests + count; test++) {
        if (argc == 1) {
            puts(test->name);
        } else if (!strcmp(argv[1], test->name)) {
            prepare();
            second_thread = spawn(run_second, test);
            test->first();
            join(second_thread);
            return 0;
        }
    }
    return argc > 1;
}
