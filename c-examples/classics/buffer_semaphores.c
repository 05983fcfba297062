/* The bounded buffer with semaphores: one counts empty slots, one full slots, and one guards the
 * indices. The guard is taken last: a thread that slept holding it would stop all the others. */
#include "problem.h"

enum { SLOTS = 4, PAIRS = 2, ITEMS_EACH = 1000 };

static parkline_fifosem_t empty, full, guard;
static int slots[SLOTS], in, out, times_taken[PAIRS * ITEMS_EACH];

static void put(int item) {
    P(&empty);
    P(&guard);
    EXPECT(in - out < SLOTS);
    slots[in++ % SLOTS] = item;
    V(&guard);
    V(&full);
}

static int take(void) {
    P(&full);
    P(&guard);
    EXPECT(out < in);
    int item = slots[out++ % SLOTS];
    V(&guard);
    V(&empty);
    return item;
}

static void produce_or_consume(int thread) {
    for (int i = 0; i < ITEMS_EACH; i++) {
        if (thread < PAIRS) {
            put(thread * ITEMS_EACH + i);
        } else {
            times_taken[take()]++;
        }
    }
}

int main(void) {
    parkline_fifosem_init(&empty, SLOTS);
    parkline_fifosem_init(&full, 0);
    parkline_fifosem_init(&guard, 1);
    run_threads(2 * PAIRS, produce_or_consume);
    for (int item = 0; item < PAIRS * ITEMS_EACH; item++) EXPECT(times_taken[item] == 1);
    printf("%d items went through %d slots, once each\n", PAIRS * ITEMS_EACH, SLOTS);
}
