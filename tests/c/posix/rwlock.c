/* What a reader-writer lock promises, before and after a run of reads has biased it. */
#include "check.h"

static pthread_rwlock_t lock;
static int kind, warm;

static void read_often(pthread_rwlock_t *which) {
    for (int i = 0; i < 1500; i++) {
        OK(pthread_rwlock_rdlock(which));
        OK(pthread_rwlock_unlock(which));
    }
}

static void create(pthread_rwlock_t *which, int pshared) {
    pthread_rwlockattr_t attributes;
    OK(pthread_rwlockattr_init(&attributes));
    OK(pthread_rwlockattr_setkind_np(&attributes, kind));
    OK(pthread_rwlockattr_setpshared(&attributes, pshared));
    OK(pthread_rwlock_init(which, &attributes));
    OK(pthread_rwlockattr_destroy(&attributes));
    if (warm) read_often(which);
}

static void *read_once(void *which) {
    OK(pthread_rwlock_rdlock(which));
    OK(pthread_rwlock_unlock(which));
    return NULL;
}

static void *write_once(void *which) {
    OK(pthread_rwlock_wrlock(which));
    OK(pthread_rwlock_unlock(which));
    return NULL;
}

static void *try_reading(void *which) {
    long error = pthread_rwlock_tryrdlock(which);
    if (!error) OK(pthread_rwlock_unlock(which));
    return (void *)error;
}

static void readers_pass_a_waiting_writer_unless_writers_are_preferred(void) {
    int passes = kind != PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP;
    OK(pthread_rwlock_rdlock(&lock));
    CHECK_EQ(pthread_rwlock_trywrlock(&lock), EBUSY);
    pthread_t writer = spawn_blocked(write_once, &lock);
    CHECK_EQ(join(spawn(try_reading, &lock)), passes ? 0 : EBUSY);
    if (passes) read_often(&lock);
    CHECK_EQ(pthread_tryjoin_np(writer, NULL), EBUSY);
    OK(pthread_rwlock_unlock(&lock));
    join(writer);
}

static int inside;

static void *meet_other_readers(void *unused) {
    OK(pthread_rwlock_rdlock(&lock));
    ADD(inside, 1);
    AWAIT(LOAD(inside) == 3);
    OK(pthread_rwlock_unlock(&lock));
    return unused;
}

static void waiting_readers_enter_together(void) {
    pthread_t threads[6];
    inside = 0;
    OK(pthread_rwlock_wrlock(&lock));
    for (int i = 0; i < 6; i++)
        threads[i] = spawn_blocked(i % 2 ? write_once : meet_other_readers, &lock);
    OK(pthread_rwlock_unlock(&lock));
    for (int i = 0; i < 6; i++) join(threads[i]);
}

static void *time_out(void *reads) {
    struct timespec real = in_ms(CLOCK_REALTIME, 5), steady = in_ms(CLOCK_MONOTONIC, 10);
    errno = EDOM;
    CHECK_EQ((reads ? pthread_rwlock_timedrdlock : pthread_rwlock_timedwrlock)(&lock, &real),
             ETIMEDOUT);
    CHECK(has_passed(CLOCK_REALTIME, real));
    CHECK_EQ((reads ? pthread_rwlock_clockrdlock
                    : pthread_rwlock_clockwrlock)(&lock, CLOCK_MONOTONIC, &steady),
             ETIMEDOUT);
    CHECK(has_passed(CLOCK_MONOTONIC, steady));
    CHECK_EQ(errno, EDOM);
    return NULL;
}

static void deadlines_hold_on_both_clocks(void) {
    struct timespec past = {-1, 0};
    OK(pthread_rwlock_timedrdlock(&lock, &past));
    join(spawn(time_out, NULL));
    OK(join(spawn(try_reading, &lock)));
    OK(pthread_rwlock_unlock(&lock));
    OK(pthread_rwlock_timedwrlock(&lock, &past));
    join(spawn(time_out, NULL));
    join(spawn(time_out, "reads"));
    OK(pthread_rwlock_unlock(&lock));
}

static void *unlock(void *which) { return (void *)(long)pthread_rwlock_unlock(which); }

static void misuse_is_reported_and_leaves_it_usable(void) {
    struct timespec bad = {0, -1}, later = in_ms(CLOCK_REALTIME, 60000);
    CHECK_EQ(pthread_rwlock_timedrdlock(&lock, &bad), EINVAL);
    CHECK_EQ(pthread_rwlock_timedwrlock(&lock, &bad), EINVAL);
    CHECK_EQ(pthread_rwlock_clockrdlock(&lock, CLOCK_THREAD_CPUTIME_ID, &later), EINVAL);
    CHECK_EQ(pthread_rwlock_clockwrlock(&lock, CLOCK_THREAD_CPUTIME_ID, &later), EINVAL);
    CHECK_EQ(pthread_rwlock_unlock(&lock), EINVAL);
    OK(pthread_rwlock_wrlock(&lock));
    CHECK_EQ(pthread_rwlock_wrlock(&lock), EDEADLK);
    CHECK_EQ(pthread_rwlock_rdlock(&lock), EDEADLK);
    CHECK_EQ(pthread_rwlock_timedwrlock(&lock, &later), EDEADLK);
    CHECK_EQ(pthread_rwlock_timedrdlock(&lock, &later), EDEADLK);
    CHECK_EQ(pthread_rwlock_trywrlock(&lock), EBUSY);
    CHECK_EQ(pthread_rwlock_tryrdlock(&lock), EBUSY);
    CHECK_EQ(join(spawn(unlock, &lock)), EPERM);
    OK(pthread_rwlock_unlock(&lock));
}

static void another_thread_may_release_a_read_hold(void) {
    for (int round = 0; round < 2; round++) {
        OK(pthread_rwlock_rdlock(&lock));
        pthread_t writer = spawn_blocked(write_once, &lock);
        OK(join(spawn(unlock, &lock)));
        join(writer);
        read_often(&lock);
    }
}

static void *read_and_exit(void *which) { return (void *)(long)pthread_rwlock_rdlock(which); }

static void a_hold_outlives_its_thread_but_not_a_new_initialization(void) {
    OK(join(spawn(read_and_exit, &lock)));
    CHECK_EQ(pthread_rwlock_trywrlock(&lock), EBUSY);
    create(&lock, PTHREAD_PROCESS_PRIVATE);
}

static void a_copy_of_an_idle_lock_is_a_lock_of_its_own(void) {
    pthread_rwlock_t copy;
    memcpy(&copy, &lock, sizeof lock);
    OK(pthread_rwlock_rdlock(&lock));
    write_once(&copy);
    CHECK_EQ(pthread_rwlock_trywrlock(&lock), EBUSY);
    OK(pthread_rwlock_unlock(&lock));
}

static void a_thread_may_hold_many_locks(void) {
    pthread_rwlock_t locks[40];
    for (int i = 0; i < 40; i++) create(&locks[i], PTHREAD_PROCESS_PRIVATE);
    for (int i = 0; i < 80; i++) OK(pthread_rwlock_rdlock(&locks[i % 40]));
    for (int i = 0; i < 80; i++) {
        CHECK_EQ(pthread_rwlock_trywrlock(&locks[i % 40]), EBUSY);
        OK(pthread_rwlock_unlock(&locks[i % 40]));
    }
    for (int i = 0; i < 40; i++) write_once(&locks[i]);
}

static void a_forked_child_goes_on_without_the_waiters(void) {
    for (int writes = 0; writes < 2; writes++) {
        OK((writes ? pthread_rwlock_wrlock : pthread_rwlock_rdlock)(&lock));
        pthread_t writer = spawn_blocked(write_once, &lock);
        pthread_t reader = writes ? spawn_blocked(read_once, &lock) : writer;
        pid_t child = fork();
        OK(pthread_rwlock_unlock(&lock));
        read_often(&lock);
        write_once(&lock);
        if (child == 0) _exit(0);
        join(writer);
        if (writes) join(reader);
        expect_clean_exit(child);
    }
}

static void processes_share_it(void) {
    pthread_rwlock_t *shared = shared_memory(sizeof *shared);
    create(shared, PTHREAD_PROCESS_SHARED);
    for (int writes = 0; writes < 2; writes++) {
        OK((writes ? pthread_rwlock_wrlock : pthread_rwlock_rdlock)(shared));
        pid_t child = fork();
        if (child == 0) _exit((writes ? read_once : write_once)(shared) != NULL);
        await_asleep(child);
        OK(pthread_rwlock_unlock(shared));
        expect_clean_exit(child);
    }
    OK(pthread_rwlock_destroy(shared));
}

static void *read_then_leave(void *which) {
    OK(pthread_rwlock_rdlock(which));
    ADD(inside, 1);
    for (volatile int i = rand() % 20000; i > 0; i--) continue;
    OK(pthread_rwlock_unlock(which));
    return NULL;
}

static void a_writer_may_unmap_it_as_the_readers_leave(void) {
    for (int round = 0; round < 20; round++) {
        pthread_rwlock_t *mapped = shared_memory(sizeof *mapped);
        create(mapped, PTHREAD_PROCESS_PRIVATE);
        inside = 0;
        pthread_t first = spawn(read_then_leave, mapped), second = spawn(read_then_leave, mapped);
        while (LOAD(inside) < 2) sched_yield();
        write_once(mapped);
        OK(munmap(mapped, sizeof *mapped));
        join(first);
        join(second);
    }
}

#define RUN_FRESH(test) \
    (create(&lock, PTHREAD_PROCESS_PRIVATE), RUN(test), write_once(&lock), \
     OK(pthread_rwlock_destroy(&lock)))

static void choose(int variant) {
    kind = variant / 2, warm = variant % 2;
    fprintf(stderr, "kind %d, %s\n", kind, warm ? "after many reads" : "fresh");
}

int main(void) {
    lock = (pthread_rwlock_t)PTHREAD_RWLOCK_INITIALIZER;
    RUN(readers_pass_a_waiting_writer_unless_writers_are_preferred);
    lock = (pthread_rwlock_t)PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
    kind = PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP;
    RUN(readers_pass_a_waiting_writer_unless_writers_are_preferred);

    for (int variant = 0; variant < 6; variant++) {
        choose(variant);
        RUN_FRESH(readers_pass_a_waiting_writer_unless_writers_are_preferred);
        RUN_FRESH(waiting_readers_enter_together);
        RUN_FRESH(deadlines_hold_on_both_clocks);
        RUN_FRESH(misuse_is_reported_and_leaves_it_usable);
        RUN_FRESH(another_thread_may_release_a_read_hold);
        RUN_FRESH(a_hold_outlives_its_thread_but_not_a_new_initialization);
        RUN_FRESH(a_copy_of_an_idle_lock_is_a_lock_of_its_own);
        RUN_FRESH(a_thread_may_hold_many_locks);
        RUN_FRESH(a_writer_may_unmap_it_as_the_readers_leave);
    }
    /* No lock is biased after a fork, so these come last, and begin with one that is. */
    for (int variant = 5; variant >= 0; variant--) {
        choose(variant);
        RUN_FRESH(a_forked_child_goes_on_without_the_waiters);
        RUN_FRESH(processes_share_it);
    }
}
