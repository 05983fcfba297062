/* Lock workloads written against plain POSIX, so that one binary measures glibc
 * and any preloaded library with the same call overhead.
 *
 * Usage: workloads NAME [MILLISECONDS]
 * Prints: operations, wall seconds, CPU seconds, 99th-percentile wait in seconds
 * (0 where the workload does not time its waits). Exits 1 on a broken invariant.
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

#define LINE __attribute__((aligned(128)))
#define UNUSED __attribute__((unused))
enum { MAX_THREADS = 512, SLOTS = 64, MAX_WAITS = 1 << 16 };

static struct LINE { atomic_int flag; } stop;
static struct LINE { pthread_mutex_t lock; long count; } guarded = {PTHREAD_MUTEX_INITIALIZER, 0};
static struct LINE { pthread_cond_t cond; } first, second;
static struct LINE { pthread_rwlock_t lock; } table = {PTHREAD_RWLOCK_INITIALIZER};
static struct LINE { sem_t sem; } empty, full, gate;
static struct LINE { volatile long value; } lines[4];
static struct LINE { long turn, queued, arrived; } state;
static double waits[MAX_WAITS];
static int wait_count, threads;

static int running(void) { return !atomic_load_explicit(&stop.flag, memory_order_relaxed); }
static void lock(void) { pthread_mutex_lock(&guarded.lock); }
static void unlock(void) { pthread_mutex_unlock(&guarded.lock); }
static void await(pthread_cond_t *cond) { pthread_cond_wait(cond, &guarded.lock); }

static void require(int holds, const char *what) {
    if (holds) return;
    fprintf(stderr, "broken: %s\n", what);
    _exit(1);
}

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec + t.tv_nsec * 1e-9;
}

/* A dependent chain of multiplies: about 1 ns a step, and no memory traffic. */
static void work(int steps) {
    unsigned long x = 3;
    while (steps--) { x *= x; __asm__ volatile("" : "+r"(x)); }
}

static void record_wait(double since) {
    if (wait_count < MAX_WAITS) waits[wait_count++] = now() - since;
}

/* Each worker returns how often it added one to guarded.count. */

static long counter(UNUSED long id) {
    long n = 0;
    for (; running(); n++) { lock(); guarded.count++; unlock(); }
    return n;
}

static long with_work(int inside, int outside) {
    long n = 0;
    for (; running(); n++) {
        lock();
        guarded.count++;
        lines[0].value++, lines[1].value++;
        work(inside);
        unlock();
        work(outside);
    }
    return n;
}

static long busy(UNUSED long id) { return with_work(100, 100); }
static long light(UNUSED long id) { return with_work(100, 2000); }
static long long_hold(UNUSED long id) { return with_work(50000, 5000); }

/* Thread 0 retakes the lock at once; thread 1 asks now and then and times it. */
static long hog(long id) {
    if (id == 0) return with_work(20000, 0);
    long n = 0;
    for (; running(); n++) {
        usleep(200);
        double asked = now();
        lock();
        record_wait(asked);
        guarded.count++;
        unlock();
    }
    return n;
}

static long cond_pingpong(long id) {
    long n = 0;
    for (; ; n++) {
        lock();
        while (state.turn != id && running()) await(&first.cond);
        if (!running()) break;
        state.turn = !id;
        guarded.count++;
        pthread_cond_signal(&first.cond);
        unlock();
    }
    unlock();
    return n;
}

/* The same beside threads that only compute: a waiter that yields loses its CPU. */
static long pingpong_loaded(long id) {
    if (id < 2) return cond_pingpong(id);
    while (running()) work(1000);
    return 0;
}

/* Even threads produce, odd ones consume. */
static long cond_queue(long id) {
    int producer = id % 2 == 0;
    pthread_cond_t *mine = producer ? &first.cond : &second.cond;
    pthread_cond_t *theirs = producer ? &second.cond : &first.cond;
    long n = 0;
    for (; ; n++) {
        lock();
        while (state.queued == (producer ? SLOTS : 0) && running()) await(mine);
        if (!running()) break;
        state.queued += producer ? 1 : -1;
        require(state.queued >= 0 && state.queued <= SLOTS, "queue bounds");
        guarded.count++;
        pthread_cond_signal(theirs);
        unlock();
        work(100);
    }
    unlock();
    return n;
}

/* A barrier made of a broadcast: the last to arrive releases the rest. */
static long cond_broadcast(UNUSED long id) {
    long n = 0;
    for (; running(); n++) {
        lock();
        guarded.count++;
        long round = state.turn;
        if (++state.arrived == threads) {
            state.arrived = 0, state.turn++;
            pthread_cond_broadcast(&first.cond);
        }
        while (state.turn == round && running()) await(&first.cond);
        unlock();
    }
    return n;
}

/* A mostly idle pool: its figure is CPU per job, which futile spinning raises. */
static long idle_pool(long id) {
    long n = 0;
    while (running()) {
        if (id == 0) usleep(500);
        lock();
        if (id == 0) {
            state.queued++;
            pthread_cond_signal(&first.cond);
        } else {
            while (!state.queued && running()) await(&first.cond);
            if (state.queued) state.queued--, guarded.count++, n++;
        }
        unlock();
    }
    return n;
}

static long sem_queue(long id) {
    int producer = id % 2 == 0;
    long n = 0;
    for (; running(); n++) {
        sem_wait(producer ? &empty.sem : &full.sem);
        sem_wait(&gate.sem);
        guarded.count++;
        sem_post(&gate.sem);
        sem_post(producer ? &full.sem : &empty.sem);
        work(100);
    }
    return n;
}

/* One write in a thousand; readers check that they never see half of it. */
static long read_mostly(UNUSED long id) {
    long n = 0;
    for (; running(); n++) {
        int writes = n % 1000 == 999;
        writes ? pthread_rwlock_wrlock(&table.lock) : pthread_rwlock_rdlock(&table.lock);
        if (writes) lines[2].value++, lines[3].value++;
        require(lines[2].value == lines[3].value, "torn read");
        work(20);
        pthread_rwlock_unlock(&table.lock);
    }
    lock(); guarded.count += n; unlock();
    return n;
}

/* Two processes pass a turn through two named semaphores. */
static long sem_processes(UNUSED long id) {
    sem_t *sems[2];
    for (int i = 0; i < 2; i++) {
        char name[48];
        snprintf(name, sizeof name, "/yardstick-%d-%d", getpid(), i);
        sems[i] = sem_open(name, O_CREAT | O_EXCL, 0600, 0);
        require(sems[i] != SEM_FAILED, "sem_open");
        sem_unlink(name);
    }
    pid_t child = fork();
    require(child >= 0, "fork");
    if (child == 0) {
        alarm(30);
        for (;;) { sem_wait(sems[0]); sem_post(sems[1]); }
    }
    long n = 0;
    for (; running(); n++) { sem_post(sems[0]); sem_wait(sems[1]); guarded.count++; }
    kill(child, SIGKILL);
    waitpid(child, NULL, 0);
    return n;
}

static const struct workload {
    const char *name;
    long (*worker)(long id);
    int threads, one_cpu;
} workloads[] = {
    {"uncontended", counter, 1, 0},
    {"counter-2", counter, 2, 0},
    {"counter-30", counter, 30, 0},
    {"counter-300", counter, 300, 0},
    {"busy-2", busy, 2, 0},
    {"busy-8", busy, 8, 0},
    {"light-2", light, 2, 0},
    {"light-8", light, 8, 0},
    {"long-hold-8", long_hold, 8, 0},
    {"hog", hog, 2, 0},
    {"cond-pingpong", cond_pingpong, 2, 0},
    {"cond-pingpong-1cpu", cond_pingpong, 2, 1},
    {"cond-pingpong-loaded", pingpong_loaded, 6, 0},
    {"cond-queue-8", cond_queue, 8, 0},
    {"cond-broadcast-16", cond_broadcast, 16, 0},
    {"idle-pool", idle_pool, 5, 0},
    {"sem-queue-8", sem_queue, 8, 0},
    {"sem-processes", sem_processes, 1, 0},
    {"read-mostly-2", read_mostly, 2, 0},
    {"read-mostly-8", read_mostly, 8, 0},
    {NULL, NULL, 0, 0},
};
static const struct workload *chosen = workloads;

static void *run_worker(void *id) { return (void *)chosen->worker((long)id); }

static void release_waiters(void) {
    lock();
    pthread_cond_broadcast(&first.cond);
    pthread_cond_broadcast(&second.cond);
    unlock();
    for (int i = 0; i < threads; i++) { sem_post(&empty.sem); sem_post(&full.sem); }
}

static double cpu_seconds(int who) {
    struct rusage u;
    getrusage(who, &u);
    return u.ru_utime.tv_sec + u.ru_stime.tv_sec + (u.ru_utime.tv_usec + u.ru_stime.tv_usec) * 1e-6;
}

static int ascending(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

int main(int argc, char **argv) {
    while (argc > 1 && chosen->name && strcmp(chosen->name, argv[1])) chosen++;
    if (argc < 2 || !chosen->name) {
        for (chosen = workloads; chosen->name; chosen++) puts(chosen->name);
        return argc < 2 ? 0 : 2;
    }
    if (chosen->one_cpu) {
        cpu_set_t one;
        CPU_ZERO(&one);
        CPU_SET(sched_getcpu(), &one);
        sched_setaffinity(0, sizeof one, &one);
    }
    threads = chosen->threads;
    sem_init(&empty.sem, 0, SLOTS), sem_init(&full.sem, 0, 0), sem_init(&gate.sem, 0, 1);

    pthread_t ids[MAX_THREADS];
    double cpu_before = cpu_seconds(RUSAGE_SELF) + cpu_seconds(RUSAGE_CHILDREN), began = now();
    lock(); /* Hold the workers back until all exist. */
    for (long i = 0; i < threads; i++)
        require(!pthread_create(&ids[i], NULL, run_worker, (void *)i), "pthread_create");
    unlock();
    usleep(1000 * (argc > 2 ? atoi(argv[2]) : 200));
    atomic_store(&stop.flag, 1);
    release_waiters();

    long total = 0;
    for (int i = 0; i < threads; i++) {
        void *n;
        pthread_join(ids[i], &n);
        total += (long)n;
    }
    double wall = now() - began;
    double cpu = cpu_seconds(RUSAGE_SELF) + cpu_seconds(RUSAGE_CHILDREN) - cpu_before;
    require(total == guarded.count, "lost update");
    qsort(waits, wait_count, sizeof *waits, ascending);
    printf("%ld %.6f %.6f %.6f\n", total, wall, cpu, waits[wait_count * 99 / 100]);
    return 0;
}
