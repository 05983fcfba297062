/* A program's own futex waits are polled first, and that changes nothing but their timing. */
#include "filters.h"
#include <stdint.h>
#include <ucontext.h>

#define PICK(...) ((long[]){__VA_ARGS__})[random() % (sizeof((long[]){__VA_ARGS__}) / sizeof(long))]
#define ON_FUTEX(operation, action) \
    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_futex, 0, 3), FIELD(args[1]), ON(operation, action), ANSWER(ALLOW)

FILTER(kills_looks, ON_FUTEX(FUTEX_CMP_REQUEUE_PRIVATE, KILL_PROCESS));
FILTER(traps_looks, ON_FUTEX(FUTEX_CMP_REQUEUE_PRIVATE, TRAP));
FILTER(traps_waits_for_7, BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_futex, 0, 6), FIELD(args[2]),
       BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, 7, 0, 4), FIELD(args[1]), ON(FUTEX_WAIT_PRIVATE, TRAP),
       ANSWER(ALLOW), ANSWER(ALLOW));

enum { ROUNDS = 3000, UNTOUCHED = 12345 };

static long page;
static int word, traps;

static long wait_on(int *address, int value, const struct timespec *span) {
    return syscall(SYS_futex, address, FUTEX_WAIT_PRIVATE, value, span);
}

static long wake(int *address) { return syscall(SYS_futex, address, FUTEX_WAKE_PRIVATE, 1); }

static char *map(long size, int access) {
    char *memory = mmap(NULL, size, access, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    CHECK(memory != MAP_FAILED);
    return memory;
}

static long random_timeout(char *edge, int may_last) {
    static _Alignas(8) char bytes[sizeof(struct timespec) + 1];
    struct timespec time = {PICK(0, 0, 0, 0, -1, may_last * INT64_MAX, may_last * 5),
                            PICK(0, 1, 1000, 150000, -1, 1000000000)};
    char *place = bytes + PICK(0, 0, 0, 1);
    memcpy(place, &time, sizeof time);
    return random() % 4 ? (long)place : PICK(!may_last, 8, (long)edge, (long)edge - 8, -4096);
}

static void random_calls_end_as_they_do_on_the_bare_kernel(void) {
    long (*bare)(long, ...) = dlsym(dlopen("libc.so.6", RTLD_LAZY), "syscall");
    CHECK(bare != syscall);
    char *edge = map(2 * page, PROT_READ | PROT_WRITE) + page, *read_only = map(page, PROT_READ);
    OK(mprotect(edge, page, PROT_NONE));
    unsigned char seen[256] = {0};
    srandom(1);
    for (int call = 0; call < 20000; call++) {
        long good = (long)edge - page + random() % 256 * 4;
        long address = PICK(good, good, good, good + 1, good + 2, (long)edge, (long)read_only, 0, -4096);
        long operation = PICK(FUTEX_WAIT, FUTEX_WAIT, FUTEX_WAIT_BITSET, FUTEX_WAIT_BITSET, FUTEX_WAKE, 14) |
                         PICK(0, FUTEX_PRIVATE_FLAG) | PICK(0, 0, FUTEX_CLOCK_REALTIME) | PICK(0, 0, 0, 1L << 40);
        long value = PICK(0, 1L << 32, 1, -1), timeout = random_timeout(edge, (int)value != 0);
        long bitset = PICK(-1, -1, 0, 1L << 32, 4), other = PICK(0, 1, good);
        errno = UNTOUCHED;
        long expected = bare(SYS_futex, address, operation, value, timeout, other, bitset);
        int error = errno;
        errno = UNTOUCHED;
        long result = syscall(SYS_futex, address, operation, value, timeout, other, bitset);
        if (result != expected || errno != error) {
            fprintf(stderr, "call %d: %ld (%d), not %ld (%d)\n", call, result, errno, expected, error);
            exit(1);
        }
        seen[expected < 0 ? error : 0] = 1;
    }
    CHECK(seen[0] && seen[EAGAIN] && seen[ETIMEDOUT] && seen[EINVAL] && seen[EFAULT] && seen[ENOSYS]);
}

static void no_timeout_comes_early(void) {
    for (int i = 0; i < 30; i++) {
        clockid_t clock = i % 3 == 2 ? CLOCK_REALTIME : CLOCK_MONOTONIC;
        const struct timespec end = in_ms(clock, 1), span = {0, 1000000};
        int operation = FUTEX_WAIT_BITSET | (clock == CLOCK_REALTIME ? FUTEX_CLOCK_REALTIME : 0);
        FAILS_WITH(i % 3 ? syscall(SYS_futex, &word, operation, 0, &end, 0, -1) : wait_on(&word, 0, &span),
                   ETIMEDOUT);
        CHECK(has_passed(clock, end));
    }
}

static int *offered;

static void *wake_and_unmap(void *unused) {
    for (int round = 1; round <= ROUNDS; round++) {
        while (LOAD(word) != 2 * round - 1) wait_on(&word, 2 * round - 2, NULL);
        STORE(*offered, 1), wake(offered);
        OK(munmap(offered, page));
        STORE(word, 2 * round), wake(&word);
    }
    return unused;
}

/* On one processor, the waker runs while the waiter yields. */
static void a_word_may_be_unmapped_once_its_waiter_is_woken(void) {
    stay_on_one_cpu();
    pthread_t waker = spawn(wake_and_unmap, NULL);
    for (int round = 1; round <= ROUNDS; round++) {
        offered = (int *)map(page, PROT_READ | PROT_WRITE);
        STORE(word, 2 * round - 1), wake(&word);
        CHECK(wait_on(offered, 0, NULL) == 0 || errno == EAGAIN || errno == EFAULT);
        while (LOAD(word) != 2 * round) wait_on(&word, 2 * round - 1, NULL);
    }
    join(waker);
}

static void wait_in_a_handler(int signal) {
    int error = errno;
    FAILS_WITH(wait_on(&word, signal, NULL), EAGAIN);
    errno = error;
}

static void *expect_an_interruption(void *unused) {
    FAILS_WITH(wait_on(&word, 0, NULL), EINTR);
    return unused;
}

static void a_signal_ends_a_wait_and_its_handler_may_wait_too(void) {
    OK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = wait_in_a_handler}, NULL));
    pthread_t waiter = spawn_blocked(expect_an_interruption, NULL);
    OK(pthread_kill(waiter, SIGUSR1));
    join(waiter);
}

static void count_trap(int signal) { (void)signal, ADD(traps, 1); }

static void time_out(void) { FAILS_WITH(wait_on(&word, 0, &(struct timespec){0, 5000000}), ETIMEDOUT); }

static void a_wait_is_polled(void) {
    signal(SIGSYS, count_trap);
    confine_unseen(&traps_looks);
    while (!LOAD(traps)) time_out();
}

static struct timespec rest;

static void note_timeout(int signal, siginfo_t *info, void *context) {
    mcontext_t *state = &((ucontext_t *)context)->uc_mcontext;
    (void)signal, (void)info;
#ifdef __x86_64__
    rest = *(struct timespec *)state->gregs[REG_R10];
#else
    rest = *(struct timespec *)state->regs[3];
#endif
}

static void a_relative_timeout_counts_the_time_spent(void) {
    OK(sigaction(SIGSYS, &(struct sigaction){.sa_sigaction = note_timeout, .sa_flags = SA_SIGINFO}, NULL));
    confine_unseen(&traps_waits_for_7);
    wait_on(&word, 7, &(struct timespec){1000, 0});
    CHECK(rest.tv_sec > 800 && rest.tv_sec < 1000);
}

static void *wake_without_a_change(void *unused) {
    for (int woken = 0; woken < ROUNDS; usleep(1)) woken += wake(&word);
    return unused;
}

static void a_word_that_is_woken_without_a_change_is_soon_left_alone(void) {
    signal(SIGSYS, count_trap);
    confine_unseen(&traps_yields);
    spawn(wake_without_a_change, NULL);
    int polled = 0;
    for (int round = 0; round < ROUNDS; round++) {
        STORE(traps, 0);
        OK(wait_on(&word, 0, NULL));
        polled += LOAD(traps) > 0;
    }
    CHECK(polled < ROUNDS / 50);
}

static void a_filter_that_forbids_the_look_is_heeded(void) {
    confine(&kills_looks);
    time_out();
}

static void the_setting_leaves_waits_alone(void) {
    OK(setenv("PARKLINE_FUTEX", "0", 1));
    OK(execl("/proc/self/exe", "own_futex", "alone", NULL));
}

int main(int count, char **arguments) {
    (void)arguments;
    page = sysconf(_SC_PAGESIZE);
    if (count > 1) return confine_unseen(&kills_looks), time_out(), 0;
    IN_CHILD(random_calls_end_as_they_do_on_the_bare_kernel);
    IN_CHILD(no_timeout_comes_early);
    IN_CHILD(a_word_may_be_unmapped_once_its_waiter_is_woken);
    IN_CHILD(a_signal_ends_a_wait_and_its_handler_may_wait_too);
    skip_unless_filters_can_be_tested();
    IN_CHILD(a_wait_is_polled);
    IN_CHILD(a_relative_timeout_counts_the_time_spent);
    IN_CHILD(a_word_that_is_woken_without_a_change_is_soon_left_alone);
    IN_CHILD(a_filter_that_forbids_the_look_is_heeded);
    IN_CHILD(the_setting_leaves_waits_alone);
}
