/* Shared, robust and priority-inheritance mutexes behave as glibc's, with either kind of condvar. */
#include "mutex_kinds.h"
#include "victims.h"

static struct {
    pthread_mutex_t mutex;
    pthread_cond_t cond;
    long count;
} *page;
static pthread_mutex_t *mutex;

static void bad_attributes_are_refused_and_change_nothing(void) {
    pthread_mutexattr_t attr;
    int value;
    OK(pthread_mutexattr_init(&attr));
#define ROUND_TRIP(name, initial, good, bad)                                     \
    OK(pthread_mutexattr_get##name(&attr, &value)), CHECK_EQ(value, initial);    \
    OK(pthread_mutexattr_set##name(&attr, good));                                \
    CHECK_EQ(pthread_mutexattr_set##name(&attr, bad), EINVAL);                   \
    CHECK_EQ(pthread_mutexattr_set##name(&attr, -1), EINVAL);                    \
    OK(pthread_mutexattr_get##name(&attr, &value)), CHECK_EQ(value, good)
    ROUND_TRIP(type, PTHREAD_MUTEX_DEFAULT, PTHREAD_MUTEX_ADAPTIVE_NP, 4);
    ROUND_TRIP(pshared, PTHREAD_PROCESS_PRIVATE, PTHREAD_PROCESS_SHARED, 2);
    ROUND_TRIP(robust, PTHREAD_MUTEX_STALLED, PTHREAD_MUTEX_ROBUST, 2);
    ROUND_TRIP(protocol, PTHREAD_PRIO_NONE, PTHREAD_PRIO_PROTECT, 3);
    ROUND_TRIP(prioceiling, 1, 99, 100);

    pthread_condattr_t cond_attr;
    OK(pthread_condattr_init(&cond_attr));
    CHECK_EQ(pthread_condattr_setclock(&cond_attr, CLOCK_PROCESS_CPUTIME_ID), EINVAL);
    CHECK_EQ(pthread_condattr_setpshared(&cond_attr, 2), EINVAL);
    OK(pthread_condattr_getclock(&cond_attr, &value)), CHECK_EQ(value, CLOCK_REALTIME);
    OK(pthread_condattr_getpshared(&cond_attr, &value)), CHECK_EQ(value, PTHREAD_PROCESS_PRIVATE);
}

static void *stay_outside(void *checks_holder) {
    CHECK_EQ(pthread_mutex_trylock(mutex), EBUSY);
    if (checks_holder) CHECK_EQ(pthread_mutex_unlock(mutex), EPERM);
    CHECK_EQ(pthread_mutex_timedlock(mutex, &(struct timespec){0, -1}), EINVAL);
    /* glibc's priority inheritance has no monotonic deadline under qemu-user. */
    for (clockid_t clock = CLOCK_REALTIME; clock <= !emulated(); clock++) {
        struct timespec deadline = in_ms(clock, 2);
        CHECK_EQ(pthread_mutex_clocklock(mutex, clock, &deadline), ETIMEDOUT);
        CHECK(has_passed(clock, deadline));
    }
    return NULL;
}

static void each_type_keeps_its_meaning(int kind) {
    int ceiling;
    init_mutex(mutex, kind);
    CHECK_EQ(pthread_mutex_getprioceiling(mutex, &ceiling), EINVAL);
    OK(pthread_mutex_lock(mutex));
    CHECK_EQ(pthread_mutex_consistent(mutex), EINVAL);
    struct timespec soon = in_ms(CLOCK_REALTIME, 1);
    int relocked[] = {ETIMEDOUT, 0, EDEADLK};
    CHECK_EQ(pthread_mutex_timedlock(mutex, &soon), relocked[kind & TYPE]);
    if ((kind & TYPE) == PTHREAD_MUTEX_RECURSIVE) OK(pthread_mutex_unlock(mutex));
    join(spawn(stay_outside, kind & ~SHARED ? mutex : NULL));
    OK(pthread_mutex_unlock(mutex));
    if (kind & ~SHARED) CHECK_EQ(pthread_mutex_unlock(mutex), EPERM);
    OK(pthread_mutex_destroy(mutex));
}

static void add_many(void) {
    for (int i = 0; i < 300; i++) {
        OK(pthread_mutex_lock(mutex));
        long seen = page->count;
        if (i % 100 == 0) usleep(100);
        page->count = seen + 1;
        OK(pthread_mutex_unlock(mutex));
    }
}

static void processes_lose_no_update(int kind) {
    init_mutex(mutex, kind);
    page->count = 0;
    pid_t children[] = {start(add_many), start(add_many), start(add_many)};
    for (int i = 0; i < 3; i++) expect_clean_exit(children[i]);
    CHECK_EQ(page->count, 900);
}

static void *lock_and_exit(void *expected) {
    CHECK_EQ(pthread_mutex_lock(mutex), (long)expected);
    return NULL;
}

static void a_death_is_reported_until_someone_repairs_it(int kind) {
    init_mutex(mutex, kind);
    join(spawn(lock_and_exit, NULL));
    join(spawn(lock_and_exit, (void *)EOWNERDEAD));
    CHECK(recover(mutex, pthread_mutex_trylock(mutex)));
    OK(pthread_mutex_unlock(mutex));
    OK(pthread_mutex_lock(mutex));
    OK(pthread_mutex_unlock(mutex));
}

static void an_unrepaired_mutex_turns_everyone_away(int kind) {
    init_mutex(mutex, kind);
    join(spawn(lock_and_exit, NULL));
    CHECK_EQ(pthread_mutex_lock(mutex), EOWNERDEAD);
    pthread_t waiter = spawn_blocked(lock_and_exit, (void *)ENOTRECOVERABLE);
    OK(pthread_mutex_unlock(mutex));
    join(waiter);
    CHECK_EQ(pthread_mutex_lock(mutex), ENOTRECOVERABLE);
    OK(pthread_mutex_destroy(mutex));
}

static void unlock(void *unused) {
    (void)unused;
    OK(pthread_mutex_unlock(mutex));
}

static void *await_count(void *died) {
    OK(pthread_mutex_lock(mutex));
    pthread_cleanup_push(unlock, NULL);
    volatile int recovered = 0;
    while (!page->count) recovered += recover(mutex, pthread_cond_wait(&page->cond, mutex));
    CHECK_EQ(recovered, !!died);
    pthread_cleanup_pop(1);
    return NULL;
}

static void *announce(void *die) {
    OK(pthread_mutex_lock(mutex));
    page->count = 1;
    OK(pthread_cond_signal(&page->cond));
    if (!die) OK(pthread_mutex_unlock(mutex));
    return NULL;
}

static void either_condvar_works_with_it(int kind) {
    void *die = kind & ROBUST ? mutex : NULL;
    for (int pshared = 0; pshared < 2; pshared++) {
        init_mutex(mutex, kind);
        init_cond(&page->cond, pshared);
        page->count = 0;
        if (kind & ~SHARED) CHECK_EQ(pthread_cond_wait(&page->cond, mutex), EPERM);

        struct timespec deadline = in_ms(CLOCK_MONOTONIC, 1);
        OK(pthread_mutex_lock(mutex));
        CHECK_EQ(pthread_cond_timedwait(&page->cond, mutex, &deadline), ETIMEDOUT);
        CHECK(has_passed(CLOCK_MONOTONIC, deadline));
        OK(pthread_mutex_unlock(mutex));

        pthread_t cancelled = spawn_blocked(await_count, NULL), waiter = spawn_blocked(await_count, die);
        OK(pthread_cancel(cancelled));
        CHECK(join(cancelled) == PTHREAD_CANCELED);
        join(spawn(announce, die));
        join(waiter);
        OK(pthread_cond_destroy(&page->cond));
    }
}

int main(void) {
    page = shared_memory(sizeof *page);
    mutex = &page->mutex;
    RUN(bad_attributes_are_refused_and_change_nothing);
    RUN_KINDS(each_type_keeps_its_meaning, 0, PROTECT);
    RUN_KINDS(processes_lose_no_update, SHARED, PROTECT);
    RUN_KINDS(a_death_is_reported_until_someone_repairs_it, ROBUST, PROTECT);
    RUN_KINDS(an_unrepaired_mutex_turns_everyone_away, ROBUST, PROTECT);
    RUN_KINDS(either_condvar_works_with_it, 0, PROTECT | PTHREAD_MUTEX_RECURSIVE);
}
