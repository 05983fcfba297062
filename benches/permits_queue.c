/* A long queue for one permit, beside flock and System V: what it costs while it waits, and how
 * fast it drains. Usage: bench-permits-queue PARKLINE. Exits 1 if a target is missed. */
#include <parkline.h>
#include <spawn.h>
#include <sys/file.h>
#include <sys/resource.h>
#include <sys/sem.h>

#include "private_shm.h"
#include "victims.h"

enum { SHORT = 200, LONG = 2000, HOLDERS = PARKLINE_PERMITS_MAX, IDLE_SECONDS = 2, ROUNDS = 2 };
#define LOCK_FILE "/dev/shm/lock"

static char *parkline;
static parkline_permits_t *permits;
static int system_v, lock_file, missed;
static pid_t children[LONG];

static double seconds(clockid_t clock) {
    struct timespec time;
    OK(clock_gettime(clock, &time));
    return time.tv_sec + time.tv_nsec / 1e9;
}

static unsigned take_permit(void) {
    unsigned index;
    int result = parkline_permits_acquire(permits, &index);
    CHECK(result == 0 || result == EOWNERDEAD);
    return index;
}

static void permit_turn(void) { OK(parkline_permits_release(permits, take_permit())); }
static void hold_permit(int hold) { hold ? (void)take_permit() : OK(parkline_permits_release(permits, 0)); }
static void hold_system_v(int hold) { OK(semop(system_v, &(struct sembuf){0, hold ? -1 : 1, SEM_UNDO}, 1)); }
static void system_v_turn(void) { hold_system_v(1), hold_system_v(0); }
static void hold_file(int hold) { OK(flock(lock_file, hold ? LOCK_EX : LOCK_UN)); }
static void file_turn(void) { lock_file = open(LOCK_FILE, O_RDONLY), hold_file(1), hold_file(0); }

static pid_t start_program(char **words) {
    pid_t child;
    /* This process holds the permit, so each job is warned of its ancestor. */
    posix_spawn_file_actions_t quiet;
    OK(posix_spawn_file_actions_init(&quiet));
    OK(posix_spawn_file_actions_addopen(&quiet, STDERR_FILENO, "/dev/null", O_WRONLY, 0));
    OK(posix_spawnp(&child, words[0], &quiet, NULL, words, environ));
    OK(posix_spawn_file_actions_destroy(&quiet));
    return child;
}

static pid_t start_sem_run(void) { return start_program((char *[]){parkline, "sem", "run", "one", "true", NULL}); }
static pid_t start_flock(void) { return start_program((char *[]){"flock", LOCK_FILE, "true", NULL}); }
static pid_t start_permit_turn(void) { return start(permit_turn); }
static pid_t start_system_v_turn(void) { return start(system_v_turn); }
static pid_t start_file_turn(void) { return start(file_turn); }

static double cpu_seconds(const pid_t *processes, int count) {
    double sum = 0;
    for (int i = 0; i < count; i++) {
        clockid_t clock;
        OK(clock_getcpuclockid(processes[i], &clock));
        sum += seconds(clock);
    }
    return sum;
}

/* In per cent of a core. */
static double idle_cost(const pid_t *processes, int count) {
    double started = seconds(CLOCK_MONOTONIC), before = cpu_seconds(processes, count);
    sleep(IDLE_SECONDS);
    double used = cpu_seconds(processes, count) - before;
    return 100 * used / (seconds(CLOCK_MONOTONIC) - started);
}

static long private_kilobytes(pid_t process) {
    char text[2048] = {0};
    snprintf(text, sizeof text, "/proc/%d/smaps_rollup", process);
    int file = open(text, O_RDONLY);
    CHECK(read(file, text, sizeof text - 1) > 0);
    OK(close(file));
    return atol(strstr(text, "Private_Dirty:") + strlen("Private_Dirty:"));
}

static double children_cpu_seconds(void) {
    struct rusage usage;
    OK(getrusage(RUSAGE_CHILDREN, &usage));
    return usage.ru_utime.tv_sec + usage.ru_stime.tv_sec + (usage.ru_utime.tv_usec + usage.ru_stime.tv_usec) / 1e6;
}

struct contender {
    const char *label;
    void (*hold)(int);
    pid_t (*start)(void);
};

/* All but the first are for one waiter. The times are those of the best round. */
struct cost { double idle, kilobytes, drain, drain_cpu; };

static struct cost measure(struct contender contender, int count) {
    struct cost cost = {0, 0, 1e9, 1e9};
    for (int round = 0; round < ROUNDS; round++) {
        contender.hold(1);
        for (int i = 0; i < count; i++) children[i] = contender.start();
        for (int i = 0; i < count; i++) AWAIT(is_asleep(children[i]));
        usleep(round ? 100000 : 1000000);
        if (round == 0) {
            cost.idle = idle_cost(children, count);
            cost.kilobytes = private_kilobytes(children[count - 1]);
        }
        double cpu = children_cpu_seconds() + cpu_seconds(children, count), started = seconds(CLOCK_MONOTONIC);
        contender.hold(0);
        for (int i = 0; i < count; i++) expect_clean_exit(children[i]);
        double drain = (seconds(CLOCK_MONOTONIC) - started) / count;
        cpu = (children_cpu_seconds() - cpu) / count;
        if (drain < cost.drain) cost.drain = drain;
        if (cpu < cost.drain_cpu) cost.drain_cpu = cpu;
    }
    printf("%-20s %7d %8.2f%% %7.0f kB %7.0f us %7.0f us\n", contender.label, count, cost.idle,
           cost.kilobytes, cost.drain * 1e6, cost.drain_cpu * 1e6);
    fflush(stdout);
    return cost;
}

static void judge(const char *target, double figure, int is_met) {
    printf("%-6s %s: %.2f\n", is_met ? "met" : "MISSED", target, figure);
    missed |= !is_met;
}

static void hold_for_ever(void) {
    take_permit();
    for (;;) pause();
}

static double cost_of_one_waiter_on_many_holders(void) {
    OK(parkline_permits_open(&permits, "wide", O_CREAT, 0600, HOLDERS));
    for (int i = 0; i < HOLDERS; i++) children[i] = start(hold_for_ever);
    for (unsigned available = 1; available; usleep(50000)) OK(parkline_permits_getvalue(permits, &available));
    pid_t waiter = start(permit_turn);
    sleep(1);
    double cost = idle_cost(&waiter, 1);
    for (int i = 0; i < HOLDERS; i++) kill_and_reap(children[i]);
    expect_clean_exit(waiter);
    return cost;
}

/* The worst of several rounds, in milliseconds. */
static double delay_behind_stopped_waiters(int stopped) {
    double worst = 0;
    for (int round = 0; round < 10; round++) {
        hold_permit(1);
        for (int i = 0; i <= stopped; i++) await_asleep(children[i] = start(permit_turn));
        for (int i = 0; i < stopped; i++) stop(children[i]);
        usleep(random() % 50000);
        double started = seconds(CLOCK_MONOTONIC);
        hold_permit(0);
        expect_clean_exit(children[stopped]);
        double delay = (seconds(CLOCK_MONOTONIC) - started) * 1e3;
        if (delay > worst) worst = delay;
        for (int i = 0; i < stopped; i++) kill_and_reap(children[i]);
    }
    return worst;
}

int main(int count, char **arguments) {
    enum { SEM_RUN, FLOCK_COMMAND, PERMITS, FLOCK_CALL, SYSTEM_V, CONTENDERS };
    const struct contender contenders[] = {
        {"parkline sem run", hold_permit, start_sem_run}, {"flock(1)", hold_file, start_flock},
        {"permits", hold_permit, start_permit_turn},      {"flock(2)", hold_file, start_file_turn},
        {"semop, SEM_UNDO", hold_system_v, start_system_v_turn},
    };
    struct cost few[CONTENDERS], many[CONTENDERS];
    CHECK_EQ(count, 2);
    parkline = arguments[1];
    use_private_shm("");
    OK(unshare(CLONE_NEWIPC));
    OK(parkline_permits_open(&permits, "one", O_CREAT, 0600, 1));
    CHECK((lock_file = open(LOCK_FILE, O_CREAT | O_CLOEXEC, 0600)) >= 0);
    CHECK((system_v = semget(IPC_PRIVATE, 1, 0600)) >= 0);
    OK(semop(system_v, &(struct sembuf){0, 1, 0}, 1));

    printf("%-20s %7s %9s %10s %10s %10s\n", "", "waiters", "idle CPU", "memory", "drain", "drain CPU");
    for (int i = 0; i < CONTENDERS; i++)
        few[i] = measure(contenders[i], SHORT), many[i] = measure(contenders[i], LONG);

    double figure = many[FLOCK_COMMAND].drain / many[SEM_RUN].drain;
    judge("sem run drains at 0.67 of flock's rate or better", figure, figure >= 2.0 / 3);
    for (int i = SEM_RUN; i <= PERMITS; i += PERMITS - SEM_RUN) {
        printf("%s, with 2,000 waiters:\n", contenders[i].label);
        judge("under 2% of a core", many[i].idle, many[i].idle < 2);
        figure = many[i].drain / few[i].drain;
        judge("time a waiter, within 1.5 times that with 200", figure, figure <= 1.5);
        figure = many[i].kilobytes / few[i].kilobytes;
        judge("memory a waiter, within 1.5 times that with 200", figure, figure <= 1.5);
    }
    figure = delay_behind_stopped_waiters(1);
    judge("a stopped waiter costs 100 ms at most", figure, figure <= 100);
    figure = delay_behind_stopped_waiters(50);
    judge("so do 50 together", figure, figure <= 100);
    figure = cost_of_one_waiter_on_many_holders();
    judge("one waiter on 1,024 holders, under 2% of a core", figure, figure < 2);
    return missed;
}
