/* Every POSIX object under contention, for a race checker to judge. An argument adds a race. */
#include "workout.h"

enum { THREADS = 3, ROUNDS = 260 };

static struct gym gym;
static pthread_barrier_t barrier;
static int racy;
long unguarded, by_round[THREADS];

static void *work(void *index) {
    if (racy) unguarded++;
    work_out(&gym, ROUNDS);
    by_round[(long)index] = 1;
    pthread_barrier_wait(&barrier);
    CHECK(by_round[((long)index + 1) % THREADS]);
    /* Enough reads in a row to bias the lock. */
    for (int i = 0; i < ROUNDS; i++) {
        OK(pthread_rwlock_rdlock(&gym.rwlock));
        CHECK_EQ(gym.by_rwlock, THREADS * ROUNDS);
        OK(pthread_rwlock_unlock(&gym.rwlock));
    }
    return NULL;
}

#ifdef PARKLINE_H
static void *post(void *semaphore) { return OK(sem_post(semaphore)), NULL; }

/* The waiter may use the bytes for something else as soon as its wait has ended. */
static void reuse_at_once(void) {
    static union { sem_t sem; volatile char bytes[sizeof(sem_t)]; } memory;
    OK(sem_init(&memory.sem, 0, 0));
    pthread_t poster = spawn(post, &memory.sem);
    OK(sem_wait(&memory.sem));
    OK(sem_destroy(&memory.sem));
    for (size_t i = 0; i < sizeof memory; i++) memory.bytes[i] = 0;
    join(poster);
}
#else
/* Helgrind takes that for a race on glibc's semaphore. */
static void reuse_at_once(void) {}
#endif

int main(int argc, char **argv) {
    pthread_t threads[THREADS];
    racy = argc > 1 && argv[1];
    open_gym(&gym);
    /* The checkers do not follow glibc's pthread_once. */
    OK(pthread_once(&gym.once, do_nothing));
    OK(pthread_barrier_init(&barrier, NULL, THREADS));
    for (long i = 0; i < THREADS; i++) threads[i] = spawn(work, (void *)i);
    for (int i = 0; i < THREADS; i++) join(threads[i]);
    expect_visits(&gym, THREADS * ROUNDS);
    reuse_at_once();
}
