/* What sleeping processes cost, beside glibc: the CPU time for each job handed to one of 64 and of 640
 * idle workers, and that of 2,000 workers with no job. Exits 1 above 1.5 times glibc's, or 2% of a core. */
#include "channels.h"
#include "victims.h"

enum { JOBS = 1000, RUNS = 3, MOST = 2000, REST = 18, GLIBC_SEMAPHORE = CHANNELS, GLIBC_CONDVAR };

static struct { sem_t sem; pthread_mutex_t mutex; pthread_cond_t cond; } *glibc;
static pid_t workers[MOST];
static int way;

static void open_glibc(void) {
    pthread_mutexattr_t mutex_attr;
    pthread_condattr_t cond_attr;
    glibc = shared_memory(sizeof *glibc);
    OK(sem_init(&glibc->sem, 1, 0));
    OK(pthread_mutexattr_init(&mutex_attr) || pthread_mutexattr_setpshared(&mutex_attr, 1));
    OK(pthread_condattr_init(&cond_attr) || pthread_condattr_setpshared(&cond_attr, 1));
    OK(pthread_mutex_init(&glibc->mutex, &mutex_attr) || pthread_cond_init(&glibc->cond, &cond_attr));
}

static void give(void) {
    if (way < CHANNELS) return give_job();
    if (way == GLIBC_SEMAPHORE) return OK(sem_post(&glibc->sem));
    OK(pthread_mutex_lock(&glibc->mutex));
    board->jobs++;
    OK(pthread_cond_signal(&glibc->cond));
    OK(pthread_mutex_unlock(&glibc->mutex));
}

static void work(void) {
    while (way < CHANNELS) take_job();
    while (way == GLIBC_SEMAPHORE) OK(sem_wait(&glibc->sem)), ADD(board->done, 1);
    for (;; ADD(board->done, 1)) {
        OK(pthread_mutex_lock(&glibc->mutex));
        while (!board->jobs) OK(pthread_cond_wait(&glibc->cond, &glibc->mutex));
        board->jobs--;
        OK(pthread_mutex_unlock(&glibc->mutex));
    }
}

static double cpu_seconds(pid_t process) {
    clockid_t clock;
    OK(clock_getcpuclockid(process, &clock));
    struct timespec time = in_ms(clock, 0);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static double workers_cpu(int count) {
    double sum = 0;
    for (int i = 0; i < count; i++) sum += cpu_seconds(workers[i]);
    return sum;
}

/* How often the workers have gone to sleep, and how many page faults they have had. */
struct counts { double sleeps, faults; };

static struct counts workers_counts(int count) {
    struct counts sum = {0, 0};
    for (int i = 0; i < count; i++) {
        char path[64], line[256];
        long number;
        snprintf(path, sizeof path, "/proc/%d/status", workers[i]);
        FILE *file = fopen(path, "r");
        CHECK(file);
        while (fgets(line, sizeof line, file))
            if (sscanf(line, "voluntary_ctxt_switches: %ld", &number) == 1) sum.sleeps += number;
        snprintf(path, sizeof path, "/proc/%d/stat", workers[i]);
        CHECK(freopen(path, "r", file) && fscanf(file, "%*d (%*[^)]) %*c %*d %*d %*d %*d %*d %*u %ld", &number) == 1);
        sum.faults += number;
        fclose(file);
    }
    return sum;
}

/* Those of the last measurement of each way. */
static struct counts counts[GLIBC_CONDVAR + 1];

static void hand_out_jobs(void) {
    for (int job = 0; job < JOBS; job++) give(), usleep(500);
    AWAIT(LOAD(board->done) == JOBS);
}

static void rest(void) { sleep(REST); }

/* The CPU seconds that this process and `count` workers use during `activity`. */
static double measure(int which, int count, void (*activity)(void)) {
    way = which;
    open_channel(which % CHANNELS), open_glibc();
    for (int i = 0; i < count; i++) workers[i] = start(work);
    for (int i = 0; i < count; i++) AWAIT(is_asleep(workers[i]));
    struct counts before = workers_counts(count);
    double theirs = workers_cpu(count), ours = cpu_seconds(0);
    activity();
    ours = cpu_seconds(0) - ours;
    theirs = workers_cpu(count) - theirs;
    struct counts after = workers_counts(count);
    counts[which] = (struct counts){after.sleeps - before.sleeps, after.faults - before.faults};
    for (int i = 0; i < count; i++) OK(kill(workers[i], SIGKILL));
    for (int i = 0; i < count; i++) next_status(workers[i]);
    return ours + theirs;
}

static int ascending(const void *a, const void *b) {
    return (*(const double *)a > *(const double *)b) - (*(const double *)a < *(const double *)b);
}

static int compare_jobs(int count) {
    double costs[GLIBC_CONDVAR + 1][RUNS];
    int missed = 0;
    for (int run = 0; run < RUNS; run++)
        for (int which = 0; which <= GLIBC_CONDVAR; which++)
            costs[which][run] = measure(which, count, hand_out_jobs) / JOBS * 1e6;
    for (int which = 0; which <= GLIBC_CONDVAR; which++) qsort(costs[which], RUNS, sizeof(double), ascending);
    for (int which = 0; which < CHANNELS; which++) {
        int peer = which == SEMAPHORE ? GLIBC_SEMAPHORE : GLIBC_CONDVAR;
        double ours = costs[which][RUNS / 2], theirs = costs[peer][RUNS / 2];
        printf("%-9s %4d workers: %5.1f us of CPU a job, glibc %5.1f, ratio %.2f; ", channel_names[which], count,
               ours, theirs, ours / theirs);
        printf("%.2f wake-ups (%.2f), %.2f faults (%.2f)\n", counts[which].sleeps / JOBS,
               counts[peer].sleeps / JOBS, counts[which].faults / JOBS, counts[peer].faults / JOBS);
        missed |= ours > 1.5 * theirs;
    }
    return missed;
}

int main(void) {
    setvbuf(stdout, NULL, _IOLBF, 0);
    int missed = compare_jobs(64);
    missed |= compare_jobs(640);
    for (int which = 0; which < CHANNELS; which++) {
        double percent = measure(which, MOST, rest) / REST * 100;
        printf("%-9s %4d idle workers: %.2f%% of a core, %.0f wake-ups a second\n", channel_names[which], MOST,
               percent, counts[which].sleeps / REST);
        missed |= percent > 2;
    }
    return missed;
}
