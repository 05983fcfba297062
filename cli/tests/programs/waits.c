/* Contention with known answers. The tests find lines by the words in their comments. */
#include "common.h"

#include <dlfcn.h>
#include <fcntl.h>
#include <linux/seccomp.h>
#include <linux/filter.h>
#include <stddef.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/time.h>
#include <ucontext.h>

pthread_mutex_t hot = PTHREAD_MUTEX_INITIALIZER, mild = PTHREAD_MUTEX_INITIALIZER;
pthread_cond_t work = PTHREAD_COND_INITIALIZER;
pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
sem_t slots;
static atomic_long measured;

static long now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec * 1000000000 + time.tv_nsec;
}

APART static void pass_through(long mutex) {
    long began = now();
    errno = 77;
    pthread_mutex_lock((pthread_mutex_t *)mutex); /* waiter */
    measured += now() - began;
    pthread_mutex_unlock((pthread_mutex_t *)mutex);
    REQUIRE(errno == 77);
}

APART static void visit(long mutex) {
    volatile char frame[mutex % 7 + 100];
    frame[0] = 0;
    pass_through(mutex);
    REQUIRE(frame[0] == 0);
}

APART static void keep_waiting(pthread_mutex_t *mutex, void (*body)(long), int ms) {
    pthread_mutex_lock(mutex); /* taken */
    thread *waiter = start_blocked(body, (long)mutex);
    usleep(ms * 1000);
    pthread_mutex_unlock(mutex); /* released */
    join(waiter);
}

static void hundred(void) {
    keep_waiting(&mild, visit, 10);
    measured = 0;
    for (int i = 0; i < 100; i++) keep_waiting(&hot, visit, 10);
    printf("%ld\n", measured);
}

static void once(void) { keep_waiting(&hot, visit, 10); }

static void vanish(void) {
    char self[4096] = "";
    keep_waiting(&hot, visit, 1500);
    REQUIRE(readlink("/proc/self/exe", self, sizeof self - 1) > 0 && unlink(self) == 0);
}

/* The first holder is to blame, not the waiter that happens to come before each of the others. */
static void crowd(void) {
    thread *waiters[20];
    pthread_mutex_lock(&hot); /* crowd */
    for (int i = 0; i < 20; i++) waiters[i] = start_blocked(visit, (long)&hot);
    usleep(500000);
    pthread_mutex_unlock(&hot);
    for (int i = 0; i < 20; i++) join(waiters[i]);
}

static atomic_int is_over;

APART static void pass_quickly(void) { pthread_mutex_lock(&hot), pthread_mutex_unlock(&hot); }

static void keep_passing(long) {
    while (!is_over) pass_quickly();
}

/* Nearly all holds are too short to time, and none of them is to blame. */
static void needle(void) {
    thread *other = start(keep_passing, 0);
    while (!other->tid) usleep(200);
    for (int round = 0; round < 20; round++) {
        for (int i = 0; i < 20000; i++) pass_quickly();
        pthread_mutex_lock(&hot); /* needle */
        await_sleep(other->tid);
        usleep(50000);
        pthread_mutex_unlock(&hot);
    }
    is_over = 1;
    join(other);
}

static void read_table(long) { pthread_rwlock_rdlock(&table), pthread_rwlock_unlock(&table); }
static void take_slot(long) { REQUIRE(sem_wait(&slots) == 0); }
static void unlock_mild(void *) { pthread_mutex_unlock(&mild); }

static void idle(long) {
    pthread_mutex_lock(&mild);
    pthread_cleanup_push(unlock_mild, NULL);
    pthread_cond_wait(&work, &mild);
    pthread_cleanup_pop(1);
}

static void kinds(void) {
    sem_init(&slots, 0, 0);
    pthread_rwlock_wrlock(&table);
    thread *all[] = {start_blocked(read_table, 0), start_blocked(take_slot, 0), start_blocked(idle, 0)};
    pthread_rwlock_unlock(&table);
    sem_post(&slots);
    pthread_cond_signal(&work);
    for (int i = 0; i < 3; i++) join(all[i]);
}

static void cancelled(void) {
    sem_init(&slots, 0, 0);
    thread *all[] = {start_blocked(take_slot, 0), start_blocked(idle, 0)};
    for (int i = 0; i < 2; i++) pthread_cancel(all[i]->handle), join(all[i]);
    REQUIRE(pthread_mutex_trylock(&mild) == 0);
}

static void hang(void) {
    pthread_mutex_lock(&hot); /* never released */
    start_blocked(visit, (long)&hot);
    fprintf(stderr, "%d\n", getpid());
    for (;;) pause();
}

static void crash(void) { once(), raise(SIGSEGV); }

/* One forked child, and one that closes every descriptor and runs a program. */
static void family(void) {
    if (fork() == 0) once(), _exit(0);
    if (fork() == 0) {
        for (int descriptor = 0; descriptor < 1024; descriptor++) close(descriptor);
        execl("/proc/self/exe", "waits", "once", NULL);
    }
    for (int status; wait(&status) > 0;) REQUIRE(status == 0);
}

static void named(void) {
    char name[64];
    snprintf(name, sizeof name, "/parkline-profile-test-%d", getpid());
    sem_t *sem = sem_open(name, O_CREAT | O_EXCL, 0600, 0);
    sem_unlink(name);
    int children[2];
    for (int i = 0; i < 2; i++) {
        if ((children[i] = fork()) == 0) _exit(sem_wait(sem));
        await_sleep(children[i]);
    }
    kill(children[0], SIGKILL);
    waitpid(children[0], NULL, 0);
    sem_post(sem);
    waitpid(children[1], NULL, 0);
    puts(name);
}

static void plug_in(void) {
    void *library = dlopen("./plug-in.so", RTLD_NOW);
    REQUIRE(library);
    keep_waiting(&hot, (void (*)(long))dlsym(library, "plug_in_waits"), 10);
    dlclose(library);
}

/* Says that its caller's frame is a page further up, where nothing is mapped. */
APART static void mislead(void) {
    __asm__ volatile(".cfi_adjust_cfa_offset 4096");
    visit((long)&hot);
    __asm__ volatile(".cfi_adjust_cfa_offset -4096");
}

static void run_coroutine(long) {
    size_t size = 1 << 16;
    char *stack = mmap(NULL, 2 * size, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    REQUIRE(mprotect(stack, size, PROT_READ | PROT_WRITE) == 0);
    ucontext_t back, coroutine;
    getcontext(&coroutine);
    coroutine.uc_stack = (stack_t){.ss_sp = stack, .ss_size = size};
    coroutine.uc_link = &back;
    makecontext(&coroutine, mislead, 0);
    swapcontext(&back, &coroutine);
}

static void coroutine(void) { keep_waiting(&hot, run_coroutine, 10); }

#define ALLOW(call) \
    BPF_JUMP(BPF_JMP | BPF_JEQ, SYS_##call, 0, 1), BPF_STMT(BPF_RET, SECCOMP_RET_ALLOW)

static void wait_in_sandbox(long mutex) {
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        ALLOW(futex), ALLOW(sched_yield), ALLOW(clock_gettime), ALLOW(gettid), ALLOW(exit),
        BPF_STMT(BPF_RET, SECCOMP_RET_KILL_PROCESS),
    };
    struct sock_fprog filter = {sizeof rules / sizeof *rules, rules};
    REQUIRE(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    REQUIRE(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0);
    visit(mutex);
    syscall(SYS_exit, 0);
}

static void sandboxed(void) { keep_waiting(&hot, wait_in_sandbox, 10); }

static void post(int) { sem_post(&slots); }

static void hammer(long) {
    for (int i = 0; i < 200; i++) {
        while (sem_wait(&slots) != 0) REQUIRE(errno == EINTR);
        for (int j = 0; j < 100; j++) visit((long)&hot);
    }
}

static void signals(void) {
    sem_init(&slots, 0, 0);
    signal(SIGALRM, post);
    thread *all[] = {start(hammer, 0), start(hammer, 0), start(hammer, 0)};
    sigset_t alarm;
    sigemptyset(&alarm), sigaddset(&alarm, SIGALRM), pthread_sigmask(SIG_BLOCK, &alarm, NULL);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 200}, {0, 200}}, NULL);
    for (int i = 0; i < 3; i++) join(all[i]);
}

/* More objects than there are records. */
static void flood(void) {
    sem_t *all = calloc(70000, sizeof *all);
    for (int i = 0; i < 70000; i++) REQUIRE(sem_timedwait(&all[i], &(struct timespec){0}) == -1);
}

/* Far more short waits than are recorded one by one. */
APART static void storm_at(sem_t *sem, int waits) {
    for (int i = 0; i < waits; i++) REQUIRE(sem_timedwait(sem, &(struct timespec){0}) == -1);
}

sem_t seldom;

static void storm(void) {
    for (int round = 0; round < 100; round++) storm_at(&slots, 1000), storm_at(&seldom, 1);
}

/* Uses up the exact waits of a mutex that another thread holds, and then those of this thread. */
static void storm_at_hot(void) {
    for (int i = 0; i < 3000; i++) REQUIRE(pthread_mutex_timedlock(&hot, &(struct timespec){0}) == ETIMEDOUT);
}

static atomic_int has_stormed;

static void storm_and_visit(long) {
    storm_at_hot();
    has_stormed = 1;
    visit((long)&hot);
}

static void hold_in_storm(void) {
    for (int round = 0; round < 5; round++) {
        has_stormed = 0;
        pthread_mutex_lock(&hot); /* stormed */
        thread *waiter = start(storm_and_visit, 0);
        while (!has_stormed) usleep(200);
        await_sleep(waiter->tid);
        usleep(400000);
        pthread_mutex_unlock(&hot);
        join(waiter);
    }
}

static void storm_and_cross(long) { pthread_mutex_lock(&mild), storm_and_visit(0); }

static void deadlock_in_storm(void) {
    pthread_mutex_lock(&hot);
    start(storm_and_cross, 0);
    while (!has_stormed) usleep(200);
    pthread_mutex_lock(&mild);
}

int main(int argc, char **argv) {
    SCENARIO(hundred);
    SCENARIO(once);
    SCENARIO(vanish);
    SCENARIO(crowd);
    SCENARIO(needle);
    SCENARIO(kinds);
    SCENARIO(cancelled);
    SCENARIO(hang);
    SCENARIO(crash);
    SCENARIO(family);
    SCENARIO(named);
    SCENARIO(plug_in);
    SCENARIO(coroutine);
    SCENARIO(sandboxed);
    SCENARIO(signals);
    SCENARIO(flood);
    SCENARIO(storm);
    SCENARIO(hold_in_storm);
    SCENARIO(deadlock_in_storm);
    return 98;
}
