/* Critical sections that block signals. */
#include <parkline.h>

#include "check.h"

static parkline_sigsection_t section = PARKLINE_SIGSECTION_INITIALIZER;
static volatile long counter;
static long added;
static int stop, handled;

static void add(void) {
    OK(parkline_sigsection_enter(&section));
    long before = counter;
    ADD(added, 1);
    counter = before + 1;
    OK(parkline_sigsection_leave(&section));
}

static void handler(int signal) {
    (void)signal;
    add();
    ADD(handled, 1);
}

static int is_blocked(int signal) {
    sigset_t mask;
    OK(pthread_sigmask(SIG_BLOCK, NULL, &mask));
    return sigismember(&mask, signal);
}

static void a_signal_waits_for_the_outermost_end_and_faults_do_not(void) {
    sigset_t own;
    sigemptyset(&own);
    sigaddset(&own, SIGUSR2);
    OK(pthread_sigmask(SIG_BLOCK, &own, NULL));
    uint64_t saved = parkline_signals_block();
    OK(raise(SIGUSR1));
    add();
    CHECK(!handled && is_blocked(emulated() ? SIGRTMIN : SIGRTMAX) && !is_blocked(SIGSEGV));
    parkline_signals_restore(saved);
    CHECK(handled && is_blocked(SIGUSR2) && !is_blocked(SIGUSR1));
}

static void *fail_to_enter(void *unused) {
    struct timespec deadline = in_ms(CLOCK_MONOTONIC, 5);
    parkline_signals_restore(0);
    CHECK_EQ(parkline_sigsection_tryenter(&section), EBUSY);
    CHECK_EQ(parkline_sigsection_clockenter(&section, CLOCK_MONOTONIC, &deadline), ETIMEDOUT);
    CHECK_EQ(parkline_sigsection_leave(&section), EPERM);
    CHECK(!is_blocked(SIGUSR1));
    return unused;
}

static void a_failure_leaves_the_mask_alone(void) {
    OK(parkline_sigsection_tryenter(&section));
    CHECK_EQ(parkline_sigsection_enter(&section), EDEADLK);
    CHECK(is_blocked(SIGUSR1));
    join(spawn(fail_to_enter, NULL));
    OK(parkline_sigsection_leave(&section));
    CHECK(!is_blocked(SIGUSR1));
}

static void *keep_adding(void *unused) {
    while (!LOAD(stop)) add();
    return unused;
}

static void threads_and_their_handlers_exclude_each_other(void) {
    pthread_t threads[] = {spawn(keep_adding, NULL), spawn(keep_adding, NULL)};
    for (int i = 0; LOAD(handled) < 300; i++, usleep(50)) OK(pthread_kill(threads[i % 2], SIGUSR1));
    STORE(stop, 1);
    for (int i = 0; i < 2; i++) join(threads[i]);
    CHECK_EQ(counter, added);
}

int main(void) {
    signal(SIGUSR1, handler);
    RUN(a_signal_waits_for_the_outermost_end_and_faults_do_not);
    RUN(a_failure_leaves_the_mask_alone);
    RUN(threads_and_their_handlers_exclude_each_other);
}
