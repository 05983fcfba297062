/* The barrier. */
#include "check.h"
#include "one_cpu_fifo.h"

enum { THREADS = 5, ROUNDS = 300 };

static pthread_barrier_t barrier;
static int arrivals, serial[ROUNDS];

static int is_serial(pthread_barrier_t *which) {
    int result = pthread_barrier_wait(which);
    CHECK(result == 0 || result == PTHREAD_BARRIER_SERIAL_THREAD);
    return result != 0;
}

static void *wait_once(void *which) { return (void *)(long)is_serial(which); }

static void *go_round(void *unused) {
    errno = EDOM;
    for (int round = 0; round < ROUNDS; round++) {
        ADD(arrivals, 1);
        ADD(serial[round], is_serial(&barrier));
        CHECK_EQ(LOAD(arrivals) / THREADS, round + 1);
    }
    CHECK_EQ(errno, EDOM);
    return unused;
}

static void a_moved_barrier_fills_each_round_and_picks_one_thread(void) {
    pthread_barrier_t original;
    pthread_t threads[THREADS];
    OK(pthread_barrier_init(&original, NULL, THREADS));
    memcpy(&barrier, &original, sizeof barrier);
    for (int i = 0; i < THREADS; i++) threads[i] = spawn(go_round, NULL);
    for (int i = 0; i < THREADS; i++) join(threads[i]);
    for (int round = 0; round < ROUNDS; round++) CHECK_EQ(serial[round], 1);
    OK(pthread_barrier_destroy(&barrier));
}

static void any_thread_may_destroy_and_unmap_it_after_its_wait(void) {
    for (int round = 0; round < 100; round++) {
        pthread_barrier_t *mapped = shared_memory(sizeof *mapped);
        pthread_t threads[3];
        OK(pthread_barrier_init(mapped, NULL, 4));
        for (int i = 0; i < 3; i++) threads[i] = (round % 4 ? spawn : spawn_blocked)(wait_once, mapped);
        is_serial(mapped);
        OK(pthread_barrier_destroy(mapped));
        OK(munmap(mapped, sizeof *mapped));
        for (int i = 0; i < 3; i++) join(threads[i]);
    }
}

static void misuse_is_reported_and_leaves_it_usable(void) {
    CHECK_EQ(pthread_barrier_init(&barrier, NULL, 0), EINVAL);
    CHECK_EQ(pthread_barrier_init(&barrier, NULL, -1u), EINVAL);
    OK(pthread_barrier_init(&barrier, NULL, 2));
    pthread_t waiter = spawn_blocked(wait_once, &barrier);
    CHECK_EQ(pthread_barrier_destroy(&barrier), EBUSY);
    CHECK(is_serial(&barrier));
    OK(join(waiter));
    OK(pthread_barrier_destroy(&barrier));
}

static void a_forked_child_does_not_wait_for_its_parents_threads_to_leave(void) {
    OK(pthread_barrier_init(&barrier, NULL, 2));
    pthread_t waiter = spawn_blocked(wait_once, &barrier);
    pid_t child = fork();
    CHECK(is_serial(&barrier));
    OK(pthread_barrier_destroy(&barrier));
    if (child == 0) _exit(0);
    join(waiter);
    expect_clean_exit(child);
}

static void processes_share_it(void) {
    pthread_barrier_t *shared = shared_memory(sizeof *shared);
    pthread_barrierattr_t attributes;
    OK(pthread_barrierattr_init(&attributes));
    CHECK_EQ(pthread_barrierattr_setpshared(&attributes, 2), EINVAL);
    OK(pthread_barrierattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED));
    OK(pthread_barrier_init(shared, &attributes, 2));
    pid_t child = fork();
    if (child == 0) _exit(is_serial(shared));
    await_asleep(child);
    CHECK(is_serial(shared));
    OK(pthread_barrier_destroy(shared));
    expect_clean_exit(child);
}

static void *wait_and_destroy(void *unused) {
    is_serial(&barrier);
    OK(pthread_barrier_destroy(&barrier));
    return unused;
}

static void a_real_time_thread_lets_the_others_arrive_and_leave(void) {
    OK(pthread_barrier_init(&barrier, NULL, 3));
    pthread_t low = spawn_at_priority(2, wait_once, &barrier);
    pthread_t high = spawn_at_priority(3, wait_and_destroy, NULL);
    CHECK(is_serial(&barrier));
    join(high);
    join(low);
}

int main(void) {
    RUN(a_moved_barrier_fills_each_round_and_picks_one_thread);
    RUN(any_thread_may_destroy_and_unmap_it_after_its_wait);
    RUN(misuse_is_reported_and_leaves_it_usable);
    RUN(a_forked_child_does_not_wait_for_its_parents_threads_to_leave);
    RUN(processes_share_it);
    RUN_IN_REAL_TIME(a_real_time_thread_lets_the_others_arrive_and_leave);
}
