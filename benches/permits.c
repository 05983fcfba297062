/* Owned permits against System V semaphores with SEM_UNDO, the kernel's way to survive a kill:
 * the cost of an uncontended acquire and release, and how soon a waiter gets a killed holder's
 * permit. Exits 1 if permits are not 5 times as fast, or if a recovery takes over 100 ms. */
#include <fcntl.h>
#include <parkline.h>
#include <sys/sem.h>

#include "victims.h"

enum { ROUNDS = 21, PAIRS = 100000, WAITERS = 4 };

static parkline_permits_t *permits;
static int system_v;
static struct { long held, recovered_at; } *shared;

static long now(void) {
    struct timespec time = in_ms(CLOCK_MONOTONIC, 0);
    return time.tv_sec * 1000000000 + time.tv_nsec;
}

static void permits_pair(void) {
    unsigned index;
    OK(parkline_permits_acquire(permits, &index));
    OK(parkline_permits_release(permits, index));
}

static void system_v_pair(void) {
    OK(semop(system_v, &(struct sembuf){0, -1, SEM_UNDO}, 1));
    OK(semop(system_v, &(struct sembuf){0, +1, SEM_UNDO}, 1));
}

static double nanoseconds_for(void (*pair)(void)) {
    long start = now();
    for (int i = 0; i < PAIRS; i++) pair();
    return (double)(now() - start) / PAIRS;
}

static void hold(void) {
    unsigned index;
    OK(parkline_permits_acquire(permits, &index));
    STORE(shared->held, 1);
    for (;;) pause();
}

static void await_permit(void) {
    unsigned index;
    if (parkline_permits_acquire(permits, &index) == EOWNERDEAD) STORE(shared->recovered_at, now());
    OK(parkline_permits_release(permits, index));
}

static double milliseconds_to_recover(void) {
    pid_t waiters[WAITERS];
    memset(shared, 0, sizeof *shared);
    pid_t holder = start(hold);
    AWAIT(LOAD(shared->held));
    for (int i = 0; i < WAITERS; i++) await_asleep(waiters[i] = start(await_permit));
    usleep(random() % 50000);
    long killed_at = now();
    kill_and_reap(holder);
    for (int i = 0; i < WAITERS; i++) expect_clean_exit(waiters[i]);
    CHECK(shared->recovered_at > killed_at);
    return (shared->recovered_at - killed_at) / 1e6;
}

static int compare(const void *left, const void *right) {
    double difference = *(const double *)left - *(const double *)right;
    return (difference > 0) - (difference < 0);
}

/* Sorts and prints the samples, and returns their median. */
static double report(const char *label, double samples[ROUNDS], const char *unit) {
    qsort(samples, ROUNDS, sizeof *samples, compare);
    printf("%-28s median %7.1f %s (%.1f to %.1f)\n", label, samples[ROUNDS / 2], unit, samples[0],
           samples[ROUNDS - 1]);
    return samples[ROUNDS / 2];
}

int main(void) {
    char name[64];
    double ours[ROUNDS], theirs[ROUNDS], recoveries[ROUNDS];
    shared = shared_memory(sizeof *shared);
    snprintf(name, sizeof name, "parkline-bench-%d", getpid());
    OK(parkline_permits_open(&permits, name, O_CREAT | O_EXCL, 0600, 1));
    OK(parkline_permits_unlink(name));
    CHECK((system_v = semget(IPC_PRIVATE, 1, 0600)) >= 0);
    OK(semop(system_v, &(struct sembuf){0, 1, 0}, 1));
    for (int round = 0; round < ROUNDS; round++) {
        ours[round] = nanoseconds_for(permits_pair);
        theirs[round] = nanoseconds_for(system_v_pair);
    }
    OK(semctl(system_v, 0, IPC_RMID));
    for (int round = 0; round < ROUNDS; round++) recoveries[round] = milliseconds_to_recover();

    double our_cost = report("permits, acquire + release", ours, "ns");
    double ratio = report("semop with SEM_UNDO, twice", theirs, "ns") / our_cost;
    report("from kill -9 to a waiter", recoveries, "ms");
    printf("permits are %.1f times as fast\n", ratio);
    return ratio >= 5 && recoveries[ROUNDS - 1] <= 100 ? 0 : 1;
}
