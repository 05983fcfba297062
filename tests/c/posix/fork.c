/* Rule 8: a child goes on without its parent's waiters; idle locks move; nothing limits their number. */
#include "workout.h"

static struct gym gym;
static int done;

static void *wait_for_mutex(void *unused) {
    OK(pthread_mutex_lock(&gym.mutex));
    OK(pthread_mutex_unlock(&gym.mutex));
    return unused;
}

static void *wait_for_signal(void *unused) {
    OK(pthread_mutex_lock(&gym.mutex));
    while (!done) OK(pthread_cond_wait(&gym.cond, &gym.mutex));
    OK(pthread_mutex_unlock(&gym.mutex));
    return unused;
}

static void release_signal_waiters(void) {
    OK(pthread_mutex_lock(&gym.mutex));
    done = 1;
    OK(pthread_cond_signal(&gym.cond));
    OK(pthread_mutex_unlock(&gym.mutex));
}

static void carry_on_in_child(void) {
    OK(pthread_mutex_unlock(&gym.recursive));
    OK(pthread_mutex_unlock(&gym.mutex));
    OK(pthread_mutex_trylock(&gym.mutex));
    OK(pthread_mutex_unlock(&gym.mutex));
    /* qemu-user cannot start threads in the child of a threaded process. */
    if (!emulated()) {
        pthread_t waiter = spawn_blocked(wait_for_signal, NULL);
        release_signal_waiters();
        join(waiter);
        pthread_t other = spawn(work_out_1000, &gym);
        work_out_1000(&gym);
        join(other);
        expect_visits(&gym, 2000);
    }
    OK(pthread_cond_destroy(&gym.cond));
    OK(pthread_mutex_destroy(&gym.mutex));
    _exit(0);
}

static void fork_among_waiters(pid_t (*fork_somehow)(void), int with_condvar) {
    pthread_t waiters[3];
    open_gym(&gym);
    done = 0;
    waiters[0] = with_condvar ? spawn_blocked(wait_for_signal, NULL) : spawn(wait_for_mutex, NULL);
    OK(pthread_mutex_lock(&gym.mutex));
    OK(pthread_mutex_lock(&gym.recursive));
    for (int i = 1; i < 3; i++) waiters[i] = spawn_blocked(wait_for_mutex, NULL);
    pid_t child = fork_somehow();
    if (child == 0) carry_on_in_child();
    expect_clean_exit(child);
    OK(pthread_mutex_unlock(&gym.mutex));
    release_signal_waiters();
    for (int i = 0; i < 3; i++) join(waiters[i]);
}

static void a_child_unlocks_and_goes_on(void) {
    fork_among_waiters(fork, 0);
    fork_among_waiters(fork, 1);
}

static void a_child_that_ran_no_fork_handlers_goes_on(void) {
    /* qemu-user ignores MADV_WIPEONFORK, which leaves only the handlers. */
    if (!emulated()) fork_among_waiters(_Fork, 1);
}

static void idle_locks_may_be_moved(void) {
    static struct gym moved;
    open_gym(&gym);
    for (int round = 0; round < 2; round++) {
        struct gym *current = round ? &moved : &gym;
        pthread_t other = spawn(work_out_1000, current);
        work_out_1000(current);
        join(other);
        if (round) break;
        memcpy(&moved, &gym, sizeof gym);
        memset(&gym, 0xff, sizeof gym);
    }
    expect_visits(&moved, 4000);
}

static void nothing_limits_the_number_of_locks_or_waiters(void) {
    enum { LOCKS = 200000, WAITERS = 600 };
    static pthread_mutex_t locks[LOCKS];
    static pthread_t waiters[WAITERS];
    for (int i = 0; i < LOCKS; i++) OK(pthread_mutex_lock(&locks[i]));
    open_gym(&gym);
    OK(pthread_mutex_lock(&gym.mutex));
    for (int i = 0; i < WAITERS; i++) waiters[i] = spawn(wait_for_mutex, NULL);
    OK(pthread_mutex_unlock(&gym.mutex));
    for (int i = 0; i < WAITERS; i++) join(waiters[i]);
    for (int i = 0; i < LOCKS; i++) OK(pthread_mutex_unlock(&locks[i]));
}

int main(void) {
    RUN(a_child_unlocks_and_goes_on);
    RUN(a_child_that_ran_no_fork_handlers_goes_on);
    RUN(idle_locks_may_be_moved);
    RUN(nothing_limits_the_number_of_locks_or_waiters);
}
