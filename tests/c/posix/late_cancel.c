/* A cancellation whose signal is still on its way when a wait ends must not strike later, at a
 * point where the thread has disabled cancellation. */
#include "check.h"
#include <ucontext.h>

#ifdef __x86_64__
enum { TRAP_FLAG = 0x100 };
static sem_t sem;
static int inside, cancel_sent;

static void *take_and_work(void *unused) {
    OK(sem_wait(&sem));
    OK(pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, NULL));
    STORE(inside, 1);
    while (!LOAD(cancel_sent)) usleep(100000);
    STORE(inside, 0);
    OK(sem_post(&sem));
    return unused;
}

/* Holds pthread_cancel up at its first system call: it has decided on a signal, but not sent it. */
static void after_each_instruction(int signal, siginfo_t *info, void *context) {
    greg_t *registers = ((ucontext_t *)context)->uc_mcontext.gregs;
    (void)signal, (void)info;
    if (memcmp((void *)registers[REG_RIP], "\x0f\x05", 2)) return;
    registers[REG_EFL] &= ~TRAP_FLAG;
    OK(sem_post(&sem));
    usleep(50000);
}

static void a_late_signal_never_strikes_with_cancellation_disabled(void) {
    struct sigaction action = {.sa_sigaction = after_each_instruction, .sa_flags = SA_SIGINFO};
    OK(sigaction(SIGTRAP, &action, NULL));
    OK(sem_init(&sem, 0, 0));
    /* The first cancellation makes system calls of its own. */
    pthread_t thread = spawn_blocked(take_and_work, NULL);
    OK(pthread_cancel(thread));
    join(thread);

    thread = spawn_blocked(take_and_work, NULL);
    __builtin_ia32_writeeflags_u64(__builtin_ia32_readeflags_u64() | TRAP_FLAG);
    OK(pthread_cancel(thread));
    usleep(20000);
    STORE(cancel_sent, 1);
    join(thread);
    CHECK_EQ(inside, 0);
    OK(sem_trywait(&sem));
}

int main(void) { RUN(a_late_signal_never_strikes_with_cancellation_disabled); }
#else
int main(void) { skip("it steps through x86-64 instructions"); }
#endif
