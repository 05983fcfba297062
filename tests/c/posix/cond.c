/* The process-private condvar: no lost wake-up (rule 4), no waiting signaller (5), deadlines (9). */
#include "check.h"
#include "frozen.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t cond = PTHREAD_COND_INITIALIZER;
static int jobs;

static void lock(void) { OK(pthread_mutex_lock(&mutex)); }
static void unlock(void) { OK(pthread_mutex_unlock(&mutex)); }

static void *take(void *times) {
    for (long i = 0; i < (long)times; i++) {
        lock();
        errno = EDOM;
        while (!jobs) OK(pthread_cond_wait(&cond, &mutex));
        CHECK_EQ(errno, EDOM);
        jobs--;
        unlock();
    }
    return NULL;
}

static void give(int signal_inside) {
    lock();
    jobs++;
    if (signal_inside) OK(pthread_cond_signal(&cond));
    unlock();
    if (!signal_inside) OK(pthread_cond_signal(&cond));
}

static void every_job_finds_a_worker(void) {
    pthread_t workers[6];
    for (int i = 0; i < 6; i++) workers[i] = spawn(take, (void *)5000);
    for (int i = 0; i < 6 * 5000; i++) {
        give(i % 3);
        if (i % 100 == 0) AWAIT(!LOAD(jobs));
    }
    for (int i = 0; i < 6; i++) join(workers[i]);
    CHECK_EQ(jobs, 0);
}

static void a_later_waiter_takes_no_earlier_signal(void) {
    for (int round = 0; round < 20; round++) {
        pthread_t early = spawn_blocked(take, (void *)1);
        struct timespec soon = in_ms(CLOCK_REALTIME, 1);
        lock();
        jobs++;
        OK(pthread_cond_signal(&cond));
        int result = pthread_cond_timedwait(&cond, &mutex, &soon);
        CHECK(result == 0 || result == ETIMEDOUT);
        unlock();
        join(early);
    }
}

static void *take_within_50_ms(void *unused) {
    struct timespec deadline = in_ms(CLOCK_REALTIME, 50);
    lock();
    int takes = pthread_cond_timedwait(&cond, &mutex, &deadline) == 0 && jobs;
    jobs -= takes;
    unlock();
    return takes ? &jobs : unused;
}

static void a_waiter_that_times_out_takes_no_signal(void) {
    struct timespec after_its_deadline = in_ms(CLOCK_REALTIME, 100);
    pthread_t hasty = spawn(take_within_50_ms, NULL);
    usleep(5000);
    pthread_t patient = spawn_blocked(take, (void *)1);
    lock();
    jobs++;
    OK(pthread_cond_signal(&cond));
    AWAIT(has_passed(CLOCK_REALTIME, after_its_deadline));
    unlock();
    if (join(hasty)) give(1);
    join(patient);
}

static void signals_do_not_wait_for_a_waiter(void) {
    pthread_t stuck = spawn_blocked(take, (void *)1);
    freeze(stuck);
    for (int round = 0; round < 5; round++) {
        pthread_t live = spawn_blocked(take, (void *)1);
        give(round % 2);
        OK(pthread_cond_broadcast(&cond));
        join(live);
    }
    give(1);
    thaw();
    join(stuck);
}

static void deadlines_are_absolute_on_the_chosen_clock(void) {
    pthread_condattr_t attr;
    pthread_cond_t monotonic;
    OK(pthread_condattr_init(&attr));
    CHECK_EQ(pthread_condattr_setclock(&attr, CLOCK_PROCESS_CPUTIME_ID), EINVAL);
    OK(pthread_condattr_setclock(&attr, CLOCK_MONOTONIC));
    OK(pthread_cond_init(&monotonic, &attr));
    lock();
    struct timespec deadline = in_ms(CLOCK_MONOTONIC, 10), bad = {0, -1};
    CHECK_EQ(pthread_cond_timedwait(&monotonic, &mutex, &deadline), ETIMEDOUT);
    CHECK(has_passed(CLOCK_MONOTONIC, deadline));
    deadline = in_ms(CLOCK_REALTIME, 10);
    CHECK_EQ(pthread_cond_clockwait(&monotonic, &mutex, CLOCK_REALTIME, &deadline), ETIMEDOUT);
    CHECK(has_passed(CLOCK_REALTIME, deadline));
    CHECK_EQ(pthread_cond_timedwait(&cond, &mutex, &bad), EINVAL);
    CHECK_EQ(pthread_cond_clockwait(&cond, &mutex, CLOCK_BOOTTIME, &deadline), EINVAL);
    CHECK_EQ(pthread_mutex_trylock(&mutex), EBUSY);
    unlock();
    OK(pthread_cond_destroy(&monotonic));
}

static void waiting_without_the_mutex_is_an_error_that_harms_nobody(void) {
    static pthread_mutex_t checked = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
    pthread_t waiter = spawn_blocked(take, (void *)1);
    CHECK_EQ(pthread_cond_wait(&cond, &checked), EPERM);
    give(1);
    join(waiter);
}

static int returns;

static void release(void *unused) { (void)unused, unlock(); }

/* Waits until it is cancelled, or for so many periods of a millisecond. */
static void *count_returns(void *periods) {
    lock();
    pthread_cleanup_push(release, NULL);
    for (long i = 0; !periods || i < (long)periods; i++) {
        struct timespec soon = in_ms(CLOCK_REALTIME, 1);
        returns += (periods ? pthread_cond_timedwait(&cond, &mutex, &soon) : pthread_cond_wait(&cond, &mutex)) == 0;
    }
    pthread_cleanup_pop(1);
    return NULL;
}

/* The condvar has had signals before, and has one more that is answered. */
static void timeouts_stops_and_cancellations_release_nobody(void) {
    pthread_t idle[12], tickers[4];
    for (int i = 0; i < 12; i++) idle[i] = spawn_blocked(count_returns, NULL);
    for (int i = 0; i < 4; i++) tickers[i] = spawn(count_returns, (void *)50);
    freeze(idle[0]), thaw();
    for (int i = 0; i < 4; i++) join(tickers[i]);
    CHECK_EQ(LOAD(returns), 0);
    OK(pthread_cond_signal(&cond));
    AWAIT(LOAD(returns));
    for (int i = 0; i < 12; i++) OK(pthread_cancel(idle[i])), join(idle[i]);
    CHECK_EQ(returns, 1);
}

int main(void) {
    RUN(every_job_finds_a_worker);
    RUN(a_later_waiter_takes_no_earlier_signal);
    RUN(a_waiter_that_times_out_takes_no_signal);
    RUN(signals_do_not_wait_for_a_waiter);
    RUN(deadlines_are_absolute_on_the_chosen_clock);
    RUN(waiting_without_the_mutex_is_an_error_that_harms_nobody);
    RUN(timeouts_stops_and_cancellations_release_nobody);
    OK(pthread_cond_destroy(&cond));
}
