/* A user's file with one of each process-shared object, made and checked through the C API alone. */
#ifndef OBJECTS_H
#define OBJECTS_H

#include <fcntl.h>

#include "mutex_kinds.h"

enum { CAPACITY = 5, PASSED = 8, STORED = 4, UNITS = 3, CEILING = 7 };
enum { PLAIN, RECURSIVE, STURDY, INHERITING, ABANDONED, LOST, PROTECTING, MUTEXES };

struct objects {
    pthread_mutex_t mutexes[MUTEXES];
    pthread_cond_t cond;
    pthread_rwlock_t rwlock;
    pthread_barrier_t barrier;
    sem_t sem;
    parkline_buffer_t buffer;
    long slots[CAPACITY];
};

static const size_t buffer_size = sizeof(parkline_buffer_t) + CAPACITY * sizeof(long);

static inline void *map_file(const char *path, size_t size) {
    int file = open(path, O_RDWR | O_CREAT, 0644);
    OK(ftruncate(file, size));
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    CHECK(memory != MAP_FAILED);
    OK(close(file));
    return memory;
}

static inline void *meet(void *barrier) { return (void *)(long)pthread_barrier_wait(barrier); }

static inline void meet_a_thread(pthread_barrier_t *barrier) {
    pthread_t other = spawn(meet, barrier);
    long mine = (long)meet(barrier);
    CHECK_EQ(mine + (long)join(other), PTHREAD_BARRIER_SERIAL_THREAD);
}

static inline void time_out(struct objects *objects) {
    struct timespec deadline = in_ms(CLOCK_MONOTONIC, 5);
    OK(pthread_mutex_lock(&objects->mutexes[PLAIN]));
    CHECK_EQ(pthread_cond_timedwait(&objects->cond, &objects->mutexes[PLAIN], &deadline), ETIMEDOUT);
    CHECK(has_passed(CLOCK_MONOTONIC, deadline));
    OK(pthread_mutex_unlock(&objects->mutexes[PLAIN]));
}

static inline void *abandon(void *mutex) { return (void *)(long)pthread_mutex_lock(mutex); }

/* Leaves every object used: holders have died, and the buffer's items lie across its end. */
static inline void store(struct objects *objects) {
    static const int kinds[MUTEXES] = {
        [RECURSIVE] = PTHREAD_MUTEX_RECURSIVE, [STURDY] = ROBUST, [INHERITING] = ROBUST | INHERIT,
        [ABANDONED] = ROBUST, [LOST] = ROBUST, [PROTECTING] = PROTECT};
    pthread_mutex_t *mutexes = objects->mutexes;
    for (int i = 0; i < MUTEXES; i++) OK(init_with_ceiling(&mutexes[i], SHARED | kinds[i], CEILING));
    OK(join(spawn(abandon, &mutexes[ABANDONED])));
    OK(join(spawn(abandon, &mutexes[LOST])));
    CHECK_EQ(pthread_mutex_lock(&mutexes[LOST]), EOWNERDEAD);
    OK(pthread_mutex_unlock(&mutexes[LOST]));

    init_cond(&objects->cond, PTHREAD_PROCESS_SHARED);
    time_out(objects);

    pthread_rwlockattr_t rwlock_attr;
    OK(pthread_rwlockattr_init(&rwlock_attr));
    OK(pthread_rwlockattr_setpshared(&rwlock_attr, PTHREAD_PROCESS_SHARED));
    OK(pthread_rwlock_init(&objects->rwlock, &rwlock_attr));
    OK(pthread_rwlock_rdlock(&objects->rwlock));

    pthread_barrierattr_t barrier_attr;
    OK(pthread_barrierattr_init(&barrier_attr));
    OK(pthread_barrierattr_setpshared(&barrier_attr, PTHREAD_PROCESS_SHARED));
    OK(pthread_barrier_init(&objects->barrier, &barrier_attr, 2));
    for (int round = 0; round < 3; round++) meet_a_thread(&objects->barrier);

    OK(sem_init(&objects->sem, 1, UNITS));

    OK(parkline_buffer_init(&objects->buffer, buffer_size, CAPACITY, sizeof(long), PTHREAD_PROCESS_SHARED));
    for (long item = 0; item < PASSED + STORED; item++) {
        OK(parkline_buffer_put(&objects->buffer, &item));
        if (item >= STORED) OK(parkline_buffer_take(&objects->buffer, &(long){0}));
    }
}

static inline void check_mutexes(pthread_mutex_t *mutexes) {
    int ceiling;
    OK(pthread_mutex_getprioceiling(&mutexes[PROTECTING], &ceiling));
    CHECK_EQ(ceiling, CEILING);
    /* qemu-user has no robust list. */
    int usable = emulated() ? STURDY : LOST;
    for (int i = 0; i < usable; i++) {
        CHECK_EQ(recover(&mutexes[i], pthread_mutex_trylock(&mutexes[i])), i == ABANDONED);
        CHECK_EQ(pthread_mutex_trylock(&mutexes[i]), i == RECURSIVE ? 0 : EBUSY);
        if (i == RECURSIVE) OK(pthread_mutex_unlock(&mutexes[i]));
        OK(pthread_mutex_unlock(&mutexes[i]));
    }
    CHECK_EQ(pthread_mutex_lock(&mutexes[LOST]), ENOTRECOVERABLE);
}

/* Finds what `store` left, and leaves the objects free and empty. */
static inline void check(struct objects *objects) {
    check_mutexes(objects->mutexes);
    time_out(objects);
    OK(pthread_cond_signal(&objects->cond));

    CHECK_EQ(pthread_rwlock_trywrlock(&objects->rwlock), EBUSY);
    OK(pthread_rwlock_unlock(&objects->rwlock));
    OK(pthread_rwlock_trywrlock(&objects->rwlock));
    CHECK_EQ(pthread_rwlock_tryrdlock(&objects->rwlock), EBUSY);
    OK(pthread_rwlock_unlock(&objects->rwlock));

    meet_a_thread(&objects->barrier);

    for (int i = 0; i < UNITS; i++) OK(sem_trywait(&objects->sem));
    FAILS_WITH(sem_trywait(&objects->sem), EAGAIN);

    long item = PASSED + STORED;
    OK(parkline_buffer_check(&objects->buffer, buffer_size, sizeof item));
    if (emulated()) return;
    OK(parkline_buffer_tryput(&objects->buffer, &item));
    CHECK_EQ(parkline_buffer_tryput(&objects->buffer, &item), EAGAIN);
    for (long expected = PASSED; expected <= PASSED + STORED; expected++) {
        OK(parkline_buffer_trytake(&objects->buffer, &item));
        CHECK_EQ(item, expected);
    }
    CHECK_EQ(parkline_buffer_trytake(&objects->buffer, &item), EAGAIN);
}

#endif
