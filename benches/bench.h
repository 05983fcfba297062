/* What the lock table and the microbenchmarks share. */
#ifndef BENCH_H
#define BENCH_H

#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define COUNT(array) ((int)(sizeof(array) / sizeof *(array)))
/* For calls that return 0 or an error number. */
#define MUST(call) must(call, #call)

static inline void must(int error, const char *call) {
    if (!error) return;
    fprintf(stderr, "%s: %s\n", call, strerror(error));
    _exit(2);
}

static inline double seconds(clockid_t clock) {
    struct timespec time;
    MUST(clock_gettime(clock, &time) ? errno : 0);
    return time.tv_sec + time.tv_nsec / 1e9;
}

/* The processors that the program may use, as `find_processors` found them. */
static int processor_ids[CPU_SETSIZE], processors;

static inline void find_processors(void) {
    cpu_set_t set;
    MUST(sched_getaffinity(0, sizeof set, &set) ? errno : 0);
    for (int id = 0; id < CPU_SETSIZE; id++)
        if (CPU_ISSET(id, &set)) processor_ids[processors++] = id;
}

/* Keeps the calling thread on the nth of them, counting round. */
static inline void pin(int nth) {
    cpu_set_t set;
    CPU_ZERO(&set);
    CPU_SET(processor_ids[nth % processors], &set);
    MUST(pthread_setaffinity_np(pthread_self(), sizeof set, &set));
}

/* The whole number in argument `position`, or `otherwise` if there is none. */
static inline int argument(int argc, char **argv, int position, const char *name, int least,
                           int most, int otherwise) {
    if (position >= argc) return otherwise;
    char *end;
    long value = strtol(argv[position], &end, 10);
    if (end != argv[position] && !*end && value >= least && value <= most) return value;
    fprintf(stderr, "%s: argument %d, %s, must be a whole number from %d to %d\n", argv[0],
            position, name, least, most);
    exit(2);
}

#endif
