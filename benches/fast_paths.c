/* Runs each uncontended fast path under callgrind, which writes one file of counts for each.
 * benches/instructions builds it, and reads those files. */
#include <pthread.h>
#include <semaphore.h>
#include <stdlib.h>
#include <valgrind/callgrind.h>

/* The first pass binds the symbols and sets the thread up. Only the second is counted. */
#define COUNT(name, calls)                                     \
    for (volatile int pass = 0; pass < 2; pass++) {            \
        CALLGRIND_ZERO_STATS;                                  \
        for (volatile int turn = 0; turn < TURNS; turn++) {    \
            calls;                                             \
        }                                                      \
        if (pass) CALLGRIND_DUMP_STATS_AT(name);               \
    }

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER, other;
static pthread_mutex_t recursive = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
static pthread_mutex_t checking = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_cond_t cond = PTHREAD_COND_INITIALIZER;
static pthread_once_t once = PTHREAD_ONCE_INIT;
static pthread_spinlock_t spinlock;
static sem_t semaphore;

static void nothing(void) {}

static void *count_in_thread(void *unused) {
    COUNT("Mutex: lock, unlock", pthread_mutex_lock(&mutex); pthread_mutex_unlock(&mutex))
    COUNT("Mutex: try, unlock", pthread_mutex_trylock(&mutex); pthread_mutex_unlock(&mutex))
    COUNT("Recursive mutex: lock, unlock", pthread_mutex_lock(&recursive); pthread_mutex_unlock(&recursive))
    pthread_mutex_lock(&recursive);
    COUNT("Recursive mutex: lock again, unlock", pthread_mutex_lock(&recursive); pthread_mutex_unlock(&recursive))
    pthread_mutex_unlock(&recursive);
    COUNT("Error-checking mutex: lock, unlock", pthread_mutex_lock(&checking); pthread_mutex_unlock(&checking))
    COUNT("Mutex: init, destroy", pthread_mutex_init(&other, NULL); pthread_mutex_destroy(&other))
    COUNT("Condvar: signal nobody", pthread_cond_signal(&cond))
    COUNT("Condvar: broadcast to nobody", pthread_cond_broadcast(&cond))
    COUNT("Condvar: init, destroy", pthread_cond_destroy(&cond); pthread_cond_init(&cond, NULL))
    COUNT("Rwlock: write, unlock", pthread_rwlock_wrlock(&rwlock); pthread_rwlock_unlock(&rwlock))
    COUNT("Rwlock: read, unlock", pthread_rwlock_rdlock(&rwlock); pthread_rwlock_unlock(&rwlock))
    COUNT("Semaphore: post, wait", sem_post(&semaphore); sem_wait(&semaphore))
    COUNT("Spinlock: lock, unlock", pthread_spin_lock(&spinlock); pthread_spin_unlock(&spinlock))
    COUNT("Once: already done", pthread_once(&once, nothing))
    return unused;
}

int main(void) {
    pthread_t thread;
    if (sem_init(&semaphore, 0, 0) || pthread_spin_init(&spinlock, PTHREAD_PROCESS_PRIVATE)) abort();
    COUNT("loop", )
    COUNT("Mutex, before any thread starts: lock, unlock", pthread_mutex_lock(&mutex); pthread_mutex_unlock(&mutex))
    return pthread_create(&thread, NULL, count_in_thread, NULL) || pthread_join(thread, NULL);
}
