/* flags: -include parkline_posix.h */
/* A shared robust mutex refuses a second PID namespace, and moves when the first has done with it. */
#include "mutex_kinds.h"
#include "namesakes.h"

static struct {
    pthread_mutex_t mutex;
    int held;
} *page;
static pthread_mutex_t *mutex;

static void reset(int kind) {
    page->held = 0;
    init_mutex(mutex, kind);
}

static void hold_for_ever(void) {
    OK(pthread_mutex_lock(mutex));
    STORE(page->held, 1);
    for (;;) pause();
}

static void be_refused(void) {
    struct timespec deadline = in_ms(CLOCK_REALTIME, 60000);
    CHECK_EQ(pthread_mutex_lock(mutex), ENOTSUP);
    CHECK_EQ(pthread_mutex_trylock(mutex), ENOTSUP);
    CHECK_EQ(pthread_mutex_timedlock(mutex, &deadline), ENOTSUP);
}

static void a_namesake_of_the_holder_is_refused(int kind) {
    reset(kind);
    pid_t holder = as_namesake(start, hold_for_ever);
    AWAIT(LOAD(page->held));
    expect_clean_exit(as_namesake(start, be_refused));
    kill_and_reap(holder);
}

static void take_a_turn(void) {
    OK(pthread_mutex_lock(mutex));
    OK(pthread_mutex_unlock(mutex));
}

static void ask_traced(void) {
    CHECK_EQ(pthread_mutex_trylock(mutex), EBUSY);
    submit_to_tracing();
    _exit(pthread_mutex_lock(mutex));
}

static void a_free_mutex_that_is_still_in_use_is_refused(void) {
    reset(SHARED | ROBUST);
    take_a_turn();
    pid_t stranger = as_namesake(start_traced, ask_traced);
    /* Starts its notice afresh, however long the above took. */
    take_a_turn();
    /* Holds it at the first system call after it has asked. */
    for (pthread_mutex_t before = *mutex; !memcmp(&before, mutex, sizeof before);) {
        OK(ptrace(PTRACE_SYSCALL, stranger, NULL, NULL));
        CHECK(WIFSTOPPED(next_status(stranger)));
    }
    take_a_turn();
    OK(ptrace(PTRACE_DETACH, stranger, NULL, NULL));
    CHECK_EQ(WEXITSTATUS(next_status(stranger)), ENOTSUP);
}

static void a_restarted_container_recovers_it(int kind) {
    reset(kind);
    pid_t holder = as_namesake(start, hold_for_ever);
    AWAIT(LOAD(page->held));
    kill_and_reap(holder);
    struct timespec past = {0, 0};
    CHECK_EQ(pthread_mutex_timedlock(mutex, &past), ETIMEDOUT);
    CHECK(recover(mutex, pthread_mutex_lock(mutex)));
    expect_clean_exit(as_namesake(start, be_refused));
    OK(pthread_mutex_unlock(mutex));
}

int main(void) {
    if (emulated()) skip("qemu-user has no robust list");
    page = shared_memory(sizeof *page);
    mutex = &page->mutex;
    RUN_KINDS(a_namesake_of_the_holder_is_refused, SHARED | ROBUST, PROTECT);
    RUN(a_free_mutex_that_is_still_in_use_is_refused);
    RUN_KINDS(a_restarted_container_recovers_it, SHARED | ROBUST, TYPE | PROTECT);
}
