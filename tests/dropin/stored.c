/* Uses private objects that stay in a file, and initializes them only if it creates that file:
 * stored FILE TIMEOUTS LAST. The arguments vary what a run leaves: the number of waits that time out,
 * and whether it ends with a "read" or a "write" of the rwlock, or with "destroy". With "try"
 * it only tries the rwlock. */
#include "check.h"
#include <fcntl.h>

enum { THREADS = 3, ROUNDS = 40, READS = 50 };

static struct store {
    pthread_mutex_t mutex, recursive;
    pthread_cond_t cond, monotonic;
    pthread_rwlock_t rwlock;
    pthread_barrier_t barrier;
    sem_t sem;
    long turn, writes, serial_threads;
} *store;

static void initialize(void) {
    pthread_condattr_t attr;
    OK(pthread_condattr_init(&attr));
    OK(pthread_condattr_setclock(&attr, CLOCK_MONOTONIC));
    OK(pthread_cond_init(&store->monotonic, &attr));
    OK(pthread_barrier_init(&store->barrier, NULL, THREADS));
    OK(sem_init(&store->sem, 0, 1));
    store->recursive = (pthread_mutex_t)PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
}

/* Enough reads to bias the lock. */
static void read_often(void) {
    for (int i = 0; i < READS; i++) {
        OK(pthread_rwlock_rdlock(&store->rwlock));
        CHECK_EQ(pthread_rwlock_trywrlock(&store->rwlock), EBUSY);
        OK(pthread_rwlock_unlock(&store->rwlock));
    }
    for (int i = 0; i < READS; i++) {
        OK(pthread_rwlock_rdlock(&store->rwlock));
        OK(pthread_rwlock_unlock(&store->rwlock));
    }
}

static void write_once(void) {
    OK(pthread_rwlock_wrlock(&store->rwlock));
    store->writes++;
    OK(pthread_rwlock_unlock(&store->rwlock));
}

static void *work(void *number) {
    for (int round = 0; round < ROUNDS; round++) {
        if (pthread_barrier_wait(&store->barrier) != 0) ADD(store->serial_threads, 1);
        if ((long)number == 0) write_once();
        read_often();
        OK(pthread_mutex_lock(&store->mutex));
        while (store->turn % THREADS != (long)number) OK(pthread_cond_wait(&store->cond, &store->mutex));
        store->turn++;
        OK(pthread_cond_broadcast(&store->cond));
        OK(pthread_mutex_unlock(&store->mutex));
        OK(sem_wait(&store->sem));
        OK(sem_post(&store->sem));
    }
    return NULL;
}

/* A condvar that had lost its clock would return at once, or in decades. */
static void time_out(pthread_cond_t *cond, clockid_t clock) {
    struct timespec soon = in_ms(clock, 2);
    OK(pthread_cond_signal(cond));
    OK(pthread_mutex_lock(&store->recursive));
    while (pthread_cond_timedwait(cond, &store->recursive, &soon) != ETIMEDOUT) {}
    OK(pthread_mutex_unlock(&store->recursive));
    CHECK(has_passed(clock, soon));
}

int main(int count, char **arguments) {
    CHECK_EQ(count, 4);
    int is_new = access(arguments[1], F_OK) != 0, file = open(arguments[1], O_RDWR | O_CREAT, 0600);
    OK(ftruncate(file, sizeof *store));
    store = mmap(NULL, sizeof *store, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    CHECK(store != MAP_FAILED);
    if (is_new) initialize();
    if (strcmp(arguments[3], "try") == 0) {
        OK(pthread_rwlock_trywrlock(&store->rwlock));
        return pthread_rwlock_unlock(&store->rwlock);
    }

    pthread_t threads[THREADS];
    store->turn = store->writes = store->serial_threads = 0;
    for (long i = 0; i < THREADS; i++) threads[i] = spawn(work, (void *)i);
    for (long i = 0; i < THREADS; i++) join(threads[i]);
    CHECK_EQ(store->turn, THREADS * ROUNDS);
    CHECK_EQ(store->writes, ROUNDS);
    CHECK_EQ(store->serial_threads, ROUNDS);

    for (int i = atoi(arguments[2]); i > 0; i--) {
        time_out(&store->cond, CLOCK_REALTIME);
        time_out(&store->monotonic, CLOCK_MONOTONIC);
    }
    if (strcmp(arguments[3], "read") == 0) read_often();
    if (strcmp(arguments[3], "write") == 0) write_once();
    if (strcmp(arguments[3], "destroy") == 0) {
        OK(pthread_cond_destroy(&store->cond));
        OK(pthread_cond_destroy(&store->monotonic));
        OK(pthread_barrier_destroy(&store->barrier));
        OK(pthread_mutex_destroy(&store->mutex));
    }
}
