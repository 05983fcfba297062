/* POSIX leaves it undefined to use a private object from two processes. On glibc a waiter is never
 * woken, but a program that only tries works, and so it does here. */
#include "check.h"

enum { ROUNDS = 300 };

static struct {
    pthread_mutex_t mutex;
    pthread_rwlock_t rwlock;
    sem_t sem;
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

int main(void) { RUN(a_hold_shows_in_another_process_after_many_uses); }
