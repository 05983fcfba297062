/* What the profiled programs share. Each runs the scenario that its argument names. */
#define _GNU_SOURCE
#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define APART __attribute__((noipa))
#define REQUIRE(condition) \
    ((condition) ? (void)0 : (fprintf(stderr, "line %d: %s\n", __LINE__, #condition), _exit(99)))
#define SCENARIO(name) \
    if (argc > 1 && strcmp(argv[1], #name) == 0) return name(), 0

typedef struct {
    pthread_t handle;
    void (*body)(long);
    long argument;
    atomic_int tid;
} thread;

static inline void *enter(void *raw) {
    thread *self = raw;
    self->tid = gettid();
    self->body(self->argument);
    return NULL;
}

static inline thread *start(void (*body)(long), long argument) {
    thread *it = calloc(1, sizeof *it);
    it->body = body;
    it->argument = argument;
    REQUIRE(pthread_create(&it->handle, NULL, enter, it) == 0);
    return it;
}

static inline void join(thread *it) {
    REQUIRE(pthread_join(it->handle, NULL) == 0);
    free(it);
}

static inline void await_sleep(int tid) {
    char path[64], line[512];
    snprintf(path, sizeof path, "/proc/%d/task/%d/stat", tid, tid);
    for (;; usleep(200)) {
        FILE *file = fopen(path, "r");
        REQUIRE(file && fgets(line, sizeof line, file));
        fclose(file);
        if (strrchr(line, ')')[2] == 'S') return;
    }
}

/* Starts a thread, and returns once it is asleep. */
static inline thread *start_blocked(void (*body)(long), long argument) {
    thread *it = start(body, argument);
    while (!it->tid) usleep(200);
    await_sleep(it->tid);
    return it;
}

static inline struct timespec in_ms(long ms) {
    struct timespec time;
    clock_gettime(CLOCK_REALTIME, &time);
    long nanos = time.tv_nsec + ms * 1000000;
    return (struct timespec){time.tv_sec + nanos / 1000000000, nanos % 1000000000};
}
