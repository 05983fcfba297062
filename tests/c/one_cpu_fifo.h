/* Runs a promise under SCHED_FIFO on one CPU, where a thread that never sleeps hangs the rest. */
#ifndef ONE_CPU_FIFO_H
#define ONE_CPU_FIFO_H

#include <sys/resource.h>

#include "check.h"

#define RUN_IN_REAL_TIME(test) (fprintf(stderr, "%s\n", #test), run_in_real_time(test))

/* The test runs in a child at priority 1. The kernel kills it if it spins for a second. */
static inline void run_in_real_time(void (*test)(void)) {
    pid_t child = fork();
    if (child != 0) {
        expect_clean_exit(child);
        return;
    }
    stay_on_one_cpu();
    if (setrlimit(RLIMIT_RTTIME, &(struct rlimit){1000000, 1000000}) == 0 &&
        sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){.sched_priority = 1}) == 0) test();
    else fprintf(stderr, "  not run: SCHED_FIFO is not permitted\n");
    _exit(0);
}

/* Above priority 1, the thread has blocked or finished by the time this returns. */
static inline pthread_t spawn_at_priority(int priority, void *(*body)(void *), void *argument) {
    pthread_attr_t attributes;
    pthread_t thread;
    OK(pthread_attr_init(&attributes));
    OK(pthread_attr_setinheritsched(&attributes, PTHREAD_EXPLICIT_SCHED));
    OK(pthread_attr_setschedpolicy(&attributes, SCHED_FIFO));
    OK(pthread_attr_setschedparam(&attributes, &(struct sched_param){.sched_priority = priority}));
    OK(pthread_create(&thread, &attributes, body, argument));
    OK(pthread_attr_destroy(&attributes));
    return thread;
}

#endif
