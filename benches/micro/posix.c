/* Each POSIX primitive with an empty section. Built plainly, and renamed onto the C API. */
#include <semaphore.h>

#include "crowd.h"

static OWN_LINE pthread_mutex_t mutex, recursive, checking, robust;
static OWN_LINE pthread_rwlock_t rwlock;
static OWN_LINE pthread_cond_t cond;
static OWN_LINE pthread_once_t once;
static OWN_LINE pthread_spinlock_t spinlock;
static OWN_LINE pthread_barrier_t barrier;
static OWN_LINE sem_t semaphore;
static OWN_LINE long turn;

static void nothing(void) {}

static inline void hold(pthread_mutex_t *it) { pthread_mutex_lock(it), pthread_mutex_unlock(it); }

static inline void live_briefly(void) {
    pthread_mutex_t own_mutex;
    pthread_cond_t own_cond;
    pthread_mutex_init(&own_mutex, NULL), pthread_cond_init(&own_cond, NULL);
    hold(&own_mutex), pthread_cond_signal(&own_cond);
    pthread_cond_destroy(&own_cond), pthread_mutex_destroy(&own_mutex);
}

REPEAT(lock_normal, hold(&mutex))
REPEAT(try_normal, if (!pthread_mutex_trylock(&mutex)) pthread_mutex_unlock(&mutex))
REPEAT(lock_recursive, hold(&recursive))
REPEAT(lock_checking, hold(&checking))
REPEAT(lock_robust, hold(&robust))
REPEAT(lock_to_read, pthread_rwlock_rdlock(&rwlock); pthread_rwlock_unlock(&rwlock))
REPEAT(lock_to_write, pthread_rwlock_wrlock(&rwlock); pthread_rwlock_unlock(&rwlock))
REPEAT(post_and_wait, sem_post(&semaphore); sem_wait(&semaphore))
REPEAT(lock_spinlock, pthread_spin_lock(&spinlock); pthread_spin_unlock(&spinlock))
REPEAT(call_once_done, pthread_once(&once, nothing))
REPEAT(signal_nobody, pthread_cond_signal(&cond))
REPEAT(short_life, live_briefly())

static long lock_again(long id) { return pthread_mutex_lock(&recursive) ? 0 : lock_recursive(id); }

static long ping_pong(long id) {
    for (long turns = 0;; turns++) {
        pthread_mutex_lock(&mutex);
        while (turn == !id) pthread_cond_wait(&cond, &mutex);
        bool is_last = turn < 0 || is_over();
        turn = is_last ? -1 : !id;
        pthread_cond_signal(&cond);
        pthread_mutex_unlock(&mutex);
        if (is_last) return turns;
    }
}

/* The first thread names the last round. */
static long meet(long id) {
    for (long round = 1;; round++) {
        if (id == 0 && is_over()) __atomic_store_n(&turn, round, __ATOMIC_RELAXED);
        pthread_barrier_wait(&barrier);
        if (__atomic_load_n(&turn, __ATOMIC_RELAXED) == round) return round;
    }
}

static void make_mutex(pthread_mutex_t *it, int type, int robustness) {
    pthread_mutexattr_t attributes;
    MUST(pthread_mutexattr_init(&attributes));
    MUST(pthread_mutexattr_settype(&attributes, type));
    MUST(pthread_mutexattr_setrobust(&attributes, robustness));
    MUST(pthread_mutex_init(it, &attributes));
}

int main(int argc, char **argv) {
    static const struct operation operations[] = {
        {"mutex", lock_normal},       {"trylock", try_normal},       {"recursive", lock_recursive},
        {"nested", lock_again},       {"errorcheck", lock_checking}, {"robust", lock_robust},
        {"read", lock_to_read},       {"write", lock_to_write},      {"semaphore", post_and_wait},
        {"spinlock", lock_spinlock},  {"once", call_once_done},      {"signal", signal_nobody},
        {"short-life", short_life},   {"ping-pong", ping_pong},      {"barrier", meet},
    };
    make_mutex(&recursive, PTHREAD_MUTEX_RECURSIVE, PTHREAD_MUTEX_STALLED);
    make_mutex(&checking, PTHREAD_MUTEX_ERRORCHECK, PTHREAD_MUTEX_STALLED);
    make_mutex(&robust, PTHREAD_MUTEX_NORMAL, PTHREAD_MUTEX_ROBUST);
    MUST(sem_init(&semaphore, 0, 0) ? errno : pthread_spin_init(&spinlock, PTHREAD_PROCESS_PRIVATE));
    MUST(pthread_barrier_init(&barrier, NULL, argc > 2 && atoi(argv[2]) > 0 ? atoi(argv[2]) : 1));
    return time_crowd(argc, argv, operations, COUNT(operations));
}
