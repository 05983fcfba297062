/* The design rules that any lock keeps. Before including this, define `lock_t` and the functions
 * `create`, `acquire` and `release`, which take a pointer to one and return an error number. */
#include "check.h"
#include "one_cpu_fifo.h"

static lock_t the_lock;
static long the_count;

static void *add_once(void *unused) {
    OK(acquire(&the_lock));
    the_count++;
    OK(release(&the_lock));
    return unused;
}

static void *add_many(void *unused) {
    errno = EDOM;
    for (int i = 0; i < 2000; i++) {
        OK(acquire(&the_lock));
        long seen = the_count;
        if (i % 200 == 0) sched_yield();
        the_count = seen + 1;
        OK(release(&the_lock));
    }
    CHECK_EQ(errno, EDOM);
    return unused;
}

static void no_update_is_lost_and_errno_is_untouched(void) {
    pthread_t threads[8];
    the_count = 0;
    OK(acquire(&the_lock));
    for (int i = 0; i < 8; i++) threads[i] = spawn(add_many, NULL);
    OK(release(&the_lock));
    for (int i = 0; i < 8; i++) join(threads[i]);
    CHECK_EQ(the_count, 8 * 2000);
}

struct counted {
    lock_t lock;
    int users, arrived;
};

static void *drop_reference(void *pointer) {
    struct counted *object = pointer;
    ADD(object->arrived, 1);
    OK(acquire(&object->lock));
    int last = --object->users == 0;
    OK(release(&object->lock));
    if (last) OK(munmap(object, sizeof *object));
    return NULL;
}

static void the_last_user_may_unmap_it_at_once(void) {
    for (int round = 0; round < 150; round++) {
        struct counted *object = shared_memory(sizeof *object);
        OK(create(&object->lock));
        object->users = 3;
        OK(acquire(&object->lock));
        pthread_t threads[3];
        for (int i = 0; i < 3; i++) threads[i] = spawn(drop_reference, object);
        AWAIT(LOAD(object->arrived) >= round % 4);
        OK(release(&object->lock));
        for (int i = 0; i < 3; i++) join(threads[i]);
    }
}

static void a_forked_child_goes_on_without_the_waiters(void) {
    pthread_t waiters[3];
    OK(acquire(&the_lock));
    for (int i = 0; i < 3; i++) waiters[i] = spawn_blocked(add_once, NULL);
    pid_t child = fork();
    OK(release(&the_lock));
    if (child == 0) {
        add_once(NULL);
        /* qemu-user cannot start threads in the child of a threaded process. */
        if (!emulated()) no_update_is_lost_and_errno_is_untouched();
        _exit(0);
    }
    for (int i = 0; i < 3; i++) join(waiters[i]);
    expect_clean_exit(child);
}

static void an_idle_lock_may_be_moved(void) {
    lock_t moved;
    memcpy(&moved, &the_lock, sizeof moved);
    memset(&the_lock, 0xff, sizeof moved);
    OK(acquire(&moved));
    OK(release(&moved));
    memcpy(&the_lock, &moved, sizeof moved);
    no_update_is_lost_and_errno_is_untouched();
}

static void a_real_time_waiter_lets_the_holder_run(void) {
    the_count = 0;
    OK(acquire(&the_lock));
    pthread_t waiter = spawn_at_priority(2, add_once, NULL);
    CHECK_EQ(the_count, 0);
    OK(release(&the_lock));
    join(waiter);
    CHECK_EQ(the_count, 1);
}

static void keeps_the_rules_of_every_lock(void) {
    OK(create(&the_lock));
    RUN(no_update_is_lost_and_errno_is_untouched);
    RUN(the_last_user_may_unmap_it_at_once);
    RUN(a_forked_child_goes_on_without_the_waiters);
    RUN(an_idle_lock_may_be_moved);
    RUN_IN_REAL_TIME(a_real_time_waiter_lets_the_holder_run);
}
