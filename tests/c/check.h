/* What the C tests share. The runner is their watchdog. */
#ifndef CHECK_H
#define CHECK_H

#include <errno.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#include "old_glibc.h"

#define CHECK_EQ(actual, expected) \
    check_equal((long)(actual), (long)(expected), #actual, __FILE__, __LINE__)
#define CHECK(condition) CHECK_EQ(!!(condition), 1)
#define OK(call) CHECK_EQ(call, 0)
/* For the calls that return -1 and set errno. */
#define FAILS_WITH(call, error) (CHECK_EQ(call, -1), CHECK_EQ(errno, error))
/* Runs one promise, and names it in the log. */
#define RUN(test) (fprintf(stderr, "%s\n", #test), test())

#define LOAD(variable) __atomic_load_n(&(variable), __ATOMIC_SEQ_CST)
#define STORE(variable, value) __atomic_store_n(&(variable), value, __ATOMIC_SEQ_CST)
#define ADD(variable, value) __atomic_add_fetch(&(variable), value, __ATOMIC_SEQ_CST)
#define AWAIT(condition) while (!(condition)) usleep(200)

static inline void check_equal(long actual, long expected, const char *text, const char *file,
                               int line) {
    if (actual == expected) return;
    fprintf(stderr, "%s:%d: %s is %ld, not %ld\n", file, line, text, actual, expected);
    _exit(1);
}

/* The exit status that the runner counts as a skip. */
enum { SKIPPED = 77 };

/* Ends a test that this machine cannot run. */
static inline void skip(const char *reason) {
    fprintf(stderr, "%s\n", reason);
    exit(SKIPPED);
}

/* Whether the test runs under an emulator. */
static inline int emulated(void) {
    const char *runner = getenv("RUNNER");
    return runner && *runner;
}

static inline struct timespec in_ms(clockid_t clock, long ms) {
    struct timespec time;
    clock_gettime(clock, &time);
    long nanos = time.tv_nsec + ms % 1000 * 1000000;
    time.tv_sec += ms / 1000 + nanos / 1000000000;
    time.tv_nsec = nanos % 1000000000;
    return time;
}

static inline int has_passed(clockid_t clock, struct timespec time) {
    struct timespec now = in_ms(clock, 0);
    return now.tv_sec > time.tv_sec || (now.tv_sec == time.tv_sec && now.tv_nsec >= time.tv_nsec);
}

static inline void *shared_memory(size_t size) {
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    CHECK(memory != MAP_FAILED);
    return memory;
}

/* Confines the caller, and the threads that it starts later, to its current processor. */
static inline void stay_on_one_cpu(void) {
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    OK(sched_setaffinity(0, sizeof one, &one));
}

static inline pthread_t spawn(void *(*body)(void *), void *argument) {
    pthread_t thread;
    OK(pthread_create(&thread, NULL, body, argument));
    return thread;
}

static inline void *join(pthread_t thread) {
    void *result;
    OK(pthread_join(thread, &result));
    return result;
}

static inline void expect_clean_exit(pid_t child) {
    int status;
    CHECK_EQ(waitpid(child, &status, 0), child);
    CHECK_EQ(status, 0);
}

static inline int is_asleep(pid_t id) {
    char text[512];
    snprintf(text, sizeof text, "/proc/%d/stat", id);
    FILE *file = fopen(text, "r");
    CHECK(file && fgets(text, sizeof text, file));
    fclose(file);
    return strrchr(text, ')')[2] == 'S';
}

/* Returns once a thread or process has been seen asleep several times running. */
static inline void await_asleep(pid_t id) {
    for (int seen = 0; seen < 3; usleep(300)) seen = is_asleep(id) ? seen + 1 : 0;
}

struct launch {
    void *(*body)(void *);
    void *argument;
    pid_t id;
};

static inline void *announce_and_run(void *pointer) {
    struct launch *launch = (struct launch *)pointer, copy = *launch;
    STORE(launch->id, gettid());
    return copy.body(copy.argument);
}

/* Starts a thread, and returns once it has blocked. */
static inline pthread_t spawn_blocked(void *(*body)(void *), void *argument) {
    struct launch launch = {body, argument, 0};
    pthread_t thread = spawn(announce_and_run, &launch);
    AWAIT(LOAD(launch.id));
    await_asleep(launch.id);
    return thread;
}

#endif
