/* Programs read who writes under an rwlock, and whether a mutex is destroyed. This holds on glibc too. */
#include "check.h"

static pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;

static int write_in_time(pthread_rwlock_t *which) {
    struct timespec later = in_ms(CLOCK_REALTIME, 100000);
    return pthread_rwlock_timedwrlock(which, &later);
}

static void *write_in_turn(void *unused) {
    CHECK_EQ(pthread_rwlock_trywrlock(&lock), EBUSY);
    OK(pthread_rwlock_wrlock(&lock));
    CHECK_EQ(lock.__data.__cur_writer, gettid());
    OK(pthread_rwlock_unlock(&lock));
    return unused;
}

static void an_rwlock_shows_its_writer(void) {
    int (*ways[])(pthread_rwlock_t *) = {pthread_rwlock_wrlock, pthread_rwlock_trywrlock, write_in_time};
    for (int way = 0; way < 3; way++) {
        OK(ways[way](&lock));
        pthread_t next = spawn_blocked(write_in_turn, NULL);
        CHECK_EQ(lock.__data.__cur_writer, gettid());
        OK(pthread_rwlock_unlock(&lock));
        join(next);
        for (int i = 0; i < 100; i++) {
            OK(pthread_rwlock_rdlock(&lock));
            CHECK_EQ(lock.__data.__cur_writer, 0);
            OK(pthread_rwlock_unlock(&lock));
        }
    }
}

static void a_destroyed_mutex_is_refused_until_it_is_initialized(void) {
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    pthread_cond_t cond = PTHREAD_COND_INITIALIZER;
    OK(pthread_mutex_destroy(&mutex));
    CHECK_EQ(mutex.__data.__kind, -1);
    CHECK_EQ(pthread_mutex_lock(&mutex), EINVAL);
    CHECK_EQ(pthread_mutex_trylock(&mutex), EINVAL);
    CHECK_EQ(pthread_mutex_unlock(&mutex), EINVAL);
    CHECK_EQ(pthread_cond_wait(&cond, &mutex), EINVAL);
    OK(pthread_mutex_destroy(&mutex));
    OK(pthread_mutex_init(&mutex, NULL));
    OK(pthread_mutex_lock(&mutex));
}

int main(void) {
    RUN(an_rwlock_shows_its_writer);
    RUN(a_destroyed_mutex_is_refused_until_it_is_initialized);
}
