/* Makes mutexes and condvars of every kind, under POSIX's names. */
#ifndef MUTEX_KINDS_H
#define MUTEX_KINDS_H

#include "check.h"

/* A kind is a PTHREAD_MUTEX_* type with any of these flags, but not both protocols. All are below KINDS. */
enum { TYPE = 3, SHARED = 4, ROBUST = 8, INHERIT = 16, PROTECT = 32, KINDS = INHERIT | PROTECT };

static inline int init_with_ceiling(pthread_mutex_t *mutex, int kind, int ceiling) {
    pthread_mutexattr_t attr;
    OK(pthread_mutexattr_init(&attr));
    OK(pthread_mutexattr_settype(&attr, kind & TYPE));
    if (kind & SHARED) OK(pthread_mutexattr_setpshared(&attr, PTHREAD_PROCESS_SHARED));
    if (kind & ROBUST) OK(pthread_mutexattr_setrobust(&attr, PTHREAD_MUTEX_ROBUST));
    if (kind & INHERIT) OK(pthread_mutexattr_setprotocol(&attr, PTHREAD_PRIO_INHERIT));
    if (kind & PROTECT) OK(pthread_mutexattr_setprotocol(&attr, PTHREAD_PRIO_PROTECT));
    if (sched_get_priority_max(SCHED_FIFO) > 0) OK(pthread_mutexattr_setprioceiling(&attr, ceiling));
    int result = pthread_mutex_init(mutex, &attr);
    OK(pthread_mutexattr_destroy(&attr));
    return result;
}

static inline void init_mutex(pthread_mutex_t *mutex, int kind) {
    OK(init_with_ceiling(mutex, kind, 10));
}

static inline void init_cond(pthread_cond_t *cond, int pshared) {
    pthread_condattr_t attr;
    OK(pthread_condattr_init(&attr));
    OK(pthread_condattr_setpshared(&attr, pshared));
    OK(pthread_condattr_setclock(&attr, CLOCK_MONOTONIC));
    OK(pthread_cond_init(cond, &attr));
    OK(pthread_condattr_destroy(&attr));
}

/* Takes the result of a lock or a wait, and repairs the mutex if its holder died. True if so. */
static inline int recover(pthread_mutex_t *mutex, int result) {
    OK(result == EOWNERDEAD ? pthread_mutex_consistent(mutex) : result);
    return result == EOWNERDEAD;
}

/* Runs `test` for each kind that has all the flags in `with` and none in `without`. */
#define RUN_KINDS(test, with, without) (fprintf(stderr, "%s\n", #test), run_kinds(test, with, without))

static inline void run_kinds(void (*test)(int kind), int with, int without) {
    /* qemu-user has no robust list. */
    if (emulated()) without |= ROBUST;
    for (int kind = 0; kind < KINDS; kind++) {
        if ((kind & with) != with || kind & without || (kind & TYPE) == PTHREAD_MUTEX_ADAPTIVE_NP) continue;
        fprintf(stderr, "  kind %d\n", kind);
        test(kind);
    }
}

#endif
