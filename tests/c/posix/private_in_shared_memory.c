/* POSIX leaves it undefined to use a private object from two processes. On glibc a waiter is never
 * woken, but a program that only tries works, and so it does here. */
#include "mutex_kinds.h"

enum { ROUNDS = 300 };

static struct {
    pthread_mutex_t mutex;
    pthread_rwlock_t rwlock;
    sem_t sem;
    long updates, holds;
} *shared;

/* Has another process try each object. */
static void expect_of_a_peer(int error) {
    pid_t child = fork();
    if (child != 0) return expect_clean_exit(child);
    CHECK_EQ(pthread_mutex_trylock(&shared->mutex), error);
    CHECK_EQ(pthread_rwlock_trywrlock(&shared->rwlock), error);
    CHECK_EQ(sem_trywait(&shared->sem), error ? -1 : 0);
    _exit(0);
}

static void take_all(void) {
    OK(pthread_mutex_trylock(&shared->mutex));
    OK(pthread_rwlock_tryrdlock(&shared->rwlock));
    OK(sem_trywait(&shared->sem));
}

static void release_all(void) {
    OK(pthread_mutex_unlock(&shared->mutex));
    OK(pthread_rwlock_unlock(&shared->rwlock));
    OK(sem_post(&shared->sem));
}

/* The holder is a child, so that the peer inherits nothing from it. */
static void a_hold_shows_in_another_process_after_many_uses(void) {
    shared = shared_memory(sizeof *shared);
    OK(sem_init(&shared->sem, 0, 1));
    pid_t holder = fork();
    if (holder == 0) {
        for (int i = 0; i < ROUNDS; i++) take_all(), release_all();
        take_all();
        raise(SIGSTOP);
        release_all();
        _exit(0);
    }
    CHECK_EQ(waitpid(holder, NULL, WUNTRACED), holder);
    expect_of_a_peer(EBUSY);
    OK(kill(holder, SIGCONT));
    expect_clean_exit(holder);
    expect_of_a_peer(0);
}

static void read_often_and_hold(void) {
    for (int i = 0; i < 3000; i++) OK(pthread_rwlock_rdlock(&shared->rwlock) || pthread_rwlock_unlock(&shared->rwlock));
    OK(pthread_rwlock_rdlock(&shared->rwlock));
}

static void *do_nothing(void *unused) { return unused; }

/* Each process reads as a threaded one does, and the parent has done so before the fork too. */
static void a_writer_sees_the_readers_of_a_forked_process(void) {
    shared = shared_memory(sizeof *shared);
    join(spawn(do_nothing, NULL));
    read_often_and_hold();
    OK(pthread_rwlock_unlock(&shared->rwlock));
    pid_t child = fork();
    for (int step = 0; step < 4; step++) {
        AWAIT(LOAD(shared->holds) >= 2 * step);
        if ((child == 0) == step % 2) {
            read_often_and_hold();
            ADD(shared->holds, 1);
            AWAIT(LOAD(shared->holds) >= 2 * step + 2);
            OK(pthread_rwlock_unlock(&shared->rwlock));
        } else {
            AWAIT(LOAD(shared->holds) == 2 * step + 1);
            CHECK_EQ(pthread_rwlock_trywrlock(&shared->rwlock), EBUSY);
            ADD(shared->holds, 1);
        }
    }
    if (child == 0) _exit(0);
    expect_clean_exit(child);
    OK(pthread_rwlock_trywrlock(&shared->rwlock));
}

static void update_while_trying(void) {
    long holds = 0;
    for (struct timespec end = in_ms(CLOCK_MONOTONIC, 100); !has_passed(CLOCK_MONOTONIC, end);) {
        for (int i = 0; i < 1000; i++) {
            if (pthread_mutex_trylock(&shared->mutex)) continue;
            shared->updates++, holds++;
            OK(pthread_mutex_unlock(&shared->mutex));
        }
    }
    ADD(shared->holds, holds);
}

/* Neither process has a second thread, which is when a lock may do without an atomic instruction. */
static void tries_of_every_type_of_mutex_lose_no_update(void) {
    for (int type = 0; type <= TYPE; type++) {
        shared = shared_memory(sizeof *shared);
        init_mutex(&shared->mutex, type);
        pid_t child = fork();
        update_while_trying();
        if (child == 0) _exit(0);
        expect_clean_exit(child);
        CHECK_EQ(shared->updates, shared->holds);
    }
}

/* One test needs a process that has never had a thread, and another one that has never forked. */
int main(int count, char **arguments) {
    if (count == 1) {
        RUN(a_hold_shows_in_another_process_after_many_uses);
        RUN(tries_of_every_type_of_mutex_lose_no_update);
        if (!emulated()) OK(execl("/proc/self/exe", arguments[0], "afresh", NULL));
    }
    RUN(a_writer_sees_the_readers_of_a_forked_process);
}
