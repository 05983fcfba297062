/* Two forks that read the next process id before either increments it give two children one id.
 * An atomic fetch-and-increment cannot be split. */
#include "problem.h"

enum { PARENTS = 4, FORKS_EACH = 20000 };

static parkline_atomic_t next_pid, both_have_read, times_given[PARENTS * FORKS_EACH];

static void fork_in_two_steps(int parent) {
    (void)parent;
    int pid = parkline_atomic_read(&next_pid);
    meet(&both_have_read, 2); /* The unlucky preemption, made certain. */
    parkline_atomic_set(&next_pid, pid + 1);
    parkline_atomic_inc(&times_given[pid]);
}

static void fork_atomically(int parent) {
    (void)parent;
    for (int i = 0; i < FORKS_EACH; i++)
        parkline_atomic_inc(&times_given[parkline_atomic_fetch_inc_relaxed(&next_pid)]);
}

int main(void) {
    run_threads(2, fork_in_two_steps);
    int times = parkline_atomic_xchg(&times_given[0], 0);
    printf("read, then write: one id was given out %d times\n", times);
    EXPECT(times == 2);

    parkline_atomic_set(&next_pid, 0);
    run_threads(PARENTS, fork_atomically);
    for (int pid = 0; pid < PARENTS * FORKS_EACH; pid++)
        EXPECT(parkline_atomic_read(&times_given[pid]) == 1);
    printf("fetch-and-increment: %d ids were given out once each\n", PARENTS * FORKS_EACH);
}
