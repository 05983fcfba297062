/* Rule 9: condvar and semaphore waits are cancellation points, and mutex waits are not. */
#include "check.h"
#include <sys/resource.h>

static pthread_mutex_t mutex = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
static pthread_cond_t cond = PTHREAD_COND_INITIALIZER;
static sem_t sem;
static int jobs, cleanups;

/* The unlock fails unless the cancelled thread holds the mutex again. */
static void unlock_and_count(void *unused) {
    (void)unused;
    cleanups++;
    OK(pthread_mutex_unlock(&mutex));
}

static void *take_job(void *timed) {
    struct timespec later = in_ms(CLOCK_REALTIME, 1000000);
    OK(pthread_mutex_lock(&mutex));
    pthread_cleanup_push(unlock_and_count, NULL);
    while (!jobs)
        OK(timed ? pthread_cond_timedwait(&cond, &mutex, &later) : pthread_cond_wait(&cond, &mutex));
    jobs--;
    pthread_cleanup_pop(0);
    OK(pthread_mutex_unlock(&mutex));
    return NULL;
}

static void give_job(void) {
    OK(pthread_mutex_lock(&mutex));
    jobs++;
    OK(pthread_cond_signal(&cond));
    OK(pthread_mutex_unlock(&mutex));
}

static void *take_unit(void *timed) {
    struct timespec later = in_ms(CLOCK_REALTIME, 1000000);
    OK(timed ? sem_timedwait(&sem, &later) : sem_wait(&sem));
    return NULL;
}

static void give_unit(void) { OK(sem_post(&sem)); }

static void cancel(pthread_t thread) {
    OK(pthread_cancel(thread));
    CHECK(join(thread) == PTHREAD_CANCELED);
}

static void waits_are_cancelled_at_any_moment(void) {
    cleanups = 0;
    for (long round = 0; round < 200; round++) {
        pthread_t (*start)(void *(*)(void *), void *) = round < 10 ? spawn_blocked : spawn;
        cancel(start(take_job, (void *)(round % 2)));
        cancel(start(take_unit, (void *)(round % 2)));
    }
    CHECK_EQ(cleanups, 200);
}

static void race_cancel_with_wake_up(void *(*take)(void *), void (*give)(void)) {
    for (int round = 0; round < 30; round++) {
        pthread_t doomed = spawn_blocked(take, NULL), survivor = spawn_blocked(take, NULL);
        if (round % 2) give();
        OK(pthread_cancel(doomed));
        if (round % 2 == 0) give();
        int value;
        join(doomed);
        /* If the doomed thread finished its job, the survivor needs another. */
        OK(pthread_mutex_lock(&mutex));
        OK(sem_getvalue(&sem, &value));
        int left = jobs + value;
        OK(pthread_mutex_unlock(&mutex));
        if (!left) give();
        join(survivor);
        jobs = 0;
        while (sem_trywait(&sem) == 0) {}
    }
}

static void a_cancelled_waiter_passes_its_wake_up_on(void) {
    race_cancel_with_wake_up(take_job, give_job);
    race_cancel_with_wake_up(take_unit, give_unit);
}

static void *wait_with_request_pending(void *unused) {
    OK(pthread_cancel(pthread_self()));
    return take_unit(unused);
}

static void a_pending_request_is_acted_on_without_blocking(void) {
    give_unit();
    CHECK(join(spawn(wait_with_request_pending, NULL)) == PTHREAD_CANCELED);
    OK(sem_trywait(&sem));
}

static void *pass_through_mutex(void *unused) {
    OK(pthread_mutex_lock(&mutex));
    OK(pthread_mutex_unlock(&mutex));
    return unused;
}

static void a_mutex_wait_is_not_cancelled(void) {
    OK(pthread_mutex_lock(&mutex));
    pthread_t waiter = spawn_blocked(pass_through_mutex, NULL);
    OK(pthread_cancel(waiter));
    usleep(5000);
    OK(pthread_mutex_unlock(&mutex));
    OK(join(waiter));
}

static void take_unit_and_count_sleeps(void *sleeps) {
    struct rusage usage;
    OK(sem_wait(&sem));
    getrusage(RUSAGE_THREAD, &usage);
    *(long *)sleeps = usage.ru_nvcsw;
}

static void *exit_through_a_wait(void *sleeps) {
    pthread_cleanup_push(take_unit_and_count_sleeps, sleeps);
    pthread_exit(NULL);
    pthread_cleanup_pop(0);
    return NULL;
}

static void an_exiting_thread_does_not_wait_to_be_cancelled(void) {
    long sleeps = 0;
    OK(sem_init(&sem, 0, 0));
    pthread_t thread = spawn_blocked(exit_through_a_wait, &sleeps);
    OK(pthread_cancel(thread));
    give_unit();
    join(thread);
    CHECK(emulated() || sleeps < 100);
}

int main(void) {
    OK(sem_init(&sem, 0, 0));
    RUN(waits_are_cancelled_at_any_moment);
    RUN(a_cancelled_waiter_passes_its_wake_up_on);
    RUN(a_pending_request_is_acted_on_without_blocking);
    RUN(a_mutex_wait_is_not_cancelled);
    RUN(an_exiting_thread_does_not_wait_to_be_cancelled);

    /* On one processor, the request arrives at other instructions. */
    stay_on_one_cpu();
    RUN(waits_are_cancelled_at_any_moment);
    RUN(a_cancelled_waiter_passes_its_wake_up_on);
    OK(pthread_cond_destroy(&cond));
}
