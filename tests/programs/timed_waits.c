/* Under libfaketime, a wait for 200 ms neither ends at once nor takes a day. */
#include "check.h"

/* libfaketime leaves the kernel's own count alone. */
static double uptime(void) {
    double seconds;
    FILE *file = fopen("/proc/uptime", "r");
    CHECK(file && fscanf(file, "%lf", &seconds) == 1);
    fclose(file);
    return seconds;
}

static void on_a_condvar(struct timespec until) {
    static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    static pthread_cond_t cond = PTHREAD_COND_INITIALIZER;
    int result;
    OK(pthread_mutex_lock(&mutex));
    while (!(result = pthread_cond_timedwait(&cond, &mutex, &until))) {}
    CHECK_EQ(result, ETIMEDOUT);
}

static void on_a_semaphore(struct timespec until) {
    sem_t sem;
    OK(sem_init(&sem, 0, 0));
    FAILS_WITH(sem_timedwait(&sem, &until), ETIMEDOUT);
}

int main(void) {
    void (*waits[])(struct timespec) = {on_a_condvar, on_a_semaphore};
    for (int i = 0; i < 2; i++) {
        double start = uptime();
        waits[i](in_ms(CLOCK_REALTIME, 200));
        CHECK(uptime() - start > 0.15);
    }
}
