/* On one processor, Low holds a mutex that High wants, and Medium, which needs no mutex, keeps Low
 * from running: High waits for Medium. With priority inheritance, Low runs at High's priority until
 * it unlocks. Real-time scheduling needs CAP_SYS_NICE or `ulimit -r 4`. */
#include "problem.h"

enum { LOW = 1, MEDIUM, HIGH, DIRECTOR };

static parkline_mutex_t mutex;
static parkline_event_t low_has_mutex;
static _Atomic bool medium_is_done, high_waited_for_medium;
static double high_waited;

static double milliseconds(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec * 1e3 + time.tv_nsec / 1e6;
}

static void compute(double span) {
    double end = milliseconds(CLOCK_THREAD_CPUTIME_ID) + span;
    while (milliseconds(CLOCK_THREAD_CPUTIME_ID) < end) continue;
}

static int set_priority(pthread_t thread, int priority) {
    return pthread_setschedparam(thread, SCHED_FIFO, &(struct sched_param){priority});
}

static void play(int role) {
    if (role == LOW) {
        EXPECT(parkline_mutex_lock(&mutex) == 0);
        parkline_event_set(&low_has_mutex);
        compute(2);
        EXPECT(parkline_mutex_unlock(&mutex) == 0);
    } else if (role == MEDIUM) {
        compute(50);
        medium_is_done = true;
    } else {
        double asked = milliseconds(CLOCK_MONOTONIC);
        EXPECT(parkline_mutex_lock(&mutex) == 0);
        high_waited = milliseconds(CLOCK_MONOTONIC) - asked;
        high_waited_for_medium = medium_is_done;
        EXPECT(parkline_mutex_unlock(&mutex) == 0);
    }
}

static bool inverts(int protocol, const char *name) {
    parkline_mutexattr_t attributes;
    parkline_mutexattr_init(&attributes);
    EXPECT(parkline_mutexattr_setprotocol(&attributes, protocol) == 0);
    EXPECT(parkline_mutex_init(&mutex, &attributes) == 0);
    medium_is_done = false;

    /* The three share this thread's processor, and run only while it waits. */
    struct task roles[HIGH + 1];
    for (int role = LOW; role <= HIGH; role++) {
        start(&roles[role], play, role);
        EXPECT(set_priority(roles[role].thread, role) == 0);
        if (role == LOW) parkline_event_wait(&low_has_mutex);
    }
    for (int role = LOW; role <= HIGH; role++) finish(&roles[role]);
    EXPECT(parkline_mutex_destroy(&mutex) == 0);
    printf("%s: High got the mutex after %.0f ms, %s Medium finished\n", name, high_waited,
           high_waited_for_medium ? "only once" : "before");
    return high_waited_for_medium;
}

int main(void) {
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    EXPECT(sched_setaffinity(0, sizeof one, &one) == 0);
    if (set_priority(pthread_self(), DIRECTOR) != 0) {
        puts("not shown: real-time scheduling needs CAP_SYS_NICE or `ulimit -r 4`");
        return 77;
    }
    EXPECT(inverts(PARKLINE_PRIO_NONE, "without inheritance"));
    EXPECT(!inverts(PARKLINE_PRIO_INHERIT, "with inheritance"));
}
