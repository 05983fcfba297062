/* The queue lock. */
#include "parkline.h"

typedef parkline_qlock_t lock_t;
#define create parkline_qlock_init
#define acquire parkline_qlock_lock
#define release parkline_qlock_unlock
#include "lock_rules.h"

static void *take_turn(void *place) {
    OK(acquire(&the_lock));
    CHECK_EQ(the_count++, place);
    OK(release(&the_lock));
    return NULL;
}

static void *give_up(void *unused) {
    struct timespec deadline = in_ms(CLOCK_MONOTONIC, 60);
    CHECK_EQ(parkline_qlock_clocklock(&the_lock, CLOCK_MONOTONIC, &deadline), ETIMEDOUT);
    CHECK(has_passed(CLOCK_MONOTONIC, deadline));
    return unused;
}

static void waiters_are_served_in_order_around_those_that_time_out(void) {
    pthread_t patient[8], hasty[8];
    the_count = 0;
    OK(acquire(&the_lock));
    for (long i = 0; i < 8; i++) {
        hasty[i] = spawn(give_up, NULL);
        patient[i] = spawn_blocked(take_turn, (void *)i);
    }
    for (int i = 0; i < 8; i++) join(hasty[i]);
    OK(release(&the_lock));
    take_turn((void *)8);
    for (int i = 0; i < 8; i++) join(patient[i]);
}

static void misuse_is_reported_and_leaves_it_usable(void) {
    parkline_qlock_t lock = PARKLINE_QLOCK_INITIALIZER;
    struct timespec past = {-1, 0}, bad = {0, 1000000000}, soon = in_ms(CLOCK_REALTIME, 5);
    CHECK_EQ(release(&lock), EPERM);
    OK(parkline_qlock_timedlock(&lock, &past));
    CHECK_EQ(parkline_qlock_trylock(&lock), EBUSY);
    CHECK_EQ(parkline_qlock_destroy(&lock), EBUSY);
    CHECK_EQ(parkline_qlock_timedlock(&lock, &past), ETIMEDOUT);
    CHECK_EQ(parkline_qlock_timedlock(&lock, &soon), ETIMEDOUT);
    CHECK(has_passed(CLOCK_REALTIME, soon));
    CHECK_EQ(parkline_qlock_timedlock(&lock, &bad), EINVAL);
    CHECK_EQ(parkline_qlock_clocklock(&lock, CLOCK_THREAD_CPUTIME_ID, &past), EINVAL);
    OK(release(&lock));
    OK(parkline_qlock_trylock(&lock));
    OK(release(&lock));
    OK(parkline_qlock_destroy(&lock));
}

int main(void) {
    keeps_the_rules_of_every_lock();
    RUN(waiters_are_served_in_order_around_those_that_time_out);
    RUN(misuse_is_reported_and_leaves_it_usable);
}
