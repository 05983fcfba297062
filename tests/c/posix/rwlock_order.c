/* The write side as a plain lock, and the order in which real-time waiters get their turn. */
#include "check.h"

typedef pthread_rwlock_t lock_t;
#define create(lock) pthread_rwlock_init(lock, NULL)
#define acquire pthread_rwlock_wrlock
#define release pthread_rwlock_unlock
#include "lock_rules.h"

static char order[8];

/* A capital letter writes, and a small one reads. */
static void *sign(void *name) {
    char letter = *(char *)name;
    OK((letter < 'a' ? pthread_rwlock_wrlock : pthread_rwlock_rdlock)(&the_lock));
    order[the_count++] = letter;
    OK(release(&the_lock));
    return NULL;
}

/* Each letter's thread arrives in turn, with its place in the alphabet as its priority. */
static void expect_order(char *arrivals, const char *expected) {
    pthread_t threads[8];
    the_count = 0;
    for (int i = 0; arrivals[i]; i++)
        threads[i] = spawn_at_priority(arrivals[i] % 32, sign, &arrivals[i]);
    OK(release(&the_lock));
    for (int i = 0; arrivals[i]; i++) join(threads[i]);
    fprintf(stderr, "  %s\n", order);
    OK(strcmp(order, expected));
}

/* This is glibc's order too. */
static void readers_and_then_writers_follow_a_writer_in_priority_order(void) {
    OK(acquire(&the_lock));
    expect_order("BDdEC", "dEDCB");
}

static int has_entered;

static void *enter_once(void *writes) {
    OK((writes ? pthread_rwlock_wrlock : pthread_rwlock_rdlock)(&the_lock));
    STORE(has_entered, 1);
    OK(release(&the_lock));
    return NULL;
}

/* The waiter has the lower priority, so it can only get in while this thread sleeps for its sake. */
static void a_thread_that_keeps_retaking_it_lets_the_other_side_in(void) {
    for (int writes = 0; writes < 2; writes++) {
        int (*take)(lock_t *) = writes ? pthread_rwlock_wrlock : pthread_rwlock_rdlock;
        pthread_rwlockattr_t attributes;
        OK(pthread_rwlockattr_init(&attributes));
        if (writes) OK(pthread_rwlockattr_setkind_np(&attributes, PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP));
        OK(pthread_rwlock_init(&the_lock, &attributes));
        has_entered = 0;
        OK(take(&the_lock));
        pthread_t waiter = spawn_at_priority(2, enter_once, writes ? NULL : "writes");
        OK(sched_setparam(0, &(struct sched_param){.sched_priority = 3}));
        for (int holds = 0; !LOAD(has_entered); holds++) {
            CHECK(holds < 5000);
            usleep(1000);
            OK(release(&the_lock));
            OK(take(&the_lock));
        }
        OK(release(&the_lock));
        join(waiter);
        OK(sched_setparam(0, &(struct sched_param){.sched_priority = 1}));
    }
}

static void writers_follow_a_reader_in_priority_order(void) {
    OK(pthread_rwlock_rdlock(&the_lock));
    expect_order("BDEC", "EDCB");
}

int main(void) {
    keeps_the_rules_of_every_lock();
    RUN_IN_REAL_TIME(readers_and_then_writers_follow_a_writer_in_priority_order);
    /* The profiler begins each lock with a try, which waits for nobody's turn. */
    if (!getenv("PARKLINE_PROFILE")) RUN_IN_REAL_TIME(a_thread_that_keeps_retaking_it_lets_the_other_side_in);
    RUN_IN_REAL_TIME(writers_follow_a_reader_in_priority_order);
}
