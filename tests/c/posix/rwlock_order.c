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

static void waiters_follow_a_writer_in_priority_order(void) {
    OK(acquire(&the_lock));
    expect_order("BDdEC", "EDdCB");
}

static void writers_follow_a_biased_reader_in_priority_order(void) {
    for (int i = 0; i < 1500; i++) {
        OK(pthread_rwlock_rdlock(&the_lock));
        OK(release(&the_lock));
    }
    OK(pthread_rwlock_rdlock(&the_lock));
    expect_order("BDEC", "EDCB");
}

int main(void) {
    keeps_the_rules_of_every_lock();
    RUN_IN_REAL_TIME(waiters_follow_a_writer_in_priority_order);
    RUN_IN_REAL_TIME(writers_follow_a_biased_reader_in_priority_order);
}
