/* Takes every private primitive through its fast and slow paths. Call it from several threads. */
#ifndef WORKOUT_H
#define WORKOUT_H

#include "check.h"

struct gym {
    pthread_mutex_t mutex, recursive;
    pthread_cond_t cond;
    pthread_rwlock_t rwlock;
    pthread_once_t once;
    sem_t sem;
    long by_mutex, by_recursive, by_rwlock, by_sem;
};

static inline void open_gym(struct gym *gym) {
    struct gym fresh = {
        .mutex = PTHREAD_MUTEX_INITIALIZER,
        .recursive = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP,
        .cond = PTHREAD_COND_INITIALIZER,
        .rwlock = PTHREAD_RWLOCK_INITIALIZER,
        .once = PTHREAD_ONCE_INIT,
    };
    *gym = fresh;
    OK(sem_init(&gym->sem, 0, 1));
}

/* Now and then it stays for 2 ms, so that the others go to sleep. It makes no system call. */
static inline void visit(long *counter) {
    long seen = *counter;
    if (seen % 256 == 0) {
        struct timespec until = in_ms(CLOCK_MONOTONIC, 2);
        while (!has_passed(CLOCK_MONOTONIC, until)) {}
    }
    *counter = seen + 1;
}

static inline void do_nothing(void) {}

static inline void work_out(struct gym *gym, long rounds) {
    for (long round = 0; round < rounds; round++) {
        errno = EDOM;
        OK(pthread_once(&gym->once, do_nothing));
        OK(pthread_mutex_lock(&gym->mutex));
        visit(&gym->by_mutex);
        if (round % 100 == 0) {
            struct timespec soon = in_ms(CLOCK_REALTIME, 1);
            int result = pthread_cond_timedwait(&gym->cond, &gym->mutex, &soon);
            CHECK(result == 0 || result == ETIMEDOUT);
        }
        if (round % 30 == 0) OK(pthread_cond_signal(&gym->cond));
        if (round % 70 == 0) OK(pthread_cond_broadcast(&gym->cond));
        OK(pthread_mutex_unlock(&gym->mutex));

        OK(pthread_mutex_lock(&gym->recursive));
        visit(&gym->by_recursive);
        OK(pthread_mutex_unlock(&gym->recursive));

        OK(pthread_rwlock_rdlock(&gym->rwlock));
        OK(pthread_rwlock_unlock(&gym->rwlock));
        OK(pthread_rwlock_wrlock(&gym->rwlock));
        visit(&gym->by_rwlock);
        OK(pthread_rwlock_unlock(&gym->rwlock));

        OK(sem_wait(&gym->sem));
        visit(&gym->by_sem);
        OK(sem_post(&gym->sem));
        CHECK_EQ(errno, EDOM);
    }
}

static inline void expect_visits(struct gym *gym, long visits) {
    CHECK_EQ(gym->by_mutex, visits);
    CHECK_EQ(gym->by_recursive, visits);
    CHECK_EQ(gym->by_rwlock, visits);
    CHECK_EQ(gym->by_sem, visits);
}

static inline void *work_out_1000(void *gym) {
    work_out((struct gym *)gym, 1000);
    return NULL;
}

/* A whole session for four threads, each of which runs `body` on the gym. */
static inline void group_session(void *(*body)(void *)) {
    static struct gym gym;
    pthread_t threads[4];
    open_gym(&gym);
    for (int i = 0; i < 4; i++) threads[i] = spawn(body, &gym);
    for (int i = 0; i < 4; i++) join(threads[i]);
    expect_visits(&gym, 4000);
}

#endif
