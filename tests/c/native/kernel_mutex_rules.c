/* flags: -include parkline_posix.h */
/* The design rules, for the shared, robust and priority mutexes and the shared condvar. */
#include "mutex_kinds.h"
#include "victims.h"

typedef pthread_mutex_t lock_t;
static int the_kind;
#define create(lock) init_with_ceiling(lock, the_kind, 10)
#define acquire pthread_mutex_lock
#define release pthread_mutex_unlock
#include "lock_rules.h"

static void a_private_kind_keeps_the_rules(int kind) {
    the_kind = kind;
    if (kind) keeps_the_rules_of_every_lock();
}

static void a_shared_kind_keeps_the_rules(int kind) {
    the_kind = kind;
    OK(create(&the_lock));
    RUN(no_update_is_lost_and_errno_is_untouched);
    RUN(an_idle_lock_may_be_moved);
    if (kind == SHARED) RUN(the_last_user_may_unmap_it_at_once);
}

static void a_forked_child_hands_over_to_its_own_threads(int kind) {
    init_mutex(&the_lock, kind);
    OK(acquire(&the_lock));
    pid_t child = fork();
    if (child == 0) {
        the_count = 0;
        pthread_t waiter = spawn_blocked(add_once, NULL);
        CHECK_EQ(the_count, 0);
        OK(release(&the_lock));
        join(waiter);
        _exit(0);
    }
    expect_clean_exit(child);
    OK(release(&the_lock));
}

static void a_forked_child_does_not_hold_a_shared_one(int kind) {
    lock_t *lock = shared_memory(sizeof *lock);
    init_mutex(lock, kind);
    OK(acquire(lock));
    pid_t child = fork();
    if (child == 0) _exit(pthread_mutex_trylock(lock) != EBUSY || release(lock) != EPERM);
    expect_clean_exit(child);
    OK(release(lock));
}

static lock_t *contested;

static void take_a_traced_turn(void) {
    submit_to_tracing();
    OK(acquire(contested));
    OK(release(contested));
}

/* Locks, and returns a waiter that has claimed the lock, and will stop for good as it wakes. The tracer
 * holds it back after its first wake-up, so that it is overtaken for certain. */
static pid_t lock_before_a_claimant(int kind) {
    contested = shared_memory(sizeof *contested);
    init_mutex(contested, kind);
    OK(acquire(contested));
    pid_t waiter = start_traced(take_a_traced_turn);
    run_until_asleep(waiter);
    usleep(1000);
    OK(release(contested));
    CHECK(WIFSTOPPED(next_status(waiter)));
    OK(acquire(contested));
    run_until_asleep(waiter);
    return waiter;
}

static void a_try_lock_takes_a_free_mutex_that_is_claimed(int kind) {
    pid_t claimant = lock_before_a_claimant(kind);
    OK(release(contested));
    OK(pthread_mutex_trylock(contested));
    OK(release(contested));
    CHECK(WIFSTOPPED(next_status(claimant)));
    kill_and_reap(claimant);
}

static long sleeps(void) {
    struct rusage usage;
    OK(getrusage(RUSAGE_THREAD, &usage));
    return usage.ru_nvcsw;
}

static void a_claimant_that_never_runs_is_waited_for_once(int kind) {
    long waits = 0;
    /* A thread that is kept off the CPU may find the claimant's time up without having slept. */
    for (int tries = 0; waits == 0; tries++) {
        CHECK(tries < 20);
        pid_t claimant = lock_before_a_claimant(kind);
        waits = -sleeps();
        for (int i = 0; i < 1000; i++) OK(release(contested)), OK(acquire(contested));
        waits += sleeps();
        CHECK(WIFSTOPPED(next_status(claimant)));
        kill_and_reap(claimant);
        OK(release(contested));
    }
    CHECK_EQ(waits, 1);
}

static pthread_cond_t *doomed;

static void *await_doom(void *unused) {
    OK(acquire(&the_lock));
    for (ADD(the_count, 1); doomed;) OK(pthread_cond_wait(doomed, &the_lock));
    OK(release(&the_lock));
    return unused;
}

static void a_shared_condvar_may_be_unmapped_after_a_broadcast(void) {
    init_mutex(&the_lock, SHARED);
    for (int round = 0; round < 100; round++) {
        init_cond(doomed = shared_memory(sizeof *doomed), PTHREAD_PROCESS_SHARED);
        the_count = 0;
        pthread_t waiters[] = {spawn(await_doom, NULL), spawn(await_doom, NULL)};
        AWAIT(LOAD(the_count) == 2);
        OK(acquire(&the_lock));
        OK(pthread_cond_broadcast(doomed));
        OK(pthread_cond_destroy(doomed));
        OK(munmap(doomed, sizeof *doomed));
        doomed = NULL;
        OK(release(&the_lock));
        join(waiters[0]), join(waiters[1]);
    }
}

int main(void) {
    RUN_KINDS(a_private_kind_keeps_the_rules, 0, TYPE | SHARED | PROTECT);
    RUN_KINDS(a_shared_kind_keeps_the_rules, SHARED, TYPE | PROTECT);
    RUN_KINDS(a_forked_child_does_not_hold_a_shared_one, SHARED | PTHREAD_MUTEX_RECURSIVE, PROTECT);
    RUN(a_shared_condvar_may_be_unmapped_after_a_broadcast);
    if (emulated()) {
        CHECK_EQ(init_with_ceiling(&the_lock, ROBUST, 1), ENOTSUP);
        return 0;
    }
    RUN_KINDS(a_forked_child_hands_over_to_its_own_threads, 0, SHARED | PROTECT);
    RUN_KINDS(a_try_lock_takes_a_free_mutex_that_is_claimed, SHARED, TYPE | INHERIT | PROTECT);
    RUN_KINDS(a_claimant_that_never_runs_is_waited_for_once, SHARED, TYPE | INHERIT | PROTECT);
}
