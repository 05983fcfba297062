/* The shared semaphore, condvar and buffer wake one sleeper for a job. The last two outlive any that they woke. */
#include "channels.h"
#include "one_cpu_fifo.h"
#include "victims.h"

static long milliseconds(void) {
    struct timespec time = in_ms(CLOCK_MONOTONIC, 0);
    return time.tv_sec * 1000 + time.tv_nsec / 1000000;
}

static long sleeps_of_children(void) {
    struct rusage usage;
    OK(getrusage(RUSAGE_CHILDREN, &usage));
    return usage.ru_nvcsw;
}

static void work(void) {
    for (;;) take_job();
}

static void a_job_wakes_about_one_of_a_crowd(void) {
    enum { WORKERS = 40, JOBS = 200, LOOKS_A_SECOND = 4 };
    pid_t workers[WORKERS];
    long before = sleeps_of_children(), began = milliseconds();
    for (int i = 0; i < WORKERS; i++) workers[i] = start(work);
    for (int i = 0; i < WORKERS; i++) AWAIT(is_asleep(workers[i]));
    for (int job = 1; job <= JOBS; job++) {
        give_job();
        AWAIT(LOAD(board->done) == job);
    }
    for (int i = 0; i < WORKERS; i++) kill_and_reap(workers[i]);
    /* A woken worker may sleep once more, on the lock. Waking all would make it WORKERS * JOBS. */
    long looks = (milliseconds() - began) * WORKERS * LOOKS_A_SECOND / 1000;
    CHECK(emulated() || sleeps_of_children() - before <= 2 * JOBS + 4 * WORKERS + looks);
}

static void take_traced(void) { submit_to_tracing(), take_job(); }

/* A traced victim stops as its sleep ends, having taken a wake-up but not the job. */
static void the_survivor_does_the_jobs_of_waiters_lost_as_they_woke(void) {
    enum { VICTIMS = 3 };
    pid_t victims[VICTIMS];
    if (channel == SEMAPHORE) return;
    for (int i = 0; i < VICTIMS; i++) run_until_asleep(victims[i] = start_traced(take_traced));
    pid_t survivor = start(work);
    await_asleep(survivor);
    for (int i = 0; i < VICTIMS; i++) give_job();
    for (int i = 0; i < VICTIMS; i++) CHECK(WIFSTOPPED(next_status(victims[i])));
    kill_and_reap(victims[0]);
    AWAIT(LOAD(board->done) == VICTIMS);
    for (int i = 1; i < VICTIMS; i++) kill_and_reap(victims[i]);
    kill_and_reap(survivor);
}

static void *take_once(void *unused) { return take_job(), unused; }

static void a_cancelled_waiter_leaves_its_job_to_another(void) {
    for (int round = 0; round < 5; round++) {
        long before = LOAD(board->done);
        pthread_t doomed = spawn_blocked(take_once, NULL), other = spawn_blocked(take_once, NULL);
        give_job();
        OK(pthread_cancel(doomed));
        if (join(doomed) != PTHREAD_CANCELED) give_job();
        join(other);
        CHECK(LOAD(board->done) > before);
    }
}

static long order[8], served;

static void *take_and_sign(void *name) {
    take_job();
    order[served++] = (long)name;
    return NULL;
}

static void serve_by_priority(void) {
    static const long levels[] = {3, 6, 2, 5, 4};
    pthread_t waiters[5];
    for (int i = 0; i < 5; i++) waiters[i] = spawn_at_priority(levels[i], take_and_sign, (void *)levels[i]);
    for (int i = 0; i < 5; i++) give_job();
    for (int i = 0; i < 5; i++) join(waiters[i]);
    for (int i = 0; i < 5; i++) CHECK_EQ(order[i], 6 - i);
}

static void the_highest_priority_gets_the_job(void) { run_in_real_time(serve_by_priority); }

static int handled;

static void note(int signal) { STORE(handled, signal); }

static void *wait_for_errno(void *unused) {
    (void)unused;
    return (void *)(long)(parkline_sem_wait(&board->sem) ? errno : 0);
}

static void handle(int signal, int flags) {
    OK(sigaction(signal, &(struct sigaction){.sa_handler = note, .sa_flags = flags}, NULL));
}

/* What a wait returns if SIGUSR1 comes first, and then a unit. */
static long result_after_signal(int has_company) {
    STORE(handled, 0);
    OK(parkline_sem_init(&board->sem, 1, 0));
    pthread_t other = has_company ? spawn_blocked(wait_for_errno, NULL) : 0;
    pthread_t waiter = spawn_blocked(wait_for_errno, NULL);
    OK(pthread_kill(waiter, SIGUSR1));
    AWAIT(LOAD(handled));
    for (int posts = 0; posts <= has_company; posts++) OK(parkline_sem_post(&board->sem));
    if (has_company) CHECK(join(other) == NULL);
    return (long)join(waiter);
}

static int is_interrupted_with(int flags, int has_company) {
    handle(SIGUSR1, flags);
    return result_after_signal(has_company) == EINTR;
}

static void only_the_handler_that_ran_decides_whether_a_semaphore_wait_restarts(void) {
    open_channel(SEMAPHORE);
    handle(SIGALRM, SA_RESTART), handle(SIGUSR2, 0);
    for (int has_company = 0; has_company < 2; has_company++) {
        CHECK(is_interrupted_with(0, has_company));
        CHECK(is_interrupted_with(SA_RESETHAND, has_company));
        CHECK(!is_interrupted_with(SA_RESTART, has_company));
    }
}

int main(void) {
    RUN_CHANNELS(a_job_wakes_about_one_of_a_crowd);
    if (!emulated()) {
        RUN_CHANNELS(the_highest_priority_gets_the_job);
        RUN_CHANNELS(the_survivor_does_the_jobs_of_waiters_lost_as_they_woke);
    }
    RUN_CHANNELS(a_cancelled_waiter_leaves_its_job_to_another);
    RUN(only_the_handler_that_ran_decides_whether_a_semaphore_wait_restarts);
}
