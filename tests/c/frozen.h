/* Keeps one thread from running, by holding it in a signal handler. */
#ifndef FROZEN_H
#define FROZEN_H

#include "check.h"

static int frozen;

static inline void stay_frozen(int signal) {
    STORE(frozen, signal);
    AWAIT(!LOAD(frozen));
}

static inline void freeze(pthread_t thread) {
    signal(SIGUSR1, stay_frozen);
    OK(pthread_kill(thread, SIGUSR1));
    AWAIT(LOAD(frozen));
}

static inline void thaw(void) { STORE(frozen, 0); }

#endif
