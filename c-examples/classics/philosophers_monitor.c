/* Dining philosophers without deadlock: inside a monitor, one takes both chopsticks or neither.
 * Two neighbours who eat in turn can still starve the one between them. */
#include "problem.h"

enum { SEATS = 5, MEALS_EACH = 100 };

static parkline_monitor_t table;
static parkline_monitor_cond_t may_eat[SEATS];
static enum { THINKING, HUNGRY, EATING } state[SEATS];
static parkline_atomic_t chopstick_in_use[SEATS], meals;

static int left(int seat) { return (seat + SEATS - 1) % SEATS; }
static int right(int seat) { return (seat + 1) % SEATS; }

static void offer(int seat) {
    if (state[seat] != HUNGRY || state[left(seat)] == EATING || state[right(seat)] == EATING) return;
    state[seat] = EATING;
    parkline_monitor_signal(&table, &may_eat[seat]);
}

static void pick_up(int seat) {
    parkline_monitor_enter(&table);
    state[seat] = HUNGRY;
    offer(seat);
    if (state[seat] != EATING) parkline_monitor_wait(&table, &may_eat[seat]);
    parkline_monitor_leave(&table);
}

static void put_down(int seat) {
    parkline_monitor_enter(&table);
    state[seat] = THINKING;
    offer(left(seat));
    offer(right(seat));
    parkline_monitor_leave(&table);
}

static void dine(int seat) {
    parkline_atomic_t *one = &chopstick_in_use[seat], *other = &chopstick_in_use[right(seat)];
    for (int meal = 0; meal < MEALS_EACH; meal++) {
        pick_up(seat);
        EXPECT(!parkline_atomic_test_and_set(one) && !parkline_atomic_test_and_set(other));
        work();
        parkline_atomic_inc(&meals);
        parkline_atomic_set(one, 0);
        parkline_atomic_set(other, 0);
        put_down(seat);
    }
}

int main(void) {
    parkline_monitor_init(&table, PARKLINE_MONITOR_SIGNAL_AND_WAIT);
    run_threads(SEATS, dine);
    EXPECT(parkline_atomic_read(&meals) == SEATS * MEALS_EACH);
    printf("%d meals, and no chopstick was ever in two hands\n", SEATS * MEALS_EACH);
}
