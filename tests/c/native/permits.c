/* Owned permits: the API, deaths, stops, fork and exec. */
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <parkline.h>
#include <stddef.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include "victims.h"

static char name[64];
static parkline_permits_t *permits;
static struct { int ready, done; } *shared;

/* Makes `permits` a fresh set whose name has gone already. */
static void fresh(unsigned count) {
    if (permits) OK(parkline_permits_close(permits));
    OK(parkline_permits_open(&permits, name, O_CREAT | O_EXCL, 0600, count));
    OK(parkline_permits_unlink(name));
    memset(shared, 0, sizeof *shared);
}

static unsigned available(void) {
    unsigned value;
    OK(parkline_permits_getvalue(permits, &value));
    return value;
}

static unsigned take(int expected) {
    unsigned index;
    CHECK_EQ(parkline_permits_acquire(permits, &index), expected);
    return index;
}

static void expect_none_for(long ms) {
    unsigned index;
    struct timespec deadline = in_ms(CLOCK_MONOTONIC, ms);
    CHECK_EQ(parkline_permits_clockacquire(permits, &index, CLOCK_MONOTONIC, &deadline), ETIMEDOUT);
    CHECK(has_passed(CLOCK_MONOTONIC, deadline));
}

static void report_and_stay(void) {
    ADD(shared->ready, 1);
    for (;;) pause();
}

static void hold(void) { take(0), report_and_stay(); }

static pid_t start_ready(void (*body)(void)) {
    int before = LOAD(shared->ready);
    pid_t child = start(body);
    AWAIT(LOAD(shared->ready) > before);
    return child;
}

static void opening_checks_its_arguments_and_leaves_errno_alone(void) {
    parkline_permits_t *first, *second;
    char long_name[240] = {0};
    memset(long_name, 'x', 239);
    errno = EDOM;
    CHECK_EQ(parkline_permits_open(&first, name, 0, 0, 0), ENOENT);
    CHECK_EQ(parkline_permits_open(&first, name, O_CREAT, 0600, 0), ERANGE);
    CHECK_EQ(parkline_permits_open(&first, name, O_CREAT, 0600, PARKLINE_PERMITS_MAX + 1), ERANGE);
    CHECK_EQ(parkline_permits_open(&first, name, O_CREAT | O_TRUNC, 0600, 1), EINVAL);
    CHECK_EQ(parkline_permits_open(&first, long_name, O_CREAT, 0600, 1), ENAMETOOLONG);
    const char *bad[] = {NULL, "", "/", "a/b", "../a", "\xff", "a\r"};
    for (int i = 0; i < 7; i++) {
        CHECK_EQ(parkline_permits_open(&first, bad[i], O_CREAT, 0600, 1), EINVAL);
        CHECK_EQ(parkline_permits_unlink(bad[i]), EINVAL);
    }
    OK(parkline_permits_open(&first, name, O_CREAT, 0600, 2));
    CHECK_EQ(parkline_permits_open(&second, name, O_CREAT, 0600, 3), EEXIST);
    CHECK_EQ(parkline_permits_open(&second, name, O_CREAT | O_EXCL, 0600, 2), EEXIST);
    OK(parkline_permits_open(&second, name, 0, 0, 0));
    OK(parkline_permits_unlink(name));
    CHECK_EQ(parkline_permits_unlink(name), ENOENT);

    unsigned index;
    OK(parkline_permits_acquire(first, &index));
    CHECK_EQ(parkline_permits_release(second, index), EPERM);
    OK(parkline_permits_acquire(first, &index));
    OK(parkline_permits_close(first));
    CHECK_EQ(parkline_permits_tryacquire(second, &index), EOWNERDEAD);
    OK(parkline_permits_close(second));
    CHECK_EQ(errno, EDOM);
}

static void every_permit_is_given_out_once(void) {
    static char taken[PARKLINE_PERMITS_MAX];
    unsigned index;
    fresh(PARKLINE_PERMITS_MAX);
    for (unsigned i = 0; i < PARKLINE_PERMITS_MAX; i++) CHECK_EQ(taken[take(0)]++, 0);
    CHECK_EQ(parkline_permits_tryacquire(permits, &index), EAGAIN);
    struct timespec soon = in_ms(CLOCK_REALTIME, 30), bad = {0, -1};
    CHECK_EQ(parkline_permits_timedacquire(permits, &index, &soon), ETIMEDOUT);
    CHECK(has_passed(CLOCK_REALTIME, soon));
    CHECK_EQ(parkline_permits_timedacquire(permits, &index, &bad), EINVAL);
    CHECK_EQ(parkline_permits_clockacquire(permits, &index, CLOCK_BOOTTIME, &soon), EINVAL);
    OK(parkline_permits_release(permits, 7));
    CHECK_EQ(parkline_permits_release(permits, 7), EPERM);
    CHECK_EQ(parkline_permits_release(permits, PARKLINE_PERMITS_MAX), EPERM);
    CHECK_EQ(take(0), 7);
}

static void take_from_the_dead(void) {
    OK(parkline_permits_release(permits, take(EOWNERDEAD)));
}

static void a_blocked_waiter_gets_a_dead_holders_permit_and_only_it_is_told(void) {
    fresh(1);
    pid_t holder = start_ready(hold), waiter = start(take_from_the_dead);
    await_asleep(waiter);
    /* A zombie is dead enough. */
    OK(kill(holder, SIGKILL));
    expect_clean_exit(waiter);
    kill_and_reap(holder);
    take(0);
}

static void a_stopped_holder_keeps_its_permit(void) {
    fresh(1);
    pid_t holder = start_ready(hold);
    stop(holder);
    expect_none_for(150);
    kill_and_reap(holder);
    take(EOWNERDEAD);
}

static void a_deadline_in_the_past_still_recovers_a_permit(void) {
    fresh(2);
    pid_t holder = start_ready(hold);
    unsigned mine = take(0), theirs;
    expect_none_for(1);
    kill_and_reap(holder);
    struct timespec past = {0, 0};
    CHECK_EQ(parkline_permits_timedacquire(permits, &theirs, &past), EOWNERDEAD);
    CHECK_EQ(mine + theirs, 1);
}

static void try_to_release_the_parents(void) {
    CHECK_EQ(parkline_permits_release(permits, 0), EPERM);
    CHECK_EQ(take(0), 1);
    CHECK_EQ(parkline_permits_release(permits, 0), EPERM);
    OK(parkline_permits_close(permits));
}

static void a_forked_child_holds_only_its_own_permits(void) {
    fresh(2);
    CHECK_EQ(take(0), 0);
    expect_clean_exit(start(try_to_release_the_parents));
    CHECK_EQ(take(EOWNERDEAD), 1);
    CHECK_EQ(available(), 0);
}

/* The raw call runs no fork handlers. */
static void hold_and_leave_a_child(void) {
    take(0);
    if (syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0) != 0) report_and_stay();
    for (int i = 0; i < 600000 && !LOAD(shared->done); i++) usleep(200);
    ADD(shared->done, 1);
}

static void a_child_does_not_keep_its_dead_parents_permit(void) {
    fresh(1);
    kill_and_reap(start_ready(hold_and_leave_a_child));
    CHECK_EQ(available(), 1);
    STORE(shared->done, 1);
    AWAIT(LOAD(shared->done) == 2);
}

static void *open_take_and_close(void *unused) {
    while (!LOAD(shared->done)) {
        parkline_permits_t *own;
        unsigned index;
        OK(parkline_permits_open(&own, name, 0, 0, 0));
        int result = parkline_permits_acquire(own, &index);
        CHECK(result == 0 || result == EOWNERDEAD);
        OK(parkline_permits_close(own));
        ADD(shared->ready, 1);
    }
    return unused;
}

static void stay(void) {
    for (;;) pause();
}

static void a_fork_amid_an_open_keeps_no_holder_alive(void) {
    pid_t children[100];
    fresh(1);
    OK(parkline_permits_close(permits));
    OK(parkline_permits_open(&permits, name, O_CREAT | O_EXCL, 0600, 1));
    pthread_t opener = spawn(open_take_and_close, NULL);
    AWAIT(LOAD(shared->ready));
    for (int i = 0; i < 100; i++) children[i] = start(stay);
    STORE(shared->done, 1);
    join(opener);
    OK(parkline_permits_unlink(name));
    CHECK_EQ(available(), 1);
    for (int i = 0; i < 100; i++) kill_and_reap(children[i]);
}

static void hold_and_exec(void) {
    take(0);
    ADD(shared->ready, 1);
    execlp("sleep", "sleep", "100", NULL);
}

static void exec_gives_permits_back(void) {
    fresh(1);
    pid_t child = start_ready(hold_and_exec);
    take(EOWNERDEAD);
    kill_and_reap(child);
}

static void open_as_standard_output(void) {
    parkline_permits_t *own;
    close(STDIN_FILENO), close(STDOUT_FILENO);
    OK(parkline_permits_open(&own, name, O_CREAT | O_EXCL, 0600, 1));
    FAILS_WITH(write(STDIN_FILENO, "text", 4), EBADF);
    FAILS_WITH(write(STDOUT_FILENO, "text", 4), EBADF);
}

static void stray_output_cannot_reach_the_file(void) {
    expect_clean_exit(start(open_as_standard_output));
    OK(parkline_permits_unlink(name));
}

static void *take_in_a_thread(void *index) { return *(unsigned *)index = take(0), NULL; }

static void a_permit_outlives_the_thread_that_took_it(void) {
    unsigned index;
    fresh(1);
    join(spawn(take_in_a_thread, &index));
    CHECK_EQ(available(), 0);
    OK(parkline_permits_release(permits, index));
}

static void hold_and_reuse_every_descriptor(void) {
    unsigned index;
    take(0);
    int other = memfd_create("other", 0);
    for (int descriptor = 3; descriptor < 64; descriptor++) dup2(other, descriptor);
    CHECK_EQ(parkline_permits_tryacquire(permits, &index), EAGAIN);
    report_and_stay();
}

static void closing_descriptors_neither_loses_nor_steals_a_permit(void) {
    fresh(2);
    take(0);
    pid_t child = start_ready(hold_and_reuse_every_descriptor);
    CHECK_EQ(available(), 0);
    kill_and_reap(child);
    CHECK_EQ(available(), 1);
}

static void cycle_without_a_wake_up(void) {
    OK(parkline_permits_release(permits, take(0)));
    struct sock_filter code[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_futex, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    OK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    OK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, code}));
    for (int i = 0; i < 1000; i++) OK(parkline_permits_release(permits, take(0)));
    syscall(SYS_exit, 0);
}

static void uncontended_use_wakes_nobody_even_after_a_waiter_was_killed(void) {
    fresh(1);
    unsigned index = take(0);
    pid_t waiter = start(hold);
    await_asleep(waiter);
    kill_and_reap(waiter);
    OK(parkline_permits_release(permits, index));
    expect_clean_exit(start(cycle_without_a_wake_up));
}

static void wait_for_the_error(void) { take(EBADMSG); }

static void touch_a_cut_mapping(void) {
    OK(setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}));
    *(volatile char *)mmap(NULL, 1, PROT_WRITE, MAP_SHARED, fileno(tmpfile()), 0) = 1;
}

static void a_file_that_is_cut_short_gives_errors_and_other_faults_still_kill(void) {
    char path[128];
    unsigned value;
    snprintf(path, sizeof path, "/dev/shm/parkline-permits.%s", name);
    for (int size = 0; size <= 4096; size += 4096) {
        OK(parkline_permits_close(permits));
        OK(parkline_permits_open(&permits, name, O_CREAT | O_EXCL, 0600, 1));
        unsigned index = take(0);
        pid_t waiters[4];
        for (int i = 0; i < 4; i++) await_asleep(waiters[i] = start(wait_for_the_error));
        OK(truncate(path, size));
        for (int i = 0; i < 4; i++) expect_clean_exit(waiters[i]);
        parkline_permits_release(permits, index);
        take(EBADMSG);
        CHECK_EQ(parkline_permits_getvalue(permits, &value), EBADMSG);
        OK(parkline_permits_unlink(name));
    }
    CHECK_EQ(WTERMSIG(next_status(start(touch_a_cut_mapping))), SIGBUS);
}

int main(void) {
    snprintf(name, sizeof name, "parkline-test-permits-%d", getpid());
    shared = shared_memory(sizeof *shared);
    RUN(opening_checks_its_arguments_and_leaves_errno_alone);
    RUN(every_permit_is_given_out_once);
    RUN(a_blocked_waiter_gets_a_dead_holders_permit_and_only_it_is_told);
    RUN(a_stopped_holder_keeps_its_permit);
    RUN(a_deadline_in_the_past_still_recovers_a_permit);
    RUN(a_forked_child_holds_only_its_own_permits);
    RUN(exec_gives_permits_back);
    RUN(stray_output_cannot_reach_the_file);
    RUN(a_permit_outlives_the_thread_that_took_it);
    RUN(closing_descriptors_neither_loses_nor_steals_a_permit);
    /* qemu-user has no seccomp, and may ignore MADV_DONTFORK. */
    if (emulated()) return 0;
    RUN(a_child_does_not_keep_its_dead_parents_permit);
    RUN(a_fork_amid_an_open_keeps_no_holder_alive);
    RUN(uncontended_use_wakes_nobody_even_after_a_waiter_was_killed);
    RUN(a_file_that_is_cut_short_gives_errors_and_other_faults_still_kill);
}
