/* The four microbenchmarks of `make bench-losses`, in plain POSIX.
 *
 * Usage: shapes NAME [MILLISECONDS]
 * One call is one run, so a profiler can wrap it. Prints the wall and the CPU seconds of one
 * operation, and the 99.9th percentile of the shape's timed waits (0 if it has none). */
#define _GNU_SOURCE
#include <pthread.h>
#include <sched.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define LINE __attribute__((aligned(128)))
enum { MAX_WAITS = 1 << 16 };

struct LINE worker {
    pthread_t thread;
    unsigned long random;
    long operations;
};

static struct LINE { atomic_int flag; } stop;
static struct LINE { pthread_mutex_t lock; long count; } guarded = {PTHREAD_MUTEX_INITIALIZER, 0};
static struct LINE { pthread_rwlock_t lock; } table = {PTHREAD_RWLOCK_INITIALIZER};
static struct LINE { pthread_barrier_t barrier; atomic_long last_round; } meeting = {.last_round = -1};
static struct LINE { int count; double seconds[MAX_WAITS]; } waits;
static struct worker *workers;

static int running(void) { return !atomic_load_explicit(&stop.flag, memory_order_relaxed); }

static double seconds(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec + time.tv_nsec * 1e-9;
}

/* One thread at a time may call it. */
static void record_wait(double since) {
    if (waits.count < MAX_WAITS) waits.seconds[waits.count++] = seconds(CLOCK_MONOTONIC) - since;
}

/* A dependent chain of multiplies: about 1 ns a step, and no memory traffic. */
static void work(long steps) {
    for (unsigned long x = 3; steps--; x *= x) __asm__ volatile("" : "+r"(x));
}

static long below(struct worker *me, long bound) {
    me->random = me->random * 6364136223846793005ul + 1442695040888963407ul;
    return (me->random >> 32) * bound >> 32;
}

static void *rwlock_write(void *argument) {
    struct worker *me = argument;
    for (; running(); me->operations++) {
        pthread_rwlock_wrlock(&table.lock);
        guarded.count++;
        pthread_rwlock_unlock(&table.lock);
    }
    return NULL;
}

/* Only one wait in 61 is timed, since the clock costs about as much as a short hold. */
static void *rare_long_hold(void *argument) {
    struct worker *me = argument;
    for (; running(); me->operations++) {
        long hold = below(me, 100) ? 50 : 30000;
        double asked = me->operations % 61 ? 0 : seconds(CLOCK_MONOTONIC);
        pthread_mutex_lock(&guarded.lock);
        if (asked) record_wait(asked);
        guarded.count++;
        work(hold);
        pthread_mutex_unlock(&guarded.lock);
        work(500);
    }
    return NULL;
}

static void *short_life(void *argument) {
    struct worker *me = argument;
    for (; running(); me->operations++) {
        pthread_mutex_t mutex;
        pthread_cond_t cond;
        pthread_mutex_init(&mutex, NULL);
        pthread_cond_init(&cond, NULL);
        pthread_mutex_lock(&mutex);
        guarded.count++;
        pthread_cond_signal(&cond);
        pthread_mutex_unlock(&mutex);
        pthread_cond_destroy(&cond);
        pthread_mutex_destroy(&mutex);
    }
    return NULL;
}

/* The first worker counts the rounds, times them, and names the last one. */
static void *uneven_barrier(void *argument) {
    struct worker *me = argument;
    for (long round = 0;; round++) {
        double began = me == workers ? seconds(CLOCK_MONOTONIC) : 0;
        work(below(me, 40000));
        if (began && !running()) meeting.last_round = round;
        pthread_barrier_wait(&meeting.barrier);
        if (began) record_wait(began), guarded.count++, me->operations++;
        if (meeting.last_round == round) return NULL;
    }
}

static int ascending(const void *left, const void *right) {
    double a = *(const double *)left, b = *(const double *)right;
    return (a > b) - (a < b);
}

static int measure(void *(*body)(void *), int threads, long milliseconds) {
    workers = aligned_alloc(128, threads * sizeof *workers);
    if (!workers || pthread_barrier_init(&meeting.barrier, NULL, threads)) abort();
    double wall = -seconds(CLOCK_MONOTONIC), cpu = -seconds(CLOCK_PROCESS_CPUTIME_ID);
    for (int i = 0; i < threads; i++) {
        workers[i] = (struct worker){.random = i + 1};
        if (pthread_create(&workers[i].thread, NULL, body, &workers[i])) abort();
    }
    nanosleep(&(struct timespec){milliseconds / 1000, milliseconds % 1000 * 1000000}, NULL);
    stop.flag = 1;
    long operations = 0;
    for (int i = 0; i < threads; i++) {
        pthread_join(workers[i].thread, NULL);
        operations += workers[i].operations;
    }
    wall += seconds(CLOCK_MONOTONIC), cpu += seconds(CLOCK_PROCESS_CPUTIME_ID);
    if (operations != guarded.count) return fputs("shapes: an update was lost\n", stderr), 1;
    if (!operations) return fputs("shapes: no thread ran in that time\n", stderr), 1;
    qsort(waits.seconds, waits.count, sizeof(double), ascending);
    printf("%g %g %g\n", wall / operations, cpu / operations, waits.seconds[waits.count * 999 / 1000]);
    return 0;
}

int main(int argc, char **argv) {
    cpu_set_t cpus;
    if (sched_getaffinity(0, sizeof cpus, &cpus)) return perror("sched_getaffinity"), 1;
    const struct { const char *name; void *(*body)(void *); int threads; } shapes[] = {
        {"rwlock-write", rwlock_write, 1},
        {"rare-long-hold", rare_long_hold, 6},
        {"short-life", short_life, 1},
        {"uneven-barrier", uneven_barrier, 3 * CPU_COUNT(&cpus)},
    };
    const int count = sizeof shapes / sizeof *shapes;
    long milliseconds = argc == 3 ? atol(argv[2]) : argc == 2 ? 1000 : 0;
    for (int i = 0; i < count && milliseconds > 0; i++)
        if (!strcmp(argv[1], shapes[i].name)) return measure(shapes[i].body, shapes[i].threads, milliseconds);
    fputs("usage: shapes NAME [MILLISECONDS], where NAME is one of:", stderr);
    for (int i = 0; i < count; i++) fprintf(stderr, " %s", shapes[i].name);
    fputc('\n', stderr);
    return 2;
}
