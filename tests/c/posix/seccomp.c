/* Rule 3: under a filter that kills by default, four system calls are enough; at rest, none is. */
#include "workout.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#define ALLOW(call) \
    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 1), BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)
#define FILTER(...) \
    {BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)), __VA_ARGS__, \
     BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS)}
#define CONFINE(rules) confine(rules, sizeof rules / sizeof *rules)

static struct gym gym;
static int finished;

static void confine(struct sock_filter *rules, unsigned short count) {
    struct sock_fprog program = {count, rules};
    OK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0));
    OK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program));
}

/* Exiting would take more system calls. */
static void *finish(void) {
    ADD(finished, 1);
    for (;;) pause();
    return NULL;
}

#ifdef SYS_pause
#define PAUSE SYS_pause
#else
#define PAUSE SYS_ppoll
#endif

static void *contend(void *unused) {
    struct sock_filter rules[] = FILTER(ALLOW(SYS_futex), ALLOW(SYS_sched_yield),
                                        ALLOW(SYS_clock_gettime), ALLOW(SYS_gettid), ALLOW(PAUSE));
    (void)unused;
    CONFINE(rules);
    work_out(&gym, 1000);
    return finish();
}

static void contended_locks_need_four_system_calls(void) {
    open_gym(&gym);
    for (int i = 0; i < 4; i++) spawn(contend, NULL);
    AWAIT(LOAD(finished) == 4);
    expect_visits(&gym, 4000);
}

static void *work_alone(void *unused) {
    struct sock_filter rules[] = FILTER(ALLOW(PAUSE));
    (void)unused;
    CONFINE(rules);
    OK(pthread_mutex_lock(&gym.mutex));
    OK(pthread_cond_signal(&gym.cond));
    OK(pthread_cond_broadcast(&gym.cond));
    OK(pthread_mutex_unlock(&gym.mutex));
    OK(sem_wait(&gym.sem));
    OK(sem_post(&gym.sem));
    return finish();
}

static void uncontended_locks_need_none(void) {
    struct timespec past = {0, 0};
    open_gym(&gym);
    OK(pthread_mutex_lock(&gym.mutex));
    CHECK_EQ(pthread_cond_timedwait(&gym.cond, &gym.mutex, &past), ETIMEDOUT);
    OK(pthread_mutex_unlock(&gym.mutex));
    spawn(work_alone, NULL);
    AWAIT(LOAD(finished) == 5);
}

int main(void) {
    if (emulated()) skip("qemu-user has no seccomp");
    RUN(contended_locks_need_four_system_calls);
    RUN(uncontended_locks_need_none);
    _exit(0);
}
