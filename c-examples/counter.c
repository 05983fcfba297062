/* Two threads each add one to a counter a million times: with no lock, then with each lock.
 *
 *     cc -Iinclude c-examples/counter.c -Ltarget/release -lparkline -pthread
 *     LD_LIBRARY_PATH=target/release ./a.out
 */
#include <parkline.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { THREADS = 2, ADDITIONS = 1000000, EXPECTED = THREADS * ADDITIONS, RACE_ATTEMPTS = 20 };

/* Volatile, so that each addition is a load and a store even without a lock. */
static volatile long counter;
static pthread_barrier_t start;

static parkline_mutex_t mutex = PARKLINE_MUTEX_INITIALIZER;
static parkline_qlock_t qlock = PARKLINE_QLOCK_INITIALIZER;
static parkline_rwlock_t rwlock = PARKLINE_RWLOCK_INITIALIZER;
static parkline_spinlock_t spinlock;
static parkline_sem_t semaphore;

static void add_unlocked(void) {
    counter = counter + 1;
}

static void add_with_mutex(void) {
    parkline_mutex_lock(&mutex);
    counter = counter + 1;
    parkline_mutex_unlock(&mutex);
}

static void add_with_qlock(void) {
    parkline_qlock_lock(&qlock);
    counter = counter + 1;
    parkline_qlock_unlock(&qlock);
}

static void add_with_semaphore(void) {
    parkline_sem_wait(&semaphore);
    counter = counter + 1;
    parkline_sem_post(&semaphore);
}

static void add_with_rwlock(void) {
    parkline_rwlock_wrlock(&rwlock);
    counter = counter + 1;
    parkline_rwlock_unlock(&rwlock);
}

static void add_with_spinlock(void) {
    parkline_spin_lock(&spinlock);
    counter = counter + 1;
    parkline_spin_unlock(&spinlock);
}

struct method {
    const char *name;
    void (*add)(void);
};

static const struct method unlocked = {"no lock", add_unlocked};
static const struct method locked[] = {
    {"mutex", add_with_mutex},   {"queue lock", add_with_qlock},  {"semaphore", add_with_semaphore},
    {"rwlock", add_with_rwlock}, {"spinlock", add_with_spinlock},
};

static void *worker(void *argument) {
    const struct method *method = argument;
    pthread_barrier_wait(&start);
    for (int i = 0; i < ADDITIONS; i++) method->add();
    return NULL;
}

static long count(struct method method) {
    pthread_t threads[THREADS];
    counter = 0;
    for (int i = 0; i < THREADS; i++) {
        int error = pthread_create(&threads[i], NULL, worker, &method);
        if (error) {
            fprintf(stderr, "pthread_create: %s\n", strerror(error));
            exit(1);
        }
    }
    for (int i = 0; i < THREADS; i++) pthread_join(threads[i], NULL);
    return counter;
}

/* Updates are lost only while the threads overlap, which the scheduler does not promise. */
static void show_the_race(void) {
    for (int attempt = 1; attempt <= RACE_ATTEMPTS; attempt++) {
        long total = count(unlocked);
        if (total != EXPECTED) {
            printf("%-10s  %7ld  lost %ld updates, on attempt %d\n", unlocked.name, total,
                   EXPECTED - total, attempt);
            return;
        }
    }
    printf("%-10s  %7d  no loss seen in %d attempts: that is luck, and the race is still there\n",
           unlocked.name, EXPECTED, RACE_ATTEMPTS);
}

int main(void) {
    int failed = 0;
    pthread_barrier_init(&start, NULL, THREADS);
    parkline_spin_init(&spinlock, 0);
    parkline_sem_init(&semaphore, 0, 1);

    printf("%d threads each add one to a counter %d times:\n", THREADS, ADDITIONS);
    show_the_race();
    for (size_t i = 0; i < sizeof locked / sizeof *locked; i++) {
        long total = count(locked[i]);
        printf("%-10s  %7ld  %s\n", locked[i].name, total, total == EXPECTED ? "right" : "WRONG");
        failed |= total != EXPECTED;
    }
    return failed;
}
