/* One point of the sweep, in plain POSIX.
 *
 * Usage: point THREADS LOCKS INSIDE OUTSIDE WRITES MILLISECONDS
 * THREADS 0 never starts a thread. INSIDE and OUTSIDE are steps of work, about 1 ns each. WRITES is
 * the share of write locks on rwlocks in parts per thousand, or -1 for mutexes.
 * Prints: operations a second, CPU seconds an operation. */
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

struct __attribute__((aligned(64))) cell {
    union { pthread_mutex_t mutex; pthread_rwlock_t rwlock; };
    long count;
};

struct __attribute__((aligned(128))) worker {
    pthread_t thread;
    volatile long operations;
    long writes;
};

static struct cell *cells;
static struct worker *workers;
static long threads, locks, inside, outside, writes;
static struct __attribute__((aligned(128))) { volatile sig_atomic_t flag; } stop;
static int gate[2];

static void work(long steps) {
    unsigned long x = 3;
    while (steps--) { x *= x; __asm__ volatile("" : "+r"(x)); }
}

static void *run(void *argument) {
    struct worker *me = argument;
    unsigned long random = me - workers + 1;
    char nothing;
    if (read(gate[0], &nothing, 1)) abort();
    while (!stop.flag) {
        random = random * 6364136223846793005ul + 1442695040888963407ul;
        struct cell *cell = &cells[(random >> 32) * locks >> 32];
        int writing = writes < 0 || (long)((random >> 12 & 0xfffff) * 1000 >> 20) < writes;
        if (writes < 0) pthread_mutex_lock(&cell->mutex);
        else if (writing) pthread_rwlock_wrlock(&cell->rwlock);
        else pthread_rwlock_rdlock(&cell->rwlock);
        if (writing) cell->count++, me->writes++;
        work(inside);
        writes < 0 ? pthread_mutex_unlock(&cell->mutex) : pthread_rwlock_unlock(&cell->rwlock);
        me->operations++;
        work(outside);
    }
    return NULL;
}

static double seconds(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    return time.tv_sec + time.tv_nsec * 1e-9;
}

struct reading { double wall, cpu, operations; };

static struct reading take_reading(void) {
    struct reading now = {seconds(CLOCK_MONOTONIC), seconds(CLOCK_PROCESS_CPUTIME_ID), 0};
    for (long i = 0; i < threads || i == 0; i++) now.operations += workers[i].operations;
    return now;
}

static void on_alarm(int signal) { stop.flag = signal; }

int main(int argc, char **argv) {
    if (argc != 7) return fputs("usage: see the top of point.c\n", stderr), 2;
    threads = atol(argv[1]), locks = atol(argv[2]), inside = atol(argv[3]);
    outside = atol(argv[4]), writes = atol(argv[5]);
    long micros = 1000 * atol(argv[6]);
    cells = aligned_alloc(128, 2 * locks * sizeof *cells);
    workers = aligned_alloc(128, (threads + 1) * sizeof *workers);
    if (!cells || !workers || pipe(gate)) abort();
    for (long i = 0; i < locks; i++) cells[i] = (struct cell){.rwlock = PTHREAD_RWLOCK_INITIALIZER};
    for (long i = 0; i <= threads; i++) workers[i] = (struct worker){0};

    pthread_attr_t small;
    pthread_attr_init(&small);
    pthread_attr_setstacksize(&small, 128 << 10);
    for (long i = 0; i < threads; i++)
        if (pthread_create(&workers[i].thread, &small, run, &workers[i])) abort();
    close(gate[1]);

    /* Starting the threads is not part of the figure. */
    if (threads) usleep(10000 + 20 * threads);
    struct reading first = take_reading();
    if (threads) {
        usleep(micros);
    } else {
        signal(SIGALRM, on_alarm);
        struct itimerval once = {{0, 0}, {micros / 1000000, micros % 1000000}};
        setitimer(ITIMER_REAL, &once, NULL);
        run(workers);
    }
    struct reading last = take_reading();
    stop.flag = 1;

    long unaccounted = 0;
    for (long i = 0; i < threads; i++) pthread_join(workers[i].thread, NULL);
    for (long i = 0; i <= threads; i++) unaccounted += workers[i].writes;
    for (long i = 0; i < locks; i++) unaccounted -= cells[i].count;
    if (unaccounted) return fputs("lost update\n", stderr), 1;
    double operations = last.operations - first.operations + 1;
    printf("%g %g\n", operations / (last.wall - first.wall), (last.cpu - first.cpu) / operations);
}
