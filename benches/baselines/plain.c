/* A baseline: the least code known to give parkline's gains. It is a three-state futex mutex with one
 * spin and one nap, and a counter for events. It keeps few of parkline's rules: a waiter can starve, a
 * signal releases every spinner, and a spinner under a CPU quota spends it. */
#include <dlfcn.h>
#include <limits.h>
#include <linux/futex.h>
#include <sched.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

struct lock { atomic_uint word; };
struct event { atomic_uint count, users, asleep; };

#include "names.h"

enum { FREE, HELD, CONTENDED };
enum { MICRO = 1000, MILLI = 1000 * MICRO };

static __thread __attribute__((tls_model("initial-exec"))) struct {
    int short_waits, failed_spins, spins_to_skip, has_slow_timers;
    long wait_began;
} me;
static atomic_long yields_resume_at;

static long nanoseconds(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000L * MILLI + time.tv_nsec;
}

static inline void relax(void) {
#ifdef __x86_64__
    __builtin_ia32_pause();
#endif
}

/* Returns 0 or an error number, and leaves `errno` alone. */
static int futex(void *word, int operation, unsigned value, const struct timespec *time) {
    int before = errno;
    long result = syscall(SYS_futex, word, operation | FUTEX_PRIVATE_FLAG, value, time, NULL, ~0u);
    int error = result < 0 ? errno : 0;
    errno = before;
    return error;
}

static int times_out(void *word, unsigned value, clockid_t clock, const struct timespec *until) {
    return futex(word, FUTEX_WAIT_BITSET | (clock == CLOCK_REALTIME) * FUTEX_CLOCK_REALTIME, value, until) == ETIMEDOUT;
}

static inline int mark_if_free(struct lock *lock, unsigned mark) {
    return atomic_compare_exchange_strong(&lock->word, &(unsigned){FREE}, mark);
}

static inline int try_acquire(struct lock *lock) { return mark_if_free(lock, HELD); }

static inline void release(struct lock *lock) {
    if (atomic_exchange(&lock->word, FREE) == CONTENDED) futex(lock, FUTEX_WAKE, 1, NULL);
}

static int wins_by_spinning(struct lock *lock) {
    if (me.spins_to_skip > 0) return me.spins_to_skip--, 0;
    for (int look = 0; look < 4; look++) {
        long next = nanoseconds() + (800 << look);
        while (nanoseconds() < next) relax();
        if (lock->word == FREE && try_acquire(lock)) return me.failed_spins /= 2, 1;
    }
    if (me.failed_spins < 6) me.failed_spins++;
    me.spins_to_skip = (1 << me.failed_spins) - 2;
    return 0;
}

/* After a wake-up, it looks once, and then naps instead of asking for another. */
static int wins_after_waking(struct lock *lock, int naps) {
    while (lock->word != FREE || !mark_if_free(lock, CONTENDED)) {
        if (naps-- == 0 || me.has_slow_timers) return 0;
        long began = nanoseconds();
        futex(&(unsigned){0}, FUTEX_WAIT, 0, &(struct timespec){.tv_nsec = 50 * MICRO});
        me.has_slow_timers = nanoseconds() - began > 5 * MILLI;
    }
    return 1;
}

static __attribute__((noinline)) int acquire_slowly(struct lock *lock, clockid_t clock, const struct timespec *until) {
    int has_won = wins_by_spinning(lock);
    while (!has_won && atomic_exchange(&lock->word, CONTENDED) != FREE) {
        if (times_out(lock, CONTENDED, clock, until)) return ETIMEDOUT;
        has_won = wins_after_waking(lock, until ? 0 : 4);
    }
    return 0;
}

static inline int acquire(struct lock *lock, clockid_t clock, const struct timespec *until) {
    return try_acquire(lock) ? 0 : acquire_slowly(lock, clock, until);
}

static void note_wait(int was_short) {
    me.short_waits = was_short ? me.short_waits + (me.short_waits < 16) : me.short_waits / 2;
}

static void note_sleep(void) { note_wait(nanoseconds() - me.wait_began < 150 * MICRO); }

/* A thread whose waits have been short polls for a microsecond, and then yields. */
static int moves_soon(atomic_uint *word, unsigned value) {
    long time = me.wait_began = nanoseconds();
    while (me.short_waits >= 4 && time < me.wait_began + 50 * MICRO) {
        if (*word != value) return note_wait(1), 1;
        time < me.wait_began + MICRO || time < yields_resume_at ? relax() : (void)sched_yield();
        long step = nanoseconds() - time;
        time += step;
        if (step > MILLI) yields_resume_at = time + 10 * step;
    }
    return 0;
}

static inline int await(struct event *event, struct lock *lock, clockid_t clock, const struct timespec *until) {
    event->users++;
    unsigned seen = event->count;
    int is_late = 0;
    release(lock);
    if (!moves_soon(&event->count, seen)) {
        event->asleep++;
        is_late = times_out(&event->count, seen, clock, until);
        event->asleep--;
        note_sleep();
    }
    event->users--;
    acquire(lock, CLOCK_MONOTONIC, NULL);
    return is_late ? ETIMEDOUT : 0;
}

static inline void notify(struct event *event, int everyone) {
    if (!event->users) return;
    event->count++;
    if (event->asleep) futex(&event->count, FUTEX_WAKE, everyone ? INT_MAX : 1, NULL);
}

static inline void retire(struct event *event) {
    for (int patience = 1000; event->users && patience > 0; patience--) sched_yield();
}

int pthread_mutex_timedlock(pthread_mutex_t *mutex, const struct timespec *until) {
    return enter(mutex, 1, CLOCK_REALTIME, until);
}

int pthread_mutex_clocklock(pthread_mutex_t *mutex, clockid_t clock, const struct timespec *until) {
    return enter(mutex, 1, clock, until);
}

/* The semaphore is glibc's, whose first word is its value. */
int sem_wait(sem_t *semaphore) {
    static int (*glibc_wait)(sem_t *);
    int before = errno;
    while (sem_trywait(semaphore) != 0) {
        if (moves_soon((atomic_uint *)semaphore, 0)) continue;
        if (!glibc_wait) glibc_wait = dlsym(RTLD_NEXT, "sem_wait");
        int result = glibc_wait(semaphore);
        note_sleep();
        return result;
    }
    errno = before;
    return 0;
}
