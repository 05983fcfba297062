/* The first-come semaphore, the binary semaphore and events. */
#include <parkline.h>
#include <stdbool.h>

#include "check.h"

static parkline_fifosem_t sem;
static long order[8], served;

static int value(void) {
    int result;
    OK(parkline_fifosem_getvalue(&sem, &result));
    return result;
}

static void *take_and_sign(void *name) {
    OK(parkline_fifosem_wait(&sem));
    order[served++] = (long)name;
    OK(parkline_fifosem_post(&sem));
    return NULL;
}

static void ignore(int signal) { (void)signal; }

static void waiters_keep_their_order_through_signals_and_cancellation(void) {
    pthread_t threads[6];
    OK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = ignore}, NULL));
    OK(parkline_fifosem_init(&sem, 0));
    for (long i = 0; i < 6; i++) {
        threads[i] = spawn(take_and_sign, (void *)i);
        AWAIT(value() == -i - 1);
    }
    OK(pthread_kill(threads[0], SIGUSR1));
    OK(pthread_cancel(threads[2]));
    CHECK(join(threads[2]) == PTHREAD_CANCELED);
    CHECK_EQ(parkline_fifosem_destroy(&sem), EBUSY);
    OK(parkline_fifosem_post(&sem));
    take_and_sign((void *)6);
    for (int i = 0; i < 6; i++)
        if (i != 2) join(threads[i]);
    for (int i = 0; i < 6; i++) CHECK_EQ(order[i], i < 2 ? i : i + 1);
    OK(parkline_fifosem_destroy(&sem));
}

static void *take(void *took) {
    OK(parkline_fifosem_wait(&sem));
    *(int *)took = 1;
    return NULL;
}

static void a_cancelled_waiter_passes_its_unit_on(void) {
    for (int round = 0; round < 200; round++) {
        int took = 0;
        OK(parkline_fifosem_init(&sem, 0));
        pthread_t thread = spawn(take, &took);
        AWAIT(value() < 0);
        OK(pthread_cancel(thread));
        OK(parkline_fifosem_post(&sem));
        join(thread);
        CHECK_EQ(took + value(), 1);
    }
}

static void limits_and_deadlines_are_kept(void) {
    parkline_binsem_t binary;
    CHECK_EQ(parkline_fifosem_init(&sem, PARKLINE_SEM_VALUE_MAX + 1u), EINVAL);
    OK(parkline_fifosem_init(&sem, PARKLINE_SEM_VALUE_MAX));
    CHECK_EQ(parkline_fifosem_post(&sem), EOVERFLOW);
    CHECK_EQ(parkline_binsem_init(&binary, 2), EINVAL);
    OK(parkline_binsem_init(&binary, 1));
    OK(parkline_binsem_post(&binary));
    OK(parkline_binsem_trywait(&binary));
    CHECK_EQ(parkline_binsem_trywait(&binary), EAGAIN);

    errno = 0;
    for (clockid_t clock = CLOCK_REALTIME; clock <= CLOCK_MONOTONIC; clock++) {
        struct timespec deadline = in_ms(clock, 5);
        CHECK_EQ(parkline_binsem_clockwait(&binary, clock, &deadline), ETIMEDOUT);
        CHECK(has_passed(clock, deadline));
        CHECK_EQ(parkline_binsem_clockwait(&binary, CLOCK_BOOTTIME, &deadline), EINVAL);
    }
    CHECK_EQ(errno, 0);
}

static void a_child_hands_nothing_to_a_waiter_that_stayed_behind(void) {
    int took = 0;
    OK(parkline_fifosem_init(&sem, 0));
    pthread_t thread = spawn(take, &took);
    AWAIT(value() < 0);
    pid_t child = fork();
    OK(parkline_fifosem_post(&sem));
    if (child == 0) _exit(parkline_fifosem_trywait(&sem));
    expect_clean_exit(child);
    join(thread);
}

static void *await_event(void *event) {
    OK(parkline_event_wait(event));
    return NULL;
}

static void each_set_of_an_auto_reset_event_releases_one(void) {
    static parkline_event_t event;
    pthread_t first = spawn_blocked(await_event, &event), second = spawn_blocked(await_event, &event);
    OK(parkline_event_set(&event));
    join(first);
    CHECK_EQ(parkline_event_destroy(&event), EBUSY);
    for (int i = 0; i < 3; i++) OK(parkline_event_set(&event));
    join(second);
    CHECK(parkline_event_is_set(&event));
    OK(parkline_event_trywait(&event));
    CHECK_EQ(parkline_event_trywait(&event), EAGAIN);
    CHECK_EQ(parkline_event_init(&event, 2, false), EINVAL);
}

static void a_manual_reset_event_may_be_reset_and_unmapped_right_after_a_set(void) {
    parkline_event_t *event = shared_memory(sizeof *event);
    pthread_t threads[4];
    OK(parkline_event_init(event, PARKLINE_EVENT_MANUAL_RESET, false));
    for (int i = 0; i < 4; i++) threads[i] = spawn_blocked(await_event, event);
    OK(parkline_event_set(event));
    OK(parkline_event_wait(event));
    OK(parkline_event_trywait(event));
    OK(parkline_event_reset(event));
    CHECK(!parkline_event_is_set(event));
    OK(parkline_event_destroy(event));
    OK(munmap(event, sizeof *event));
    for (int i = 0; i < 4; i++) join(threads[i]);
}

static void *set_event(void *event) {
    OK(parkline_event_set(event));
    return NULL;
}

static void a_waiter_may_unmap_the_event_as_soon_as_it_returns(void) {
    for (int round = 0; round < 300; round++) {
        parkline_event_t *event = shared_memory(sizeof *event);
        pthread_t setter = spawn(set_event, event);
        await_event(event);
        OK(munmap(event, sizeof *event));
        join(setter);
    }
}

int main(void) {
    RUN(waiters_keep_their_order_through_signals_and_cancellation);
    RUN(a_cancelled_waiter_passes_its_unit_on);
    RUN(limits_and_deadlines_are_kept);
    RUN(a_child_hands_nothing_to_a_waiter_that_stayed_behind);
    RUN(each_set_of_an_auto_reset_event_releases_one);
    RUN(a_manual_reset_event_may_be_reset_and_unmapped_right_after_a_set);
    RUN(a_waiter_may_unmap_the_event_as_soon_as_it_returns);
}
