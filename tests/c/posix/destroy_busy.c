/* A mutex cannot be destroyed while a condvar wait will take it again. */
#include "check.h"

static pthread_mutex_t mutex;
static pthread_cond_t cond;
static int done;

static void unlock(void *unused) {
    (void)unused;
    OK(pthread_mutex_unlock(&mutex));
}

static void *await_done(void *unused) {
    OK(pthread_mutex_lock(&mutex));
    pthread_cleanup_push(unlock, NULL);
    while (!done) OK(pthread_cond_wait(&cond, &mutex));
    pthread_cleanup_pop(1);
    return unused;
}

static void expect_busy_during_waits(int type, int mutex_sharing, int cond_sharing) {
    pthread_mutexattr_t mutex_attr;
    pthread_condattr_t cond_attr;
    OK(pthread_mutexattr_init(&mutex_attr));
    OK(pthread_mutexattr_settype(&mutex_attr, type));
    OK(pthread_mutexattr_setpshared(&mutex_attr, mutex_sharing));
    OK(pthread_mutex_init(&mutex, &mutex_attr));
    OK(pthread_condattr_init(&cond_attr));
    OK(pthread_condattr_setpshared(&cond_attr, cond_sharing));
    OK(pthread_cond_init(&cond, &cond_attr));
    done = 0;
    pthread_t cancelled = spawn_blocked(await_done, NULL), signalled = spawn_blocked(await_done, NULL);
    CHECK_EQ(pthread_mutex_destroy(&mutex), EBUSY);
    OK(pthread_cancel(cancelled));
    join(cancelled);
    CHECK_EQ(pthread_mutex_destroy(&mutex), EBUSY);

    struct timespec past = {0, 0};
    OK(pthread_mutex_lock(&mutex));
    CHECK_EQ(pthread_cond_timedwait(&cond, &mutex, &past), ETIMEDOUT);
    done = 1;
    OK(pthread_cond_broadcast(&cond));
    OK(pthread_mutex_unlock(&mutex));
    AWAIT(pthread_mutex_destroy(&mutex) == 0);
    /* A waiter that came back to it now would fail, or hang. */
    memset(&mutex, 0xff, sizeof mutex);
    join(signalled);
    OK(pthread_cond_destroy(&cond));
}

static void a_mutex_of_any_type_is_busy_until_the_last_wait_is_over(void) {
    for (int type = PTHREAD_MUTEX_NORMAL; type <= PTHREAD_MUTEX_ADAPTIVE_NP; type++)
        expect_busy_during_waits(type, PTHREAD_PROCESS_PRIVATE, PTHREAD_PROCESS_PRIVATE);
}

static void so_it_is_with_process_shared_objects(void) {
    expect_busy_during_waits(PTHREAD_MUTEX_NORMAL, PTHREAD_PROCESS_PRIVATE, PTHREAD_PROCESS_SHARED);
    expect_busy_during_waits(PTHREAD_MUTEX_NORMAL, PTHREAD_PROCESS_SHARED, PTHREAD_PROCESS_PRIVATE);
    expect_busy_during_waits(PTHREAD_MUTEX_NORMAL, PTHREAD_PROCESS_SHARED, PTHREAD_PROCESS_SHARED);
}

int main(void) {
    RUN(a_mutex_of_any_type_is_busy_until_the_last_wait_is_over);
    RUN(so_it_is_with_process_shared_objects);
}
