/* Producers and consumers share a bounded buffer: one mutex, and a condition variable for each
 * thing that a thread may wait for. */
#include <parkline.h>
#include <pthread.h>
#include <stdbool.h>
#include <stdio.h>

enum { PRODUCERS = 2, CONSUMERS = 3, ITEMS_EACH = 20000, CAPACITY = 16 };

static parkline_mutex_t mutex = PARKLINE_MUTEX_INITIALIZER;
static parkline_cond_t not_full = PARKLINE_COND_INITIALIZER;
static parkline_cond_t not_empty = PARKLINE_COND_INITIALIZER;

/* Guarded by the mutex. */
static int items[CAPACITY], first, length;
static bool closed;

static void put(int item) {
    parkline_mutex_lock(&mutex);
    /* Always wait in a loop: another thread may get to the buffer first. */
    while (length == CAPACITY) parkline_cond_wait(&not_full, &mutex);
    items[(first + length++) % CAPACITY] = item;
    parkline_cond_signal(&not_empty);
    parkline_mutex_unlock(&mutex);
}

/* Returns false once the buffer is closed and empty. */
static bool take(int *item) {
    parkline_mutex_lock(&mutex);
    while (length == 0 && !closed) parkline_cond_wait(&not_empty, &mutex);
    bool found = length > 0;
    if (found) {
        *item = items[first];
        first = (first + 1) % CAPACITY;
        length--;
        parkline_cond_signal(&not_full);
    }
    parkline_mutex_unlock(&mutex);
    return found;
}

static void close_buffer(void) {
    parkline_mutex_lock(&mutex);
    closed = true;
    parkline_cond_broadcast(&not_empty);
    parkline_mutex_unlock(&mutex);
}

static void *produce(void *unused) {
    for (int item = 1; item <= ITEMS_EACH; item++) put(item);
    return unused;
}

static void *consume(void *sum) {
    for (int item; take(&item);) *(long *)sum += item;
    return NULL;
}

int main(void) {
    pthread_t producers[PRODUCERS], consumers[CONSUMERS];
    long sums[CONSUMERS] = {0}, total = 0;
    int error = 0;

    for (int i = 0; i < CONSUMERS; i++) {
        error |= pthread_create(&consumers[i], NULL, consume, &sums[i]);
    }
    for (int i = 0; i < PRODUCERS; i++) error |= pthread_create(&producers[i], NULL, produce, NULL);
    if (error) {
        fputs("cannot start the threads\n", stderr);
        return 1;
    }
    for (int i = 0; i < PRODUCERS; i++) pthread_join(producers[i], NULL);
    close_buffer();
    for (int i = 0; i < CONSUMERS; i++) {
        pthread_join(consumers[i], NULL);
        total += sums[i];
    }

    long expected = (long)PRODUCERS * ITEMS_EACH * (ITEMS_EACH + 1) / 2;
    printf("produced items worth %ld, and consumed %ld\n", expected, total);
    return total != expected;
}
