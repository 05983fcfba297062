/* Rule 12: a thread that waits now and then never yields. A yield can cost it a time slice, its
 * real-time period or an EINTR. */
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "check.h"

enum { ROUNDS = 40 };
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER, held = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t cond = PTHREAD_COND_INITIALIZER;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_barrier_t barrier;
static sem_t sem;
static int yields;

static void count_yield(int signal) { ADD(yields, signal == SIGSYS); }

static void trap_yields(void) {
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_sched_yield, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_TRAP),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    struct sock_fprog filter = {sizeof steps / sizeof *steps, steps};
    signal(SIGSYS, count_yield);
    if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) || prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter))
        skip("no seccomp filters");
    sched_yield();
    CHECK_EQ(yields, 1);
    yields = 0;
}

static void *arrive_now_and_then(void *unused) {
    for (int round = 0; round < ROUNDS; round++) {
        usleep(1000);
        pthread_barrier_wait(&barrier);
    }
    return unused;
}

static void *wait_now_and_then(void *unused) {
    for (int round = 0; round < ROUNDS; round++) {
        struct timespec soon = in_ms(CLOCK_REALTIME, 1);
        FAILS_WITH(sem_timedwait(&sem, &soon), ETIMEDOUT);
        soon = in_ms(CLOCK_REALTIME, 1);
        OK(pthread_mutex_lock(&mutex));
        CHECK_EQ(pthread_cond_timedwait(&cond, &mutex, &soon), ETIMEDOUT);
        OK(pthread_mutex_unlock(&mutex));
        soon = in_ms(CLOCK_REALTIME, 1);
        CHECK_EQ(pthread_mutex_timedlock(&held, &soon), ETIMEDOUT);
        soon = in_ms(CLOCK_REALTIME, 1);
        CHECK_EQ(pthread_rwlock_timedrdlock(&rwlock, &soon), ETIMEDOUT);
    }
    return arrive_now_and_then(unused);
}

static void no_rare_wait_yields(void) {
    OK(sem_init(&sem, 0, 0));
    OK(pthread_barrier_init(&barrier, NULL, 2));
    OK(pthread_mutex_lock(&held));
    OK(pthread_rwlock_wrlock(&rwlock));
    trap_yields();
    pthread_t waiter = spawn(wait_now_and_then, NULL);
    arrive_now_and_then(NULL);
    join(waiter);
    CHECK_EQ(yields, 0);
}

int main(void) { RUN(no_rare_wait_yields); }
