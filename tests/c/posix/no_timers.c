/* Rule 14: a sleeper has no timeout, so no wake-up can depend on one, and nothing is left in the lock. */
#include "check.h"

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;

static void *lock(void *unused) { return OK(pthread_mutex_lock(&mutex) || pthread_mutex_unlock(&mutex)), unused; }
static void *read_lock(void *unused) { return OK(pthread_rwlock_rdlock(&rwlock) || pthread_rwlock_unlock(&rwlock)), unused; }
static void *write_lock(void *unused) { return OK(pthread_rwlock_wrlock(&rwlock) || pthread_rwlock_unlock(&rwlock)), unused; }

/* Starts a waiter, and checks the fourth argument of the call that it sleeps in. */
static pthread_t spawn_untimed(void *(*body)(void *)) {
    struct launch launch = {body, NULL, 0};
    pthread_t thread = spawn(announce_and_run, &launch);
    AWAIT(LOAD(launch.id));
    await_asleep(launch.id);
    char path[64];
    unsigned long timeout;
    snprintf(path, sizeof path, "/proc/self/task/%d/syscall", launch.id);
    FILE *file = fopen(path, "r");
    CHECK(file && fscanf(file, "%*d %*x %*x %*x %lx", &timeout) == 1);
    CHECK_EQ(timeout, 0);
    fclose(file);
    return thread;
}

static void a_mutex_waiter_has_no_timeout_and_leaves_a_forked_child_nothing(void) {
    const pthread_mutex_t fresh = PTHREAD_MUTEX_INITIALIZER;
    OK(pthread_mutex_lock(&mutex));
    pthread_t waiter = spawn_untimed(lock);
    pid_t child = fork();
    OK(pthread_mutex_unlock(&mutex));
    /* parkline uses 28 bytes, and the profiler may mark a later word. */
    if (child == 0) _exit(memcmp(&mutex, &fresh, 28) != 0);
    join(waiter);
    expect_clean_exit(child);
}

static void no_rwlock_waiter_has_a_timeout(void) {
    OK(pthread_rwlock_wrlock(&rwlock));
    pthread_t reader = spawn_untimed(read_lock), writer = spawn_untimed(write_lock);
    OK(pthread_rwlock_unlock(&rwlock));
    join(reader), join(writer);

    for (int i = 0; i < 2000; i++) read_lock(NULL);
    OK(pthread_rwlock_rdlock(&rwlock));
    writer = spawn_untimed(write_lock);
    OK(pthread_rwlock_unlock(&rwlock));
    join(writer);
}

int main(void) {
    if (emulated()) skip("qemu-user shows its own system calls");
    RUN(no_rwlock_waiter_has_a_timeout);
    RUN(a_mutex_waiter_has_no_timeout_and_leaves_a_forked_child_nothing);
}
