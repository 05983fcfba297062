/* A process-shared semaphore serves the survivors when a waiter is killed or stopped. */
#include "channels.h"
#include "victims.h"

static struct { parkline_sem_t sem; long served; } *shared;

static void wait_once(void) {
    struct timespec distant = in_ms(CLOCK_REALTIME, 3600000);
    OK(has_futex_waitv() ? parkline_sem_wait(&shared->sem) : parkline_sem_timedwait(&shared->sem, &distant));
}

static void wait_traced(void) { submit_to_tracing(), wait_once(); }

static void a_waiter_stopped_as_it_wakes_strands_no_unit(void) {
    break_in(&shared->sem);
    pid_t victim = start_traced(wait_traced);
    run_until_asleep(victim);
    pid_t survivor = start(wait_once);
    await_asleep(survivor);
    OK(parkline_sem_post(&shared->sem));
    /* The victim was first in the queue, and has taken its wake-up but not the unit. */
    CHECK(WIFSTOPPED(next_status(victim)));
    expect_clean_exit(survivor);
    kill_and_reap(victim);
}

/* The survivor went to sleep alone, with no timeout, and the victim gets ahead of it by priority. */
static void nor_does_one_that_came_second(void) {
    pid_t survivor = start(wait_once);
    await_asleep(survivor);
    pid_t victim = start_traced(wait_traced);
    if (sched_setscheduler(victim, SCHED_FIFO, &(struct sched_param){.sched_priority = 1}) != 0)
        fprintf(stderr, "  SCHED_FIFO is not permitted, so the victim stays behind\n");
    run_until_asleep(victim);
    /* Its first sleep is short, and it stops as that ends. */
    CHECK(WIFSTOPPED(next_status(victim)));
    run_until_asleep(victim);
    await_asleep(survivor);
    OK(parkline_sem_post(&shared->sem));
    expect_clean_exit(survivor);
    kill_and_reap(victim);
}

static void consume(void) {
    for (;;) {
        struct timespec soon = in_ms(CLOCK_REALTIME, 1);
        if (getpid() % 2) wait_once();
        else parkline_sem_timedwait(&shared->sem, &soon);
    }
}

static int value(void) {
    int value;
    OK(parkline_sem_getvalue(&shared->sem, &value));
    return value;
}

static void survive(void) {
    for (;;) wait_once(), ADD(shared->served, 1);
}

static void no_unit_is_stranded_by_random_kills_and_stops(void) {
    break_in(&shared->sem);
    pid_t survivor = start(survive);
    for (long round = setting("PARKLINE_TEST_KILLS", 300); round > 0; round--) {
        pid_t victim = start(consume);
        usleep(random() % 500);
        /* Shuffles the queue. */
        for (int posts = random() % 3; posts >= 0; posts--) {
            AWAIT(value() == 0);
            OK(parkline_sem_post(&shared->sem));
        }
        OK(kill(victim, random() % 2 ? SIGKILL : SIGSTOP));
        OK(parkline_sem_post(&shared->sem));
        AWAIT(value() == 0);
        kill_and_reap(victim);
    }
    long served = LOAD(shared->served);
    OK(parkline_sem_post(&shared->sem));
    AWAIT(LOAD(shared->served) > served);
    kill_and_reap(survivor);
}

int main(void) {
    seed_random();
    shared = shared_memory(sizeof *shared);
    OK(parkline_sem_init(&shared->sem, 1, 0));
    RUN(no_unit_is_stranded_by_random_kills_and_stops);
    OK(parkline_sem_init(&shared->sem, 1, 0));
    if (!emulated()) RUN(a_waiter_stopped_as_it_wakes_strands_no_unit);
    OK(parkline_sem_init(&shared->sem, 1, 0));
    if (!emulated()) RUN(nor_does_one_that_came_second);
}
