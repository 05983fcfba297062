/* What a wait on a process-shared semaphore needs of a seccomp filter, even when a handler runs. */
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/syscall.h>

#include "channels.h"
#include "victims.h"

#define ON(call, action) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 1), BPF_STMT(BPF_RET | BPF_K, action)
#define ALLOW(call) ON(call, SECCOMP_RET_ALLOW)

static unsigned on_futex_waitv;

static void note(int signal) { ADD(board->jobs, signal != 0); }

static void wait_confined(void) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        ALLOW(SYS_futex), ALLOW(SYS_sched_yield), ALLOW(SYS_clock_gettime), ALLOW(SYS_gettid),
        ALLOW(SYS_rt_sigreturn), ALLOW(SYS_exit_group), ON(FUTEX_WAITV_NUMBER, on_futex_waitv),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS)};
    OK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = note, .sa_flags = SA_RESTART}, NULL));
    OK(sigaction(SIGUSR2, &(struct sigaction){.sa_handler = note}, NULL));
    OK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    OK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){sizeof rules / sizeof *rules, rules}));
    STORE(board->done, 1);
    take_job();
}

static void expect_a_restarted_wait(unsigned action, int has_had_company) {
    on_futex_waitv = action;
    open_channel(SEMAPHORE);
    if (has_had_company) break_in(&board->sem);
    pid_t waiter = start(wait_confined);
    AWAIT(LOAD(board->done));
    await_asleep(waiter);
    OK(kill(waiter, SIGUSR1));
    AWAIT(LOAD(board->jobs));
    give_job();
    expect_clean_exit(waiter);
}

static void a_waiter_that_never_had_company_keeps_to_futex(void) {
    expect_a_restarted_wait(SECCOMP_RET_KILL_PROCESS, 0);
}

static void in_company_futex_waitv_may_be_allowed_or_refused(void) {
    expect_a_restarted_wait(SECCOMP_RET_ALLOW, 1);
    expect_a_restarted_wait(SECCOMP_RET_ERRNO | EPERM, 1);
    expect_a_restarted_wait(SECCOMP_RET_ERRNO | ENOSYS, 1);
}

int main(void) {
    if (emulated()) skip("qemu-user has no seccomp");
    RUN(a_waiter_that_never_had_company_keeps_to_futex);
    RUN(in_company_futex_waitv_may_be_allowed_or_refused);
}
