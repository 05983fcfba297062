/* Puts each lock through the three requirements, and prints what it saw.
 *
 *   table [MILLISECONDS [THREADS]]
 *
 * Each experiment has a process of its own, which can end while its threads are stuck.
 * The exit status is 1 if a lock failed in a way that theory rules out. */
#include <stdatomic.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include "../bench.h"
#include "locks.h"

enum { MAX_THREADS = PARKLINE_TEACHING_MAX_THREADS };

/* Threads are stuck if none gets in while each spins this long, or sleeps this long. */
static const double STUCK_SPINNING = 0.05, STUCK_ASLEEP = 20;
/* A thread that has spun this long is past the lock's doorway. */
static const double SURELY_WAITING = 0.002;

struct outcome {
    long violations, entries, overtaken;
    double elapsed, cpu;
    bool stuck;
};

static struct worker {
    _Alignas(128) atomic_long entries;
    clockid_t cpu_clock;
    double arrived; /* On `cpu_clock`. */
    atomic_int id;  /* The kernel's, set as it is about to lock. */
} workers[MAX_THREADS];

static _Alignas(128) struct {
    atomic_int inside, served;
    atomic_bool holding; /* Thread 0 keeps the rest out on purpose. */
    atomic_long violations, entries, overtaken;
} seen;

static _Alignas(128) int kind;
static int threads;
static bool one_processor;
static double duration;

static void arrive(int me) {
    pin(one_processor ? 0 : me);
    MUST(pthread_getcpuclockid(pthread_self(), &workers[me].cpu_clock));
    workers[me].arrived = seconds(workers[me].cpu_clock);
    workers[me].id = gettid();
}

static void await_arrival(int index) {
    while (!workers[index].id) usleep(100);
}

static void count_entry(int me) {
    atomic_store_explicit(&workers[me].entries, workers[me].entries + 1, memory_order_relaxed);
}

/* Mutual exclusion and throughput: enter as often as possible, and look for company. */
static void *contend(void *index) {
    int me = (long)index;
    for (arrive(me);; count_entry(me)) {
        MUST(acquire(kind, me));
        if (seen.inside++) seen.violations++;
        seen.inside--;
        MUST(release(kind, me));
    }
    return NULL;
}

static bool is_waiting(const struct worker *worker) {
    char text[512];
    snprintf(text, sizeof text, "/proc/self/task/%d/stat", worker->id);
    FILE *file = fopen(text, "r");
    MUST(file && fgets(text, sizeof text, file) ? 0 : errno);
    fclose(file);
    return strrchr(text, ')')[2] == 'S' ||
           seconds(worker->cpu_clock) - worker->arrived > SURELY_WAITING;
}

/* Bounded waiting: thread 0 holds the lock until the rest are seen waiting. Then all enter as often
 * as they can, and each waiter notes how many entries came before its first. */
static void *overtake(void *index) {
    int me = (long)index;
    if (me == 0) {
        MUST(acquire(kind, 0));
        seen.holding = true;
        arrive(0);
        /* No sleep here: a lock that bounds waiting by time would have run out of patience. */
        for (int other = 1; other < threads; other++)
            while (!workers[other].id || !is_waiting(&workers[other])) sched_yield();
        count_entry(0);
        seen.holding = false;
    } else {
        await_arrival(0);
        arrive(me);
        MUST(acquire(kind, me));
        seen.overtaken = seen.entries++; /* The last waiter's count is the greatest. */
        seen.served++;
    }
    for (;; seen.entries++) {
        count_entry(me);
        MUST(release(kind, me));
        MUST(acquire(kind, me));
    }
    return NULL;
}

static long entries(void) {
    long sum = 0;
    for (int i = 0; i < threads; i++) sum += workers[i].entries;
    return sum;
}

static bool time_is_up(double elapsed) { return elapsed >= duration; }
static bool entered_repeatedly(double elapsed) { return (void)elapsed, entries() >= 100; }
static bool all_served(double elapsed) { return (void)elapsed, seen.served == threads - 1; }

/* Returns true once somebody gets in, and false if the `active` threads are stuck. */
static bool await_entry(int active) {
    double cpu[MAX_THREADS], start = seconds(CLOCK_MONOTONIC);
    long before = entries();
    for (int i = 0; i < active; i++) cpu[i] = seconds(workers[i].cpu_clock);
    for (;;) {
        usleep(2000);
        bool spun = true;
        for (int i = 0; i < active; i++)
            spun &= seconds(workers[i].cpu_clock) - cpu[i] > STUCK_SPINNING;
        if (seen.holding || entries() != before) return true;
        if (spun || seconds(CLOCK_MONOTONIC) - start > STUCK_ASLEEP) return false;
    }
}

static struct outcome observe(void *(*body)(void *), int active, bool (*finished)(double)) {
    pthread_t thread;
    MUST(prepare(kind, threads));
    for (long i = 0; i < active; i++) MUST(pthread_create(&thread, NULL, body, (void *)i));
    for (int i = 0; i < active; i++) await_arrival(i);

    double start = seconds(CLOCK_MONOTONIC), cpu = seconds(CLOCK_PROCESS_CPUTIME_ID);
    long before = entries();
    bool stuck;
    do stuck = !await_entry(active);
    while (!stuck && !finished(seconds(CLOCK_MONOTONIC) - start));
    return (struct outcome){
        .violations = seen.violations,
        .entries = entries() - before,
        .overtaken = all_served(0) ? seen.overtaken : -1,
        .elapsed = seconds(CLOCK_MONOTONIC) - start,
        .cpu = seconds(CLOCK_PROCESS_CPUTIME_ID) - cpu,
        .stuck = stuck,
    };
}

static struct outcome experiment(void *(*body)(void *), int active, bool (*finished)(double)) {
    struct outcome *shared =
        mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    MUST(shared == MAP_FAILED ? errno : 0);
    int status;
    pid_t child = fork();
    MUST(child < 0 ? errno : 0);
    if (child == 0) {
        alarm(duration + 3 * STUCK_ASLEEP);
        *shared = observe(body, active, finished);
        _exit(0);
    }
    if (waitpid(child, &status, 0) != child || status != 0) {
        fprintf(stderr, "an experiment ended with wait status %d\n", status);
        exit(2);
    }
    struct outcome outcome = *shared;
    munmap(shared, sizeof *shared);
    return outcome;
}

static void print_row(const char *const cell[7]) {
    printf("%-23s %7s  %-15s %-19s %9s %10s %12s\n", cell[0], cell[1], cell[2], cell[3], cell[4],
           cell[5], cell[6]);
    fflush(stdout);
}

/* Prints a lock's row, and returns whether it kept its promises. */
static bool examine(const struct lock *lock, int trials) {
    kind = lock->kind;
    one_processor = false;
    struct outcome crowd = experiment(contend, threads, time_is_up);
    bool blocked = experiment(contend, 1, entered_repeatedly).stuck, deadlock = crowd.stuck;
    long overtaken = -1;
    for (int trial = 0; trial < trials; trial++) {
        one_processor = trial % 2;
        struct outcome race = experiment(overtake, threads, all_served);
        deadlock |= race.stuck;
        if (race.overtaken > overtaken) overtaken = race.overtaken;
    }

    char count[24], violations[24] = "not observed", most[24] = "-", rate[24] = "-", cpu[24] = "-";
    snprintf(count, sizeof count, "%d", threads);
    if (crowd.violations) snprintf(violations, sizeof violations, "%ld", crowd.violations);
    if (overtaken >= 0) snprintf(most, sizeof most, "%ld", overtaken);
    if (!crowd.stuck) {
        snprintf(rate, sizeof rate, "%.0f", crowd.entries / crowd.elapsed);
        snprintf(cpu, sizeof cpu, "%.0f", crowd.cpu * 1e9 / crowd.entries);
    }
    const char *progress = blocked ? "stuck when alone" : deadlock ? "deadlock" : "not observed";
    print_row((const char *[]){lock->name, count, violations, progress, most, rate, cpu});

    int kept = (crowd.violations ? 0 : EXCLUDES) | (blocked || deadlock ? 0 : PROGRESSES) |
               (overtaken < threads ? BOUNDED : 0);
    if (lock->promises & ~kept) fprintf(stderr, "%s broke a promise\n", lock->name);
    return !(lock->promises & ~kept);
}

int main(int argc, char **argv) {
    find_processors();
    int milliseconds = argument(argc, argv, 1, "milliseconds", 1, 60000, 500);
    int wanted = argument(argc, argv, 2, "threads", 2, MAX_THREADS, processors < 4 ? 2 : 4);
    int trials = 2 + milliseconds / 50;
    duration = milliseconds / 1e3;

    printf("Processors: %d. Each lock: %d ms of contention, then %d races for overtaking.\n\n",
           processors, milliseconds, trials);
    print_row((const char *[]){"", "", "exclusion", "progress", "most", "entries", "CPU ns"});
    print_row((const char *[]){"lock", "threads", "violations", "failure", "overtaken", "a second",
                               "an entry"});
    bool kept = true;
    for (int i = 0; i < COUNT(LOCKS); i++) {
        threads = LOCKS[i].two_threads ? 2 : wanted;
        kept &= examine(&LOCKS[i], trials);
    }
    puts("\n\"not observed\" is not a proof: the fault did not happen in this run.");
    return !kept;
}
