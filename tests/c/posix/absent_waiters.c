/* Rule 11: nobody waits for a thread that was waiting too, and is stopped or gone. */
#include <setjmp.h>

#include "check.h"
#include "one_cpu_fifo.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t cond = PTHREAD_COND_INITIALIZER;
static int stopped, jobs, may_return;
static pid_t waiter_id;
static sigjmp_buf way_out;

static void lock(void) { OK(pthread_mutex_lock(&mutex)); }
static void unlock(void) { OK(pthread_mutex_unlock(&mutex)); }

static void stop_for_good(int signal) {
    (void)signal;
    ADD(stopped, 1);
    for (;;) pause();
}

static void jump_out(int signal) { siglongjmp(way_out, signal); }

static void *pass_through(void *unused) {
    lock();
    unlock();
    return unused;
}

static void *wait_until_taken_away(void *unused) {
    OK(pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, NULL));
    if (!sigsetjmp(way_out, 1)) lock();
    return unused;
}

/* Once it has the mutex, it does not sleep until it may return. */
static void *take_and_keep(void *unused) {
    STORE(waiter_id, gettid());
    lock();
    while (!LOAD(may_return)) sched_yield();
    unlock();
    return unused;
}

static long sleeps(void) {
    struct rusage usage;
    getrusage(RUSAGE_THREAD, &usage);
    return usage.ru_nvcsw;
}

static void stop_waiters(int count) {
    int expected = LOAD(stopped) + count;
    while (count--) OK(pthread_kill(spawn_blocked(pass_through, NULL), SIGUSR1));
    AWAIT(LOAD(stopped) == expected);
}

/* The unlock itself wakes the next waiter: no timeout has to. */
static void expect_prompt_wake_ups(void) {
    for (int round = 0; round < 10; round++) {
        STORE(may_return, 0);
        lock();
        pthread_t waiter = spawn_blocked(take_and_keep, NULL);
        unlock();
        CHECK(emulated() || !is_asleep(LOAD(waiter_id)));
        STORE(may_return, 1);
        join(waiter);
    }
}

static void a_try_lock_takes_a_mutex_that_nobody_holds(void) {
    lock();
    stop_waiters(1);
    usleep(5000);
    unlock();
    OK(pthread_mutex_trylock(&mutex));
    unlock();
}

static void stopped_waiters_cost_one_short_sleep_however_many(void) {
    lock();
    stop_waiters(40);
    long before = sleeps();
    for (int i = 0; i < 1000; i++) unlock(), lock();
    CHECK(emulated() || sleeps() - before <= 2);
    unlock();
    expect_prompt_wake_ups();
}

static void a_waiter_that_left_by_force_delays_nobody(void) {
    for (int jumps = 0; jumps < 2; jumps++) {
        OK(pthread_mutex_init(&mutex, NULL));
        lock();
        pthread_t victim = spawn_blocked(wait_until_taken_away, NULL);
        OK(jumps ? pthread_kill(victim, SIGUSR2) : pthread_cancel(victim));
        join(victim);
        unlock();
        expect_prompt_wake_ups();
    }
}

static void *take_job(void *unused) {
    lock();
    while (!jobs) OK(pthread_cond_wait(&cond, &mutex));
    unlock();
    return unused;
}

static void a_broadcast_reaches_the_waiters_behind_a_stopped_one(void) {
    pthread_t first = spawn_at_priority(3, take_job, NULL);
    pthread_t second = spawn_at_priority(2, take_job, NULL);
    OK(sched_setparam(0, &(struct sched_param){.sched_priority = 4}));
    lock();
    jobs = 1;
    OK(pthread_cond_broadcast(&cond));
    unlock();
    OK(pthread_kill(first, SIGUSR1));
    join(second);
}

static void *note_turn(void *priority) {
    lock();
    if (!jobs) jobs = (long)priority;
    unlock();
    return NULL;
}

static void an_overtaken_waiter_keeps_no_place_before_a_higher_priority(void) {
    lock();
    pthread_t low = spawn_at_priority(2, note_turn, (void *)2);
    OK(sched_setparam(0, &(struct sched_param){.sched_priority = 3}));
    unlock();
    OK(pthread_mutex_trylock(&mutex));
    OK(sched_setparam(0, &(struct sched_param){.sched_priority = 1}));
    usleep(2000);
    pthread_t high = spawn_at_priority(4, note_turn, (void *)4);
    unlock();
    join(low), join(high);
    CHECK_EQ(jobs, 4);
}

int main(void) {
    signal(SIGUSR1, stop_for_good);
    signal(SIGUSR2, jump_out);
    /* These fork, so they come before the first thread. */
    RUN_IN_REAL_TIME(a_broadcast_reaches_the_waiters_behind_a_stopped_one);
    RUN_IN_REAL_TIME(an_overtaken_waiter_keeps_no_place_before_a_higher_priority);
    RUN(a_waiter_that_left_by_force_delays_nobody);
    RUN(a_try_lock_takes_a_mutex_that_nobody_holds);
    RUN(stopped_waiters_cost_one_short_sleep_however_many);
}
