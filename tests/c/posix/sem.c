/* Unnamed semaphores: limits, deadlines, signals (rule 5) and shared memory. */
#include "check.h"
#include <limits.h>
#include <sys/time.h>

static sem_t sem;

static int value(sem_t *of) {
    int result;
    OK(sem_getvalue(of, &result));
    return result;
}

static void limits_are_errors_that_change_nothing(void) {
    FAILS_WITH(sem_init(&sem, 0, SEM_VALUE_MAX + 1u), EINVAL);
    OK(sem_init(&sem, 0, SEM_VALUE_MAX));
    FAILS_WITH(sem_post(&sem), EOVERFLOW);
    OK(sem_trywait(&sem));
    CHECK_EQ(value(&sem), SEM_VALUE_MAX - 1);
    OK(sem_init(&sem, 0, 0));
    FAILS_WITH(sem_trywait(&sem), EAGAIN);
}

static void deadlines_are_absolute_on_the_callers_clock(void) {
    struct timespec deadline = in_ms(CLOCK_REALTIME, 10), bad = {0, 1000000000};
    FAILS_WITH(sem_timedwait(&sem, &deadline), ETIMEDOUT);
    CHECK(has_passed(CLOCK_REALTIME, deadline));
    deadline = in_ms(CLOCK_MONOTONIC, 10);
    FAILS_WITH(sem_clockwait(&sem, CLOCK_MONOTONIC, &deadline), ETIMEDOUT);
    CHECK(has_passed(CLOCK_MONOTONIC, deadline));
    FAILS_WITH(sem_timedwait(&sem, &bad), EINVAL);
    FAILS_WITH(sem_clockwait(&sem, CLOCK_BOOTTIME, &deadline), EINVAL);
    OK(sem_post(&sem));
    OK(sem_clockwait(&sem, CLOCK_MONOTONIC, &deadline));
}

static int handled;

static void note(int signal) { STORE(handled, signal); }
static void *wait_once(void *of) { return (void *)(long)(sem_wait(of) ? errno : 0); }

static void a_signal_interrupts_a_wait_unless_it_restarts(void) {
    struct sigaction action = {.sa_handler = note};
    OK(sigaction(SIGUSR1, &action, NULL));
    pthread_t waiter = spawn_blocked(wait_once, &sem);
    OK(pthread_kill(waiter, SIGUSR1));
    CHECK_EQ(join(waiter), EINTR);

    action.sa_flags = SA_RESTART;
    handled = 0;
    OK(sigaction(SIGUSR1, &action, NULL));
    waiter = spawn_blocked(wait_once, &sem);
    OK(pthread_kill(waiter, SIGUSR1));
    AWAIT(LOAD(handled));
    OK(sem_post(&sem));
    OK(join(waiter));
}

static void post(int signal) {
    (void)signal;
    OK(sem_post(&sem));
    ADD(handled, 1);
}

static void a_handler_may_post_in_the_middle_of_any_operation(void) {
    struct itimerval often = {{0, 200}, {0, 200}}, never = {{0, 0}, {0, 0}};
    handled = 0;
    signal(SIGALRM, post);
    OK(setitimer(ITIMER_REAL, &often, NULL));
    while (LOAD(handled) < 500) {
        OK(sem_post(&sem));
        OK(sem_wait(&sem));
    }
    OK(setitimer(ITIMER_REAL, &never, NULL));
    signal(SIGALRM, SIG_IGN);
    CHECK_EQ(value(&sem), LOAD(handled));
}

/* A handler may interrupt a post between its unit and its wake-up, post, and wait for the taker. */
static void a_post_does_not_rely_on_an_unfinished_one(void) {
    unsigned char *sem_word = (unsigned char *)&sem;
    for (int shared = 0; shared < 2; shared++) {
        OK(sem_init(&sem, shared, 0));
        pthread_t waiter = spawn_blocked(wait_once, &sem);
        /* The first half of a post, in glibc's format. */
        ADD(sem_word[0], 1);
        OK(sem_post(&sem));
        OK(join(waiter));
        CHECK_EQ(value(&sem), 1);
    }
}

static void two_processes_take_turns(void) {
    struct { sem_t ping, pong; long turns; } *shared = shared_memory(sizeof *shared);
    OK(sem_init(&shared->ping, 1, 0));
    OK(sem_init(&shared->pong, 1, 0));
    pid_t child = fork();
    for (long turn = 0; turn < 2000; turn++) {
        if (child) OK(sem_post(&shared->ping));
        OK(sem_wait(child ? &shared->pong : &shared->ping));
        CHECK_EQ(shared->turns++, 2 * turn + !!child);
        if (turn % 200 == 0) usleep(1000);
        if (!child) OK(sem_post(&shared->pong));
    }
    if (!child) _exit(0);
    expect_clean_exit(child);
}

static void a_burst_of_posts_wakes_as_many_sleepers(void) {
    pthread_t waiters[8];
    OK(sem_init(&sem, 0, 0));
    for (int i = 0; i < 8; i++) waiters[i] = spawn_blocked(wait_once, &sem);
    for (int i = 0; i < 11; i++) OK(sem_post(&sem));
    for (int i = 0; i < 8; i++) OK(join(waiters[i]));
    CHECK_EQ(value(&sem), 3);
}

int main(void) {
    RUN(limits_are_errors_that_change_nothing);
    RUN(deadlines_are_absolute_on_the_callers_clock);
    RUN(a_signal_interrupts_a_wait_unless_it_restarts);
    RUN(a_handler_may_post_in_the_middle_of_any_operation);
    RUN(a_post_does_not_rely_on_an_unfinished_one);
    RUN(two_processes_take_turns);
    RUN(a_burst_of_posts_wakes_as_many_sleepers);
}
