/* With PARKLINE_SPIN=0 a waiter goes to sleep without spinning. It is single-stepped up to its sleep,
 * and its `pause` instructions are counted, so the result does not depend on the machine's speed. */
/* flags: -Wl,-z,now */
#include "victims.h"

#ifdef __x86_64__
#include <linux/futex.h>
#include <sys/syscall.h>
#include <sys/user.h>

enum { PAUSE = 0x90f3, SYSCALL = 0x050f };
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t cond = PTHREAD_COND_INITIALIZER;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static pthread_barrier_t barrier;
static sem_t sem;

static void *hold_the_locks(void *unused) {
    OK(pthread_mutex_lock(&mutex));
    OK(pthread_rwlock_wrlock(&rwlock));
    pause();
    return unused;
}

static void meet_a_holder(void) { spawn_blocked(hold_the_locks, NULL), submit_to_tracing(); }
static void on_a_mutex(void) { meet_a_holder(), pthread_mutex_lock(&mutex); }
static void as_a_reader(void) { meet_a_holder(), pthread_rwlock_rdlock(&rwlock); }
static void as_a_writer(void) { meet_a_holder(), pthread_rwlock_wrlock(&rwlock); }
static void on_a_semaphore(void) { meet_a_holder(), sem_wait(&sem); }
static void at_a_barrier(void) { meet_a_holder(), pthread_barrier_wait(&barrier); }

static void on_a_condvar(void) {
    static pthread_mutex_t own = PTHREAD_MUTEX_INITIALIZER;
    OK(pthread_mutex_lock(&own));
    meet_a_holder();
    pthread_cond_wait(&cond, &own);
}

static int pauses_before_sleeping(void (*wait)(void)) {
    pid_t waiter = start_traced(wait);
    for (int pauses = 0;;) {
        struct user_regs_struct registers;
        OK(ptrace(PTRACE_GETREGS, waiter, NULL, &registers));
        unsigned short next = ptrace(PTRACE_PEEKTEXT, waiter, registers.rip, NULL);
        int operation = registers.rsi & FUTEX_CMD_MASK;
        pauses += next == PAUSE;
        if (next == SYSCALL && registers.rax == SYS_futex &&
            (operation == FUTEX_WAIT || operation == FUTEX_WAIT_BITSET)) {
            kill_and_reap(waiter);
            return pauses;
        }
        CHECK(step(waiter));
    }
}

static int pauses_in_every_kind_of_wait(void) {
    void (*waits[])(void) = {on_a_mutex, as_a_reader, as_a_writer, on_a_semaphore, at_a_barrier, on_a_condvar};
    int total = 0;
    OK(sem_init(&sem, 0, 0));
    OK(pthread_barrier_init(&barrier, NULL, 2));
    for (size_t i = 0; i < sizeof waits / sizeof *waits; i++) {
        int pauses = pauses_before_sleeping(waits[i]);
        fprintf(stderr, "  wait %zu: %d pauses\n", i, pauses);
        total += pauses;
    }
    return total;
}

static void waiters_spin_by_default(void) { CHECK(pauses_in_every_kind_of_wait() > 0); }
static void no_waiter_spins_when_told_not_to(void) { CHECK_EQ(pauses_in_every_kind_of_wait(), 0); }

/* The setting is read when the library is loaded, so each half needs a new program. */
int main(int count, char **arguments) {
    if (getenv("PARKLINE_PROFILE")) skip("the profiler itself tries a busy mutex a few times");
    if (count == 1) {
        OK(unsetenv("PARKLINE_SPIN"));
    } else if (!getenv("PARKLINE_SPIN")) {
        RUN(waiters_spin_by_default);
        OK(setenv("PARKLINE_SPIN", "0", 1));
    } else {
        RUN(no_waiter_spins_when_told_not_to);
        return 0;
    }
    return execl("/proc/self/exe", arguments[0], "again", NULL);
}
#else
int main(void) { skip("it steps through x86-64 instructions"); }
#endif
