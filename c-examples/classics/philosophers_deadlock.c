/* Five philosophers each take the left chopstick and then the right. If all take the left at once,
 * each waits for a neighbour for ever. The program sees the circle of waiters, and ends. */
#include "problem.h"

enum { SEATS = 5 };

static parkline_fifosem_t chopsticks[SEATS];
static parkline_atomic_t holding_left, meals;

static void dine(int seat) {
    parkline_fifosem_t *left = &chopsticks[seat], *right = &chopsticks[(seat + 1) % SEATS];
    P(left);
    meet(&holding_left, SEATS); /* The unlucky timing, made certain. */
    P(right);
    parkline_atomic_inc(&meals);
    V(right);
    V(left);
}

int main(void) {
    static struct task philosophers[SEATS];
    for (int seat = 0; seat < SEATS; seat++) parkline_fifosem_init(&chopsticks[seat], 1);
    for (int seat = 0; seat < SEATS; seat++) start(&philosophers[seat], dine, seat);

    /* With a waiter at every chopstick, nobody is left to put one down. */
    for (int seat = 0; seat < SEATS; seat++) AWAIT(value_of(&chopsticks[seat]) < 0);
    EXPECT(parkline_atomic_read(&meals) == 0);
    printf("deadlock: all %d hold one chopstick and wait for another\n", SEATS);
}
