/* A plain pthread program that knows nothing of parkline, for `parkline compare`.
 *
 * Clients hand small jobs to a pool of workers through one queue, and each waits for its answer,
 * as a server's request threads do. The jobs are short, so the time goes on locks and wake-ups.
 *
 *     parkline compare -- target/release/examples/job_queue
 */
#include <pthread.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>

enum { CLIENTS = 4, WORKERS = 4, JOBS_EACH = 4000, HASH_ROUNDS = 200 };

struct job {
    struct job *next;
    uint64_t input, output;
    bool done;
    pthread_cond_t finished;
};

/* The mutex guards the queue, `closed`, and each job's `next`, `output` and `done`. */
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t has_work = PTHREAD_COND_INITIALIZER;
static struct job *head, **tail = &head;
static bool closed;

static uint64_t hash(uint64_t value) {
    for (int i = 0; i < HASH_ROUNDS; i++) value = (value ^ value >> 29) * 0x9e3779b97f4a7c15u + 1;
    return value;
}

static void *work(void *unused) {
    pthread_mutex_lock(&mutex);
    for (;;) {
        while (!head && !closed) pthread_cond_wait(&has_work, &mutex);
        struct job *job = head;
        if (!job) break;
        head = job->next;
        if (!head) tail = &head;
        pthread_mutex_unlock(&mutex);

        uint64_t output = hash(job->input);

        pthread_mutex_lock(&mutex);
        job->output = output;
        job->done = true;
        pthread_cond_signal(&job->finished);
    }
    pthread_mutex_unlock(&mutex);
    return unused;
}

static uint64_t call(uint64_t input) {
    struct job job = {.input = input};
    pthread_cond_init(&job.finished, NULL);
    pthread_mutex_lock(&mutex);
    *tail = &job;
    tail = &job.next;
    pthread_cond_signal(&has_work);
    while (!job.done) pthread_cond_wait(&job.finished, &mutex);
    pthread_mutex_unlock(&mutex);
    pthread_cond_destroy(&job.finished);
    return job.output;
}

struct client {
    pthread_t thread;
    uint64_t first_input;
    int right_answers;
};

static void *request(void *argument) {
    struct client *client = argument;
    for (int i = 0; i < JOBS_EACH; i++) {
        uint64_t input = client->first_input + i;
        client->right_answers += call(input) == hash(input);
    }
    return NULL;
}

int main(void) {
    pthread_t workers[WORKERS];
    struct client clients[CLIENTS];
    int error = 0, right_answers = 0;

    for (int i = 0; i < WORKERS; i++) error |= pthread_create(&workers[i], NULL, work, NULL);
    for (int i = 0; i < CLIENTS; i++) {
        clients[i] = (struct client){.first_input = (uint64_t)i * JOBS_EACH};
        error |= pthread_create(&clients[i].thread, NULL, request, &clients[i]);
    }
    if (error) {
        fputs("cannot start the threads\n", stderr);
        return 1;
    }
    for (int i = 0; i < CLIENTS; i++) {
        pthread_join(clients[i].thread, NULL);
        right_answers += clients[i].right_answers;
    }

    pthread_mutex_lock(&mutex);
    closed = true;
    pthread_cond_broadcast(&has_work);
    pthread_mutex_unlock(&mutex);
    for (int i = 0; i < WORKERS; i++) pthread_join(workers[i], NULL);

    printf("%d of %d jobs gave the right answer\n", right_answers, CLIENTS * JOBS_EACH);
    return right_answers != CLIENTS * JOBS_EACH;
}
