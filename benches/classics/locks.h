/* The locks under test, behind one interface. A process tests one of them, once. */
#ifndef LOCKS_H
#define LOCKS_H

#include <parkline.h>
#include <pthread.h>

enum { MUTEX = -1, QUEUE_LOCK = -2, FIFO_SEMAPHORE = -3, GLIBC_MUTEX = -4 };

/* What theory says. It decides the exit status, and never what the table shows. */
enum { EXCLUDES = 1, PROGRESSES = 2, CORRECT = EXCLUDES | PROGRESSES, BOUNDED = 4 };

struct lock {
    const char *name;
    int kind; /* A teaching algorithm, or one of the above. */
    bool two_threads;
    int promises;
};

static const struct lock LOCKS[] = {
    {"strict alternation", PARKLINE_TEACHING_STRICT_ALTERNATION, true, EXCLUDES},
    {"flags only", PARKLINE_TEACHING_FLAGS_ONLY, true, EXCLUDES},
    {"Peterson, no fences", PARKLINE_TEACHING_PETERSON_UNFENCED, true, 0},
    {"Peterson", PARKLINE_TEACHING_PETERSON, true, CORRECT | BOUNDED},
    {"Dekker", PARKLINE_TEACHING_DEKKER, true, CORRECT},
    {"bakery", PARKLINE_TEACHING_BAKERY, false, CORRECT | BOUNDED},
    {"test-and-set", PARKLINE_TEACHING_TEST_AND_SET, false, CORRECT},
    {"swap", PARKLINE_TEACHING_SWAP, false, CORRECT},
    {"compare-and-swap", PARKLINE_TEACHING_COMPARE_AND_SWAP, false, CORRECT},
    {"bounded waiting", PARKLINE_TEACHING_BOUNDED_WAITING, false, CORRECT | BOUNDED},
    {"yielding", PARKLINE_TEACHING_YIELDING, false, CORRECT},
    {"parkline FIFO semaphore", FIFO_SEMAPHORE, false, CORRECT | BOUNDED},
    {"parkline queue lock", QUEUE_LOCK, false, CORRECT | BOUNDED},
    {"parkline mutex", MUTEX, false, CORRECT},
    {"glibc mutex", GLIBC_MUTEX, false, CORRECT},
};

static _Alignas(128) union {
    parkline_teaching_t teaching;
    parkline_mutex_t mutex;
    parkline_qlock_t queue;
    parkline_fifosem_t semaphore;
    pthread_mutex_t glibc;
} object;

static int prepare(int kind, int threads) {
    switch (kind) {
    case MUTEX: return parkline_mutex_init(&object.mutex, NULL);
    case QUEUE_LOCK: object.queue = (parkline_qlock_t)PARKLINE_QLOCK_INITIALIZER; return 0;
    case FIFO_SEMAPHORE: return parkline_fifosem_init(&object.semaphore, 1);
    case GLIBC_MUTEX: return pthread_mutex_init(&object.glibc, NULL);
    default: return parkline_teaching_init(&object.teaching, kind, threads);
    }
}

static int acquire(int kind, int index) {
    switch (kind) {
    case MUTEX: return parkline_mutex_lock(&object.mutex);
    case QUEUE_LOCK: return parkline_qlock_lock(&object.queue);
    case FIFO_SEMAPHORE: return parkline_fifosem_wait(&object.semaphore);
    case GLIBC_MUTEX: return pthread_mutex_lock(&object.glibc);
    default: return parkline_teaching_lock(&object.teaching, index);
    }
}

static int release(int kind, int index) {
    switch (kind) {
    case MUTEX: return parkline_mutex_unlock(&object.mutex);
    case QUEUE_LOCK: return parkline_qlock_unlock(&object.queue);
    case FIFO_SEMAPHORE: return parkline_fifosem_post(&object.semaphore);
    case GLIBC_MUTEX: return pthread_mutex_unlock(&object.glibc);
    default: return parkline_teaching_unlock(&object.teaching, index);
    }
}

#endif
