/* Rule 6: under SCHED_FIFO on one processor, spins end in sleep and waiters wake by priority. */
#include "check.h"
#include <sys/resource.h>

enum { WAITERS = 5 };
static const long priorities[WAITERS] = {12, 14, 11, 15, 13};
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t cond = PTHREAD_COND_INITIALIZER;
static sem_t sem;
static void (*wait_for_turn)(void);
static int order[WAITERS], woken, tickets;

static int set_priority(int priority) {
    struct sched_param parameter = {.sched_priority = priority};
    return sched_setscheduler(0, SCHED_FIFO, &parameter);
}

static void *waiter(void *priority) {
    OK(set_priority((long)priority));
    wait_for_turn();
    order[ADD(woken, 1) - 1] = (long)priority;
    return NULL;
}

/* Every waiter outranks this thread, so it only goes on once they really sleep. */
static void expect_priority_order(void (*wait)(void), void (*release_one)(void)) {
    pthread_t threads[WAITERS];
    wait_for_turn = wait;
    woken = 0;
    for (int i = 0; i < WAITERS; i++) threads[i] = spawn_blocked(waiter, (void *)priorities[i]);
    for (int i = 0; i < WAITERS; i++) {
        release_one();
        AWAIT(LOAD(woken) == i + 1);
        CHECK_EQ(order[i], 15 - i);
    }
    for (int i = 0; i < WAITERS; i++) join(threads[i]);
}

static void lock(void) { OK(pthread_mutex_lock(&mutex)); }
static void unlock(void) { OK(pthread_mutex_unlock(&mutex)); }
static void take_unit(void) { OK(sem_wait(&sem)); }
static void post_unit(void) { OK(sem_post(&sem)); }

static void take_ticket(void) {
    lock();
    while (!tickets) OK(pthread_cond_wait(&cond, &mutex));
    tickets--;
    unlock();
}

static void signal_ticket(void) {
    lock();
    tickets++;
    OK(pthread_cond_signal(&cond));
    unlock();
}

static void mutex_waiters_wake_by_priority(void) {
    for (int round = 0; round < 2; round++) {
        lock();
        expect_priority_order(lock, unlock);
        unlock();
    }
}

static void condvar_waiters_wake_by_priority(void) {
    expect_priority_order(take_ticket, signal_ticket);
}

static void semaphore_waiters_wake_by_priority(void) {
    for (int shared = 0; shared < 2; shared++) {
        OK(sem_init(&sem, shared, 0));
        expect_priority_order(take_unit, post_unit);
    }
}

int main(void) {
    stay_on_one_cpu();
    if (set_priority(10)) skip("no privilege for SCHED_FIFO");
    /* An endless real-time spin would starve the machine: let the kernel end it. */
    struct rlimit one_second = {1000000, 1000000};
    OK(setrlimit(RLIMIT_RTTIME, &one_second));
    RUN(mutex_waiters_wake_by_priority);
    RUN(condvar_waiters_wake_by_priority);
    RUN(semaphore_waiters_wake_by_priority);
}
