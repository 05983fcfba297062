/* Ways in which processes wait for one unit: processes TASK WAY [WAITERS [PARKLINE]]
 *
 *   pair     takes and gives it, alone
 *   recover  kills its holder, and waits for the next to have had it
 *   drain    lets a queue of waiters have it in turn
 *   jobs     gives a unit to one of many idle workers, every 0.5 ms
 *   idle     leaves the waiters alone for a second
 *
 * It prints what benches/rounds.py reads. The CPU time is that of all the processes. */
#include <parkline.h>
#include <spawn.h>
#include <sys/file.h>
#include <sys/resource.h>
#include <sys/sem.h>

#include "private_shm.h"
#include "victims.h"

enum { MOST = 10000, PAIRS = 100000, JOBS = 300 };
#define LOCK_FILE "/dev/shm/lock"

static struct {
    sem_t glibc_semaphore;
    pthread_mutex_t glibc_mutex;
    pthread_cond_t glibc_condvar;
    parkline_sem_t semaphore;
    parkline_mutex_t mutex;
    parkline_cond_t condvar;
    long units, is_held;
} *shared;
static parkline_permits_t *permits;
static int system_v, lock_file, waiters;
static pid_t children[MOST];

static void take_permit(void) {
    int result = parkline_permits_acquire(permits, &(unsigned){0});
    CHECK(result == 0 || result == EOWNERDEAD);
}
static void give_permit(void) { OK(parkline_permits_release(permits, 0)); }
static void take_system_v(void) { OK(semop(system_v, &(struct sembuf){0, -1, SEM_UNDO}, 1)); }
static void give_system_v(void) { OK(semop(system_v, &(struct sembuf){0, 1, SEM_UNDO}, 1)); }
static void take_file(void) { OK(flock(lock_file = open(LOCK_FILE, O_CREAT | O_CLOEXEC, 0600), LOCK_EX)); }
static void give_file(void) { OK(flock(lock_file, LOCK_UN)); }

/* Defines the calls for a semaphore and a condvar of one library, and `make`, which gives each a unit. */
#define SHARED_OBJECTS(own, sem, thread)                                                         \
    static void take_##own##semaphore(void) { OK(sem##_wait(&shared->own##semaphore)); }         \
    static void give_##own##semaphore(void) { OK(sem##_post(&shared->own##semaphore)); }         \
    static void take_##own##condvar(void) {                                                      \
        OK(thread##_mutex_lock(&shared->own##mutex));                                            \
        while (!shared->units) OK(thread##_cond_wait(&shared->own##condvar, &shared->own##mutex)); \
        shared->units--;                                                                         \
        OK(thread##_mutex_unlock(&shared->own##mutex));                                          \
    }                                                                                            \
    static void give_##own##condvar(void) {                                                      \
        OK(thread##_mutex_lock(&shared->own##mutex));                                            \
        shared->units++;                                                                         \
        OK(thread##_cond_signal(&shared->own##condvar));                                         \
        OK(thread##_mutex_unlock(&shared->own##mutex));                                          \
    }                                                                                            \
    static void make_##own##objects(void) {                                                      \
        thread##_mutexattr_t mutex;                                                              \
        thread##_condattr_t cond;                                                                \
        OK(thread##_mutexattr_init(&mutex) || thread##_mutexattr_setpshared(&mutex, 1));         \
        OK(thread##_condattr_init(&cond) || thread##_condattr_setpshared(&cond, 1));             \
        OK(thread##_mutex_init(&shared->own##mutex, &mutex));                                    \
        OK(thread##_cond_init(&shared->own##condvar, &cond));                                    \
        OK(sem##_init(&shared->own##semaphore, 1, shared->units = 1));                           \
    }

SHARED_OBJECTS(glibc_, sem, pthread)
SHARED_OBJECTS(, parkline_sem, parkline)

static const struct way {
    const char *name;
    void (*take)(void), (*give)(void);
    char **command; /* if that is what a waiter runs */
} *way;

static void take_a_turn(void) { way->take(), way->give(); }

static void work(void) {
    for (;;) way->take();
}

static void hold(void) {
    way->take();
    STORE(shared->is_held, 1);
    for (;;) pause();
}

static void start_waiters(void (*body)(void)) {
    /* This process holds the permit, so each job would warn of its ancestor. */
    posix_spawn_file_actions_t quiet;
    OK(posix_spawn_file_actions_init(&quiet));
    OK(posix_spawn_file_actions_addopen(&quiet, STDERR_FILENO, "/dev/null", O_WRONLY, 0));
    for (int i = 0; i < waiters; i++) {
        if (way->command) OK(posix_spawnp(&children[i], way->command[0], &quiet, NULL, way->command, environ));
        else children[i] = start(body);
    }
    for (int i = 0; i < waiters; i++) AWAIT(is_asleep(children[i]));
    usleep(100000 + getpid() % 50 * 1000);
}

static void reap_waiters(void) {
    for (int i = 0; i < waiters; i++) expect_clean_exit(children[i]);
    waiters = 0;
}

static double seconds(clockid_t clock) {
    struct timespec time = in_ms(clock, 0);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static double waiters_cpu(void) {
    struct rusage ended;
    OK(getrusage(RUSAGE_CHILDREN, &ended));
    double sum = ended.ru_utime.tv_sec + ended.ru_stime.tv_sec + (ended.ru_utime.tv_usec + ended.ru_stime.tv_usec) / 1e6;
    for (int i = 0; i < waiters; i++) {
        clockid_t clock;
        OK(clock_getcpuclockid(children[i], &clock));
        sum += seconds(clock);
    }
    return sum;
}

static double began_cpu, began_wall;

static void start_clocks(void) {
    began_cpu = waiters_cpu();
    began_cpu += seconds(CLOCK_PROCESS_CPUTIME_ID);
    began_wall = seconds(CLOCK_MONOTONIC);
}

static void stop_clocks(long operations) {
    double wall = seconds(CLOCK_MONOTONIC) - began_wall, cpu = seconds(CLOCK_PROCESS_CPUTIME_ID) - began_cpu;
    printf("%ld %.9f %.9f 0\n", operations, wall, cpu + waiters_cpu());
}

static void run(const char *task) {
    if (!strcmp(task, "pair")) {
        start_clocks();
        for (int i = 0; i < PAIRS; i++) take_a_turn();
        return stop_clocks(PAIRS);
    }
    if (!strcmp(task, "recover")) {
        pid_t holder = start(hold);
        AWAIT(LOAD(shared->is_held));
        start_waiters(take_a_turn), start_clocks();
        kill_and_reap(holder), reap_waiters();
        return stop_clocks(1);
    }
    int count = waiters, drains = !strcmp(task, "drain"), idles = !strcmp(task, "idle");
    CHECK(drains || idles || !strcmp(task, "jobs"));
    way->take();
    start_waiters(drains || idles ? take_a_turn : work);
    if (idles) sleep(1);
    start_clocks();
    if (drains) way->give(), reap_waiters();
    else if (idles) sleep(1);
    else for (int job = 0; job < JOBS; job++) way->give(), usleep(500);
    stop_clocks(drains ? count : idles ? 1 : JOBS);
    for (int i = 0; i < waiters; i++) OK(kill(children[i], SIGKILL));
    for (int i = 0; i < waiters; i++) next_status(children[i]);
}

int main(int count, char **words) {
    CHECK(count >= 3);
    waiters = count > 3 ? atoi(words[3]) : !strcmp(words[1], "recover");
    char *parkline = count > 4 ? words[4] : "parkline";
    const struct way ways[] = {
        {"permits", take_permit, give_permit, NULL},
        {"sem-run", take_permit, give_permit, (char *[]){parkline, "sem", "run", "one", "true", NULL}},
        {"flock", take_file, give_file, NULL},
        {"flock-command", take_file, give_file, (char *[]){"flock", LOCK_FILE, "true", NULL}},
        {"semop", take_system_v, give_system_v, NULL},
        {"semaphore", take_semaphore, give_semaphore, NULL},
        {"glibc-semaphore", take_glibc_semaphore, give_glibc_semaphore, NULL},
        {"condvar", take_condvar, give_condvar, NULL},
        {"glibc-condvar", take_glibc_condvar, give_glibc_condvar, NULL},
    };
    for (size_t i = 0; i < sizeof ways / sizeof *ways; i++)
        if (!strcmp(words[2], ways[i].name)) way = &ways[i];
    CHECK(way && waiters >= 0 && waiters <= MOST);

    use_private_shm("");
    OK(unshare(CLONE_NEWIPC));
    shared = shared_memory(sizeof *shared);
    make_objects(), make_glibc_objects();
    OK(parkline_permits_open(&permits, "one", O_CREAT, 0600, 1));
    CHECK((system_v = semget(IPC_PRIVATE, 1, 0600)) >= 0);
    OK(semop(system_v, &(struct sembuf){0, 1, 0}, 1));
    run(words[1]);
}
