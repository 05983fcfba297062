/* Programs and debuggers read, and even write, the private fields of glibc's mutexes and condvars.
 * Every check here holds on glibc too. */
#include <sys/syscall.h>

#include "check.h"

static pthread_mutex_t mutex;
static pthread_cond_t cond;
static int done;

static void make(int type) {
    pthread_mutexattr_t attr;
    OK(pthread_mutexattr_init(&attr));
    OK(pthread_mutexattr_settype(&attr, type));
    OK(pthread_mutex_init(&mutex, &attr));
    CHECK_EQ(mutex.__data.__kind & 3, type);
    done = 0;
}

static void expect_fields(int held, int count, pid_t owner, int users) {
    CHECK_EQ(mutex.__data.__lock > 0, held);
    CHECK_EQ(mutex.__data.__count, count);
    CHECK_EQ(mutex.__data.__owner, owner);
    CHECK_EQ(mutex.__data.__nusers, users);
}

static int lock_in_time(pthread_mutex_t *which) {
    struct timespec later = in_ms(CLOCK_REALTIME, 100000);
    return pthread_mutex_timedlock(which, &later);
}

static void *await_done(void *count) {
    OK(pthread_mutex_lock(&mutex));
    expect_fields(1, (long)count, gettid(), 1);
    while (!done) OK(pthread_cond_wait(&cond, &mutex));
    expect_fields(1, (long)count, gettid(), 1);
    OK(pthread_mutex_unlock(&mutex));
    return NULL;
}

static void finish(pthread_t waiter) {
    done = 1;
    OK(pthread_cond_signal(&cond));
    OK(pthread_mutex_unlock(&mutex));
    join(waiter);
    expect_fields(0, 0, 0, 0);
}

static void every_way_of_locking_shows_the_holder(void) {
    int (*ways[])(pthread_mutex_t *) = {pthread_mutex_lock, pthread_mutex_trylock, lock_in_time};
    for (int type = PTHREAD_MUTEX_NORMAL; type <= PTHREAD_MUTEX_ADAPTIVE_NP; type++) {
        long count = type == PTHREAD_MUTEX_RECURSIVE;
        for (int way = 0; way < 3; way++) {
            make(type);
            OK(ways[way](&mutex));
            if (count) {
                OK(ways[way](&mutex));
                expect_fields(1, 2, gettid(), 1);
                OK(pthread_mutex_unlock(&mutex));
            }
            pthread_t waiter = spawn_blocked(await_done, (void *)count);
            expect_fields(1, count, gettid(), 1);
            finish(waiter);
        }
    }
}

static void a_condvar_wait_stays_a_user(void) {
    make(PTHREAD_MUTEX_NORMAL);
    pthread_t waiter = spawn_blocked(await_done, NULL);
    expect_fields(0, 0, 0, 1);
    OK(pthread_mutex_lock(&mutex));
    expect_fields(1, 0, gettid(), 2);
    finish(waiter);
}

/* As the browsers' sandboxes do: the stale owner leads them to the id in the control block. */
static void after_a_raw_clone_the_owner_is_the_cached_id(void) {
    pid_t parent = gettid(), child = syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0);
    if (child != 0) return expect_clean_exit(child);
    make(PTHREAD_MUTEX_RECURSIVE);
    OK(pthread_mutex_lock(&mutex));
    CHECK_EQ(mutex.__data.__owner, parent);
    OK(pthread_mutex_unlock(&mutex));
    pid_t *cached = (pid_t *)pthread_self();
    while (*cached != parent) cached++;
    *cached = gettid();
    OK(pthread_mutex_lock(&mutex));
    CHECK_EQ(mutex.__data.__owner, gettid());
    _exit(0);
}

static void *lock_and_exit(void *unused) {
    OK(pthread_mutex_lock(&mutex));
    return unused;
}

static void a_program_may_repair_a_mutex_by_writing_its_fields(void) {
    make(PTHREAD_MUTEX_ERRORCHECK);
    join(spawn(lock_and_exit, NULL));
    mutex.__data.__owner = gettid();
    OK(pthread_mutex_unlock(&mutex));

    join(spawn(lock_and_exit, NULL));
    mutex.__data.__lock = mutex.__data.__owner = mutex.__data.__count = mutex.__data.__nusers = 0;
    OK(pthread_mutex_trylock(&mutex));
    expect_fields(1, 0, gettid(), 1);
}

static void a_condvar_shows_its_clock_and_can_be_told_to_forget_its_waiters(void) {
    pthread_condattr_t attr;
    OK(pthread_condattr_init(&attr));
    OK(pthread_condattr_setclock(&attr, CLOCK_MONOTONIC));
    OK(pthread_cond_init(&cond, &attr));
    CHECK_EQ(cond.__data.__wrefs, 2);
    make(PTHREAD_MUTEX_NORMAL);
    spawn_blocked(await_done, NULL);
    cond.__data.__wrefs = 0;
    OK(pthread_cond_destroy(&cond));
}

int main(void) {
    RUN(after_a_raw_clone_the_owner_is_the_cached_id);
    RUN(every_way_of_locking_shows_the_holder);
    RUN(a_condvar_wait_stays_a_user);
    RUN(a_program_may_repair_a_mutex_by_writing_its_fields);
    RUN(a_condvar_shows_its_clock_and_can_be_told_to_forget_its_waiters);
}
