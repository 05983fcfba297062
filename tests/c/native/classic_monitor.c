/* Monitors. */
#include <parkline.h>

#include "check.h"

static parkline_monitor_t monitor = PARKLINE_MONITOR_INITIALIZER;
static parkline_monitor_cond_t cond = PARKLINE_MONITOR_COND_INITIALIZER;
static char story[8];
static int go;

static void begin(int discipline) {
    OK(parkline_monitor_init(&monitor, discipline));
    OK(parkline_monitor_cond_init(&cond));
    story[0] = go = 0;
}

static void leave(void *unused) { (void)unused, OK(parkline_monitor_leave(&monitor)); }

static void *wait_and_sign(void *name) {
    OK(parkline_monitor_enter(&monitor));
    pthread_cleanup_push(leave, NULL);
    while (!go) OK(parkline_monitor_wait(&monitor, &cond));
    strcat(story, name);
    pthread_cleanup_pop(1);
    return NULL;
}

static void the_discipline_decides_who_runs_after_a_signal(void) {
    for (int hoare = 0; hoare < 2; hoare++) {
        begin(hoare);
        pthread_t waiter = spawn_blocked(wait_and_sign, "w");
        OK(parkline_monitor_enter(&monitor));
        pthread_t newcomer = spawn_blocked(wait_and_sign, "n");
        go = 1;
        OK(parkline_monitor_signal(&monitor, &cond));
        strcat(story, "s");
        OK(parkline_monitor_cond_destroy(&cond));
        leave(NULL);
        join(waiter);
        join(newcomer);
        CHECK(hoare ? !strcmp(story, "wsn") : story[0] == 's');
        OK(parkline_monitor_destroy(&monitor));
    }
}

static void a_cancelled_waiter_is_inside_for_its_handlers_and_loses_no_signal(void) {
    for (int round = 0; round < 100; round++) {
        begin(round % 2);
        pthread_t first = spawn_blocked(wait_and_sign, "1");
        pthread_t second = spawn_blocked(wait_and_sign, "2");
        OK(parkline_monitor_enter(&monitor));
        go = 1;
        OK(pthread_cancel(first));
        OK(parkline_monitor_signal(&monitor, &cond));
        leave(NULL);
        join(first);
        OK(parkline_monitor_enter(&monitor));
        if (story[0] == '1') OK(parkline_monitor_signal(&monitor, &cond));
        leave(NULL);
        join(second);
    }
}

static void a_child_leaves_without_handing_over_to_threads_that_stayed_behind(void) {
    begin(PARKLINE_MONITOR_SIGNAL_AND_WAIT);
    pthread_t waiter = spawn_blocked(wait_and_sign, "w");
    OK(parkline_monitor_enter(&monitor));
    pid_t child = fork();
    go = 1;
    OK(parkline_monitor_signal(&monitor, &cond));
    leave(NULL);
    if (child == 0) _exit(parkline_monitor_enter(&monitor));
    expect_clean_exit(child);
    join(waiter);
}

static void misuse_and_timeouts_are_reported(void) {
    CHECK_EQ(parkline_monitor_init(&monitor, 2), EINVAL);
    for (int hoare = 0; hoare < 2; hoare++) {
        begin(hoare);
        CHECK_EQ(parkline_monitor_leave(&monitor), EPERM);
        CHECK_EQ(parkline_monitor_wait(&monitor, &cond), EPERM);
        CHECK_EQ(parkline_monitor_signal(&monitor, &cond), EPERM);
        OK(parkline_monitor_tryenter(&monitor));
        struct timespec deadline = in_ms(CLOCK_MONOTONIC, 5);
        CHECK_EQ(parkline_monitor_clockenter(&monitor, CLOCK_MONOTONIC, &deadline), EDEADLK);
        CHECK_EQ(parkline_monitor_destroy(&monitor), EBUSY);
        CHECK_EQ(parkline_monitor_broadcast(&monitor, &cond), hoare ? ENOTSUP : 0);
        OK(parkline_monitor_signal(&monitor, &cond)); /* Is not remembered. */
        CHECK_EQ(parkline_monitor_clockwait(&monitor, &cond, CLOCK_MONOTONIC, &deadline), ETIMEDOUT);
        CHECK(has_passed(CLOCK_MONOTONIC, deadline));
        leave(NULL);
    }

    parkline_monitor_t other;
    pthread_t waiter = spawn_blocked(wait_and_sign, "w");
    OK(parkline_monitor_init(&other, PARKLINE_MONITOR_SIGNAL_AND_WAIT));
    OK(parkline_monitor_enter(&other));
    CHECK_EQ(parkline_monitor_signal(&other, &cond), EINVAL);
    CHECK_EQ(parkline_monitor_cond_destroy(&cond), EBUSY);
    OK(pthread_cancel(waiter));
    join(waiter);
}

int main(void) {
    RUN(the_discipline_decides_who_runs_after_a_signal);
    RUN(a_cancelled_waiter_is_inside_for_its_handlers_and_loses_no_signal);
    RUN(a_child_leaves_without_handing_over_to_threads_that_stayed_behind);
    RUN(misuse_and_timeouts_are_reported);
}
