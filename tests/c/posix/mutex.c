/* The process-private mutex: its types, errors and deadlines, and bounded waiting (rule 7). */
#include "check.h"
#include "frozen.h"
#include <sys/resource.h>

static pthread_mutex_t mutex;
static long counter;

static void make(int type) {
    pthread_mutexattr_t attr;
    OK(pthread_mutexattr_init(&attr));
    OK(pthread_mutexattr_settype(&attr, type));
    OK(pthread_mutex_init(&mutex, &attr));
    counter = 0;
}

static long nanos(void) {
    struct timespec now = in_ms(CLOCK_MONOTONIC, 0);
    return now.tv_sec * 1000000000 + now.tv_nsec;
}

static void *unlock(void *m) { return (void *)(long)pthread_mutex_unlock(m); }
static void *try_lock(void *m) { return (void *)(long)pthread_mutex_trylock(m); }

static void *add(void *times) {
    for (long i = 0; i < (long)times; i++) {
        errno = EDOM;
        OK(pthread_mutex_lock(&mutex));
        long seen = counter;
        if (i % 5000 == 1) usleep(700);
        counter = seen + 1;
        OK(pthread_mutex_unlock(&mutex));
        CHECK_EQ(errno, EDOM);
    }
    return NULL;
}

static void no_update_is_lost_and_errno_is_kept(void) {
    for (int type = PTHREAD_MUTEX_NORMAL; type <= PTHREAD_MUTEX_ADAPTIVE_NP; type++) {
        pthread_t threads[12];
        make(type);
        for (int i = 0; i < 12; i++) threads[i] = spawn(add, (void *)50000);
        for (int i = 0; i < 12; i++) join(threads[i]);
        CHECK_EQ(counter, 12 * 50000);
        OK(pthread_mutex_destroy(&mutex));
    }
}

static void a_recursive_mutex_counts(void) {
    static pthread_mutex_t recursive = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
    struct timespec past = {0, 0};
    OK(pthread_mutex_lock(&recursive));
    OK(pthread_mutex_trylock(&recursive));
    OK(pthread_mutex_timedlock(&recursive, &past));
    for (int depth = 3; depth > 0; depth--) {
        CHECK_EQ(join(spawn(try_lock, &recursive)), EBUSY);
        CHECK_EQ(join(spawn(unlock, &recursive)), EPERM);
        OK(pthread_mutex_unlock(&recursive));
    }
    CHECK_EQ(pthread_mutex_unlock(&recursive), EPERM);
}

static void an_error_checking_mutex_reports_misuse(void) {
    static pthread_mutex_t checked = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
    struct timespec later = in_ms(CLOCK_REALTIME, 100000);
    CHECK_EQ(pthread_mutex_unlock(&checked), EPERM);
    OK(pthread_mutex_lock(&checked));
    CHECK_EQ(pthread_mutex_lock(&checked), EDEADLK);
    CHECK_EQ(pthread_mutex_timedlock(&checked, &later), EDEADLK);
    CHECK_EQ(pthread_mutex_trylock(&checked), EBUSY);
    CHECK_EQ(pthread_mutex_destroy(&checked), EBUSY);
    CHECK_EQ(join(spawn(unlock, &checked)), EPERM);
    OK(pthread_mutex_unlock(&checked));
}

static void a_new_thread_does_not_inherit_a_dead_ones_lock(void) {
    make(PTHREAD_MUTEX_RECURSIVE);
    OK(join(spawn(try_lock, &mutex)));
    CHECK_EQ(join(spawn(try_lock, &mutex)), EBUSY);
}

static void another_thread_may_unlock_a_normal_mutex(void) {
    make(PTHREAD_MUTEX_NORMAL);
    OK(pthread_mutex_lock(&mutex));
    pthread_t waiter = spawn_blocked(add, (void *)1);
    OK(join(spawn(unlock, &mutex)));
    join(waiter);
    CHECK_EQ(counter, 1);
}

static void deadlines_are_absolute_on_the_callers_clock(void) {
    clockid_t clocks[] = {CLOCK_REALTIME, CLOCK_MONOTONIC};
    struct timespec bad = {0, 1000000000}, negative = {-1, 0};
    make(PTHREAD_MUTEX_NORMAL);
    OK(pthread_mutex_timedlock(&mutex, &bad));
    for (int i = 0; i < 2; i++) {
        struct timespec deadline = in_ms(clocks[i], 20);
        CHECK_EQ(pthread_mutex_clocklock(&mutex, clocks[i], &deadline), ETIMEDOUT);
        CHECK(has_passed(clocks[i], deadline));
    }
    CHECK_EQ(pthread_mutex_timedlock(&mutex, &bad), EINVAL);
    CHECK_EQ(pthread_mutex_timedlock(&mutex, &negative), ETIMEDOUT);
    CHECK_EQ(pthread_mutex_clocklock(&mutex, CLOCK_THREAD_CPUTIME_ID, &negative), EINVAL);
    OK(pthread_mutex_unlock(&mutex));
    OK(pthread_mutex_destroy(&mutex));
}

static void a_waiter_of_long_standing_is_overtaken_once_at_most(void) {
    make(PTHREAD_MUTEX_NORMAL);
    for (int fair_rounds = 0; fair_rounds < 10;) {
        OK(pthread_mutex_lock(&mutex));
        long before = counter;
        struct launch launch = {add, (void *)1, 0};
        pthread_t waiter = spawn(announce_and_run, &launch);
        AWAIT(LOAD(launch.id));
        await_asleep(launch.id);
        OK(pthread_mutex_unlock(&mutex));
        OK(pthread_mutex_lock(&mutex));
        if (counter == before) await_asleep(launch.id);
        long start = nanos();
        OK(pthread_mutex_unlock(&mutex));
        OK(pthread_mutex_lock(&mutex));
        /* The lock is kept for the waiter for 80 us at least, which a busy machine may use up. */
        int was_fair = counter == before + 1;
        CHECK(was_fair || nanos() - start >= 79000);
        OK(pthread_mutex_unlock(&mutex));
        join(waiter);
        /* A thread that has waited in vain does not do so again for a while. */
        was_fair ? fair_rounds++ : usleep(200 * (nanos() - start) / 1000);
    }
}

/* As when a collector stops the world with signals, and then takes the same mutex. */
static void a_waiter_stuck_in_a_signal_handler_blocks_nobody(void) {
    for (int trying = 0; trying < 2; trying++) {
        make(PTHREAD_MUTEX_NORMAL);
        OK(pthread_mutex_lock(&mutex));
        pthread_t waiter = spawn_blocked(add, (void *)1);
        freeze(waiter);
        OK(pthread_mutex_unlock(&mutex));
        if (trying) {
            AWAIT(pthread_mutex_trylock(&mutex) == 0);
            OK(pthread_mutex_unlock(&mutex));
        }
        /* One hand-off lapses, and no more are tried. */
        struct rusage before, after;
        getrusage(RUSAGE_THREAD, &before);
        for (struct timespec end = in_ms(CLOCK_MONOTONIC, 150); !has_passed(CLOCK_MONOTONIC, end);) {
            OK(pthread_mutex_lock(&mutex));
            OK(pthread_mutex_unlock(&mutex));
        }
        getrusage(RUSAGE_THREAD, &after);
        CHECK(emulated() || after.ru_nvcsw - before.ru_nvcsw < 6);

        pthread_t other = spawn(add, (void *)10000);
        add((void *)10000);
        join(other);
        thaw();
        join(waiter);
        CHECK_EQ(counter, 20001);
    }
}

int main(void) {
    RUN(deadlines_are_absolute_on_the_callers_clock); /* While there is only one thread. */
    RUN(no_update_is_lost_and_errno_is_kept);
    RUN(a_recursive_mutex_counts);
    RUN(an_error_checking_mutex_reports_misuse);
    RUN(a_new_thread_does_not_inherit_a_dead_ones_lock);
    RUN(another_thread_may_unlock_a_normal_mutex);
    RUN(deadlines_are_absolute_on_the_callers_clock);
    RUN(a_waiter_of_long_standing_is_overtaken_once_at_most);
    RUN(a_waiter_stuck_in_a_signal_handler_blocks_nobody);
}
