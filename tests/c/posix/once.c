/* One-time initialization. */
#include <setjmp.h>

#include "check.h"
#include "one_cpu_fifo.h"

static pthread_once_t once;
static int runs, may_finish;

static void reset(void) { once = PTHREAD_ONCE_INIT, runs = may_finish = 0; }

static void count(void) { ADD(runs, 1); }

static void linger(void) {
    AWAIT(LOAD(may_finish));
    count();
}

static void *call(void *initializer) {
    errno = EDOM;
    OK(pthread_once(&once, (void (*)(void))initializer));
    CHECK_EQ(errno, EDOM);
    CHECK_EQ(runs, 1);
    return NULL;
}

static void callers_wait_for_the_one_run(void) {
    pthread_t threads[4];
    reset();
    for (int i = 0; i < 4; i++) threads[i] = spawn_blocked(call, linger);
    STORE(may_finish, 1);
    for (int i = 0; i < 4; i++) join(threads[i]);
    call(count);
}

static void a_waiter_takes_over_from_a_cancelled_run(void) {
    reset();
    pthread_t first = spawn_blocked(call, linger), second = spawn_blocked(call, count);
    OK(pthread_cancel(first));
    CHECK_EQ(join(first), PTHREAD_CANCELED);
    join(second);
}

static void leave(void) { pthread_exit(NULL); }

static void *leave_and_retry(void *unused) {
    pthread_cleanup_push((void (*)(void *))(void *)call, count);
    call(leave);
    pthread_cleanup_pop(0);
    return unused;
}

static void the_callers_own_cleanup_handler_may_retry(void) {
    reset();
    join(spawn(leave_and_retry, NULL));
    CHECK_EQ(runs, 1);
}

static jmp_buf outside;

static void jump(void) { longjmp(outside, 1); }

static void a_run_that_is_left_by_longjmp_is_retried(void) {
    reset();
    if (!setjmp(outside)) call(jump);
    call(count);
}

static void a_forked_child_reruns_what_another_thread_had_begun(void) {
    reset();
    pthread_t runner = spawn_blocked(call, linger), waiter = spawn_blocked(call, count);
    pid_t child = fork();
    if (child == 0) _exit(call(count) != NULL);
    expect_clean_exit(child);
    STORE(may_finish, 1);
    join(runner);
    join(waiter);
}

static pthread_t urgent;

static void start_an_urgent_caller(void) {
    int saved = errno;
    urgent = spawn_at_priority(2, call, count);
    errno = saved;
    count();
}

static void a_real_time_caller_lets_the_run_finish(void) {
    reset();
    call(start_an_urgent_caller);
    join(urgent);
}

int main(void) {
    RUN(callers_wait_for_the_one_run);
    RUN(a_waiter_takes_over_from_a_cancelled_run);
    RUN(the_callers_own_cleanup_handler_may_retry);
    RUN(a_run_that_is_left_by_longjmp_is_retried);
    RUN(a_forked_child_reruns_what_another_thread_had_begun);
    RUN_IN_REAL_TIME(a_real_time_caller_lets_the_run_finish);
}
