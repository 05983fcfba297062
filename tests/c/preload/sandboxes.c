/* A seccomp filter that is enough for glibc's locks is enough for parkline's, and one that allows
 * sched_yield costs no yields. */
#include <limits.h>
#include <sys/resource.h>

#include "filters.h"
#include "workout.h"

FILTER(kills_yields, ON(SYS_sched_yield, KILL_PROCESS), ANSWER(ALLOW));
/* Reading the clock is this test's own need, where there is no vDSO. */
FILTER(only_futex, ON(SYS_futex, ALLOW), ON(SYS_clock_gettime, ALLOW), ANSWER(KILL_PROCESS));
/* It allows sched_yield, in a roundabout way. */
FILTER(kills_reboots, BPF_STMT(BPF_ALU | BPF_ADD | BPF_K, 7), BPF_STMT(BPF_ST, 3),
       BPF_STMT(BPF_LDX | BPF_MEM, 3), FIELD(arch), BPF_STMT(BPF_MISC | BPF_TXA, 0),
       BPF_STMT(BPF_JMP | BPF_JA, 1), ANSWER(KILL_PROCESS), ON(SYS_sched_yield + 7, ALLOW),
       ON(SYS_reboot + 7, KILL_PROCESS), ANSWER(ALLOW));
FILTER(kills_bitset_waits, BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_futex, 0, 3), FIELD(args[1]),
       ON(FUTEX_WAIT_BITSET_PRIVATE, KILL_PROCESS), ANSWER(ALLOW));

FILTER(kills_extras, ON(SYS_sched_yield, KILL_PROCESS), ON(SYS_madvise, KILL_PROCESS), ON(SYS_prctl, KILL_PROCESS),
       ON(SYS_getpid, KILL_PROCESS), ANSWER(ALLOW));
FILTER(kills_mprotect, ON(SYS_mprotect, KILL_PROCESS), ANSWER(ALLOW));
FILTER(kills_writable_code, BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_mprotect, 0, 3), FIELD(args[2]),
       ON(PROT_READ | PROT_WRITE | PROT_EXEC, KILL_PROCESS), ANSWER(ALLOW));
FILTER(kills_restarts, ON(SYS_restart_syscall, KILL_PROCESS), ANSWER(ALLOW));
FILTER(kills_timeouts, BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_futex, 0, 6), FIELD(args[1]),
       BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, FUTEX_WAIT_BITSET_PRIVATE, 0, 4), FIELD(args[3]), ON(0, ALLOW),
       ANSWER(KILL_PROCESS), ANSWER(ALLOW));

enum { ROUNDS = 3000 };

static sem_t ping, pong;
static struct gym gym;
static int yields, finished;

static void *answer(void *unused) {
    for (;;) OK(sem_wait(&ping)), OK(sem_post(&pong));
    return unused;
}

/* Quick hand-offs on one processor are what makes a waiter yield. */
static void start_partner(void) {
    stay_on_one_cpu();
    OK(sem_init(&ping, 0, 0));
    OK(sem_init(&pong, 0, 0));
    spawn(answer, NULL);
}

static void play(int rounds) {
    while (rounds-- > 0) OK(sem_post(&ping)), OK(sem_wait(&pong));
}

static void count_yield(int signal) { (void)signal, ADD(yields, 1); }

static void play_until_a_yield(void) {
    signal(SIGSYS, count_yield);
    confine_unseen(&traps_yields);
    start_partner();
    while (!LOAD(yields)) play(1);
}

static void a_filter_that_allows_yields_keeps_them(void) {
    confine(&kills_reboots);
    play_until_a_yield();
}

static void a_refused_filter_keeps_errno_and_yields(void) {
    give_up_privileges();
    FAILS_WITH(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, (void *)8), EFAULT);
    FAILS_WITH(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, NULL), EFAULT);
    play_until_a_yield();
}

static void a_filter_installed_by_prctl_is_heeded(void) {
    confine(&kills_yields);
    confine(&kills_reboots);
    start_partner();
    play(ROUNDS);
}

static void a_filter_installed_by_syscall_is_heeded(void) {
    give_up_privileges();
    OK(syscall(SYS_prctl, PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &kills_yields));
    start_partner();
    play(ROUNDS);
}

static void a_filter_for_threads_that_already_yield_is_heeded(void) {
    give_up_privileges();
    start_partner();
    play(ROUNDS);
    OK(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, &kills_yields));
    play(ROUNDS);
}

static void *work_confined(void *unused) {
    confine(&only_futex);
    work_out(&gym, 600);
    ADD(finished, 1);
    for (;;) sem_wait(&ping);
    return unused;
}

static void futex_is_enough(void) {
    open_gym(&gym);
    OK(sem_init(&ping, 0, 0));
    for (int i = 0; i < 4; i++) spawn(work_confined, NULL);
    AWAIT(LOAD(finished) == 4);
}

static void *fight(void *unused) {
    for (int i = 0; i < 300; i++) {
        OK(pthread_mutex_lock(&gym.mutex));
        for (volatile int step = 0; step < 50000; step++) continue;
        OK(pthread_mutex_unlock(&gym.mutex));
    }
    return unused;
}

/* Threads that keep overtaking each other would nap, reserve the lock and read the clock. */
static void start_a_fight(void) {
    pthread_t others[] = {spawn(fight, NULL), spawn(fight, NULL)};
    fight(NULL);
    join(others[0]), join(others[1]);
}

/* After a stop, the kernel resumes a sleep that has a timeout through that call. */
static void no_sleep_has_a_timeout_where_restart_syscall_is_forbidden(void) {
    confine(&kills_restarts);
    confine_unseen(&kills_timeouts);
    start_a_fight();
}

static void a_process_may_forbid_itself_the_time_stamp_counter(void) {
    if (prctl(PR_SET_TSC, PR_TSC_SIGSEGV) == 0) start_a_fight();
}

static void start_again(const char *part) { OK(execl("/proc/self/exe", "sandboxes", part, NULL)); }

static void an_inherited_sandbox_is_heeded(void) {
    confine(&kills_yields);
    start_again("play");
}

static void an_inherited_filter_may_kill_for_all_that_loading_likes(void) {
    confine(&kills_extras);
    start_again("play");
}

static void so_may_one_that_was_installed_with_privileges(void) {
    /* Without the flag this takes privileges, and with it there is nothing to check. */
    if (prctl(PR_GET_NO_NEW_PRIVS, 0, 0, 0, 0) == 0 && prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &kills_extras) == 0)
        start_again("play");
}

/* Where only the libraries are built, there is nothing to check. */
static void start_again_by_the_command(const char *part) {
    char command[PATH_MAX], self[PATH_MAX] = "";
    snprintf(command, sizeof command, "%s/parkline", getenv("LIB"));
    CHECK(readlink("/proc/self/exe", self, sizeof self - 1) > 0);
    if (access(command, X_OK) == 0) OK(execl(command, "parkline", "run", self, part, NULL));
}

static void the_command_finds_that_a_sandbox_allows_yields(void) {
    confine(&kills_reboots);
    start_again_by_the_command("yield");
}

static void the_command_finds_that_a_sandbox_kills_for_them(void) {
    confine(&kills_yields);
    start_again_by_the_command("play");
}

static void its_finding_does_not_cover_a_later_filter(void) {
    confine(&kills_reboots);
    start_again_by_the_command("confine");
}

static void a_search_makes_no_call_that_a_filter_kills_for(void) {
    confine(&kills_mprotect);
    CHECK(dlsym(RTLD_NEXT, "pthread_mutex_lock") && dlsym(dlopen("libc.so.6", RTLD_LAZY), "pthread_cond_wait"));
}

static void no_page_is_made_writable_and_executable(void) {
    confine_unseen(&kills_writable_code);
    CHECK(dlsym(RTLD_NEXT, "pthread_mutex_lock"));
}

static void *play_for_ever(void *unused) {
    for (;;) play(1);
    return unused;
}

static void confine_all_threads_without_sleeping(void) {
    struct rusage usage;
    give_up_privileges();
    OK(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, &kills_reboots));
    OK(getrusage(RUSAGE_SELF, &usage));
    CHECK(usage.ru_nvcsw < 50);
}

static void a_forked_child_does_not_wait_for_its_parents_threads(void) {
    start_partner();
    spawn(play_for_ever, NULL);
    for (int i = 0; i < 20; i++) usleep(2000), in_child(confine_all_threads_without_sleeping);
}

static void the_setting_can_allow_yields(void) {
    confine(&kills_reboots);
    OK(setenv("PARKLINE_YIELD", "1", 1));
    start_again("yield");
}

static void the_setting_can_forbid_yields(void) {
    OK(setenv("PARKLINE_YIELD", "0", 1));
    start_again("play unseen");
}

static void a_filter_that_cannot_be_served_gets_one_line(void) {
    int ends[2], errors = dup(STDERR_FILENO);
    char text[512] = "";
    OK(pipe(ends));
    dup2(ends[1], STDERR_FILENO);
    confine(&kills_yields);
    confine(&kills_bitset_waits);
    dup2(errors, STDERR_FILENO);
    close(ends[1]);
    long length = read(ends[0], text, sizeof text - 1);
    CHECK(strstr(text, "parkline: ") == text && strstr(text, "seccomp"));
    CHECK(strchr(text, '\n') == text + length - 1);
}

static int carry_on(const char *part) {
    if (strcmp(part, "yield") == 0) return play_until_a_yield(), 0;
    if (strcmp(part, "confine") == 0) an_inherited_sandbox_is_heeded();
    if (strcmp(part, "play unseen") == 0) confine_unseen(&kills_yields);
    start_partner();
    play(ROUNDS);
    return 0;
}

int main(int count, char **arguments) {
    if (count > 1) return carry_on(arguments[1]);
    skip_unless_filters_can_be_tested();
    IN_CHILD(a_filter_that_allows_yields_keeps_them);
    IN_CHILD(a_refused_filter_keeps_errno_and_yields);
    IN_CHILD(a_filter_installed_by_prctl_is_heeded);
    IN_CHILD(a_filter_installed_by_syscall_is_heeded);
    IN_CHILD(a_filter_for_threads_that_already_yield_is_heeded);
    IN_CHILD(futex_is_enough);
    IN_CHILD(no_sleep_has_a_timeout_where_restart_syscall_is_forbidden);
    IN_CHILD(a_process_may_forbid_itself_the_time_stamp_counter);
    IN_CHILD(an_inherited_sandbox_is_heeded);
    IN_CHILD(an_inherited_filter_may_kill_for_all_that_loading_likes);
    IN_CHILD(so_may_one_that_was_installed_with_privileges);
    IN_CHILD(the_command_finds_that_a_sandbox_allows_yields);
    IN_CHILD(the_command_finds_that_a_sandbox_kills_for_them);
    IN_CHILD(its_finding_does_not_cover_a_later_filter);
    IN_CHILD(a_search_makes_no_call_that_a_filter_kills_for);
    IN_CHILD(no_page_is_made_writable_and_executable);
    IN_CHILD(a_forked_child_does_not_wait_for_its_parents_threads);
    IN_CHILD(the_setting_can_allow_yields);
    IN_CHILD(the_setting_can_forbid_yields);
    IN_CHILD(a_filter_that_cannot_be_served_gets_one_line);
}
