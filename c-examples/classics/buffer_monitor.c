/* The bounded buffer as a monitor, under both disciplines. With signal-and-wait the waiter runs
 * next, so its condition still holds. With signal-and-continue another thread may get in first, so
 * the waiter must test again. The program counts how often that second test mattered. */
#include "problem.h"

enum { SLOTS = 2, PAIRS = 3, ITEMS_EACH = 500 };

static parkline_monitor_t monitor;
static parkline_monitor_cond_t not_full, not_empty;
static int slots[SLOTS], in, out, times_taken[PAIRS * ITEMS_EACH], woken_in_vain;

static void wait_while_holding(int count, parkline_monitor_cond_t *condition) {
    while (in - out == count) {
        parkline_monitor_wait(&monitor, condition);
        woken_in_vain += in - out == count;
    }
}

static void produce_or_consume(int thread) {
    for (int i = 0; i < ITEMS_EACH; i++) {
        parkline_monitor_enter(&monitor);
        if (thread < PAIRS) {
            wait_while_holding(SLOTS, &not_full);
            slots[in++ % SLOTS] = thread * ITEMS_EACH + i;
            parkline_monitor_signal(&monitor, &not_empty);
        } else {
            wait_while_holding(0, &not_empty);
            times_taken[slots[out++ % SLOTS]]++;
            parkline_monitor_signal(&monitor, &not_full);
        }
        parkline_monitor_leave(&monitor);
    }
}

static void run(int discipline, const char *name) {
    woken_in_vain = 0;
    parkline_monitor_init(&monitor, discipline);
    run_threads(2 * PAIRS, produce_or_consume);
    for (int item = 0; item < PAIRS * ITEMS_EACH; item++) EXPECT(--times_taken[item] == 0);
    printf("%s: each item taken once; %d waiters found their condition false\n", name,
           woken_in_vain);
}

int main(void) {
    run(PARKLINE_MONITOR_SIGNAL_AND_CONTINUE, "signal-and-continue");
    run(PARKLINE_MONITOR_SIGNAL_AND_WAIT, "signal-and-wait");
    EXPECT(woken_in_vain == 0);
}
