/* A plain POSIX program, to be renamed onto parkline. An argument adds a race. */
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>

enum { THREADS = 2, ROUNDS = 1000 };

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
static pthread_once_t once = PTHREAD_ONCE_INIT;
static sem_t counted;
static int racy, rounds, count;
int unguarded;

static void initialize(void) { rounds = ROUNDS; }

static void leave(void *unused) {
    (void)unused;
    count++;
    pthread_mutex_unlock(&mutex);
}

static void *work(void *unused) {
    if (racy) unguarded++;
    pthread_once(&once, initialize);
    for (int i = 0; i < rounds; i++) {
        pthread_mutex_lock(&mutex);
        count++;
        pthread_mutex_unlock(&mutex);
    }
    pthread_mutex_lock(&mutex);
    pthread_cleanup_push(leave, NULL);
    sem_post(&counted);
    for (;;) pthread_cond_wait(&never, &mutex);
    pthread_cleanup_pop(0);
    return unused;
}

int main(int argc, char **argv) {
    pthread_t threads[THREADS];
    (void)argv;
    racy = argc > 1;
    sem_init(&counted, 0, 0);
    for (int i = 0; i < THREADS; i++) pthread_create(&threads[i], NULL, work, NULL);
    for (int i = 0; i < THREADS; i++) sem_wait(&counted);
    for (int i = 0; i < THREADS; i++) pthread_cancel(threads[i]);
    for (int i = 0; i < THREADS; i++) pthread_join(threads[i], NULL);
    printf("counted to %d\n", count);
    return count != THREADS * (ROUNDS + 1);
}
