/* Takes and releases a free rwlock: rwlock_pairs read|write|mixed PAIRS. Prints nanoseconds a pair. */
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

static pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;

static void *nothing(void *argument) { return argument; }

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1e9 + time.tv_nsec;
}

static inline int read_pair(void) {
    return pthread_rwlock_rdlock(&lock) || pthread_rwlock_unlock(&lock);
}

static inline int write_pair(void) {
    return pthread_rwlock_wrlock(&lock) || pthread_rwlock_unlock(&lock);
}

int main(int argc, char **argv) {
    long pairs = argc == 3 ? atol(argv[2]) : 0;
    const char *mode = pairs > 0 ? argv[1] : "";
    /* Locks may take short cuts in a process that has never had a second thread. */
    pthread_t thread;
    int failed = pthread_create(&thread, NULL, nothing, NULL) || pthread_join(thread, NULL);
    double start = now();
    if (!strcmp(mode, "read")) {
        for (long i = 0; i < pairs; i++) failed |= read_pair();
    } else if (!strcmp(mode, "write")) {
        for (long i = 0; i < pairs; i++) failed |= write_pair();
    } else if (!strcmp(mode, "mixed")) {
        for (long i = 0; i < pairs; i += 2) failed |= read_pair() | write_pair();
    } else {
        fputs("usage: rwlock_pairs read|write|mixed PAIRS\n", stderr);
        return 2;
    }
    if (failed) {
        fputs("rwlock_pairs: a call failed\n", stderr);
        return 1;
    }
    printf("%.1f\n", (now() - start) / pairs);
    return 0;
}
