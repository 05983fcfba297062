/* flags: -Wl,-z,now */
/* The buffer beside peers that stall in mid-copy, or that die and have the thread id of another. */
#include <parkline.h>

#include "namesakes.h"

static struct {
    int copying, may_finish;
    parkline_buffer_t buffer;
    long slots[4];
} *page;
static parkline_buffer_t *buffer;
static long *slow_item;

static void reset(int pshared) {
    memset(page, 0, sizeof *page);
    OK(parkline_buffer_init(buffer, parkline_buffer_size(4, sizeof(long)), 4, sizeof(long), pshared));
}

static void stall(int signal) {
    STORE(page->copying, signal);
    AWAIT(LOAD(page->may_finish));
    OK(mprotect(slow_item, sizeof *slow_item, PROT_READ));
}

/* Puts 42, and stalls in the copy until it may finish. */
static void put_slowly(void) {
    *(slow_item = shared_memory(sizeof *slow_item)) = 42;
    OK(mprotect(slow_item, sizeof *slow_item, PROT_NONE));
    signal(SIGSEGV, stall);
    OK(parkline_buffer_put(buffer, slow_item));
}

static void *put_slowly_here(void *unused) { return put_slowly(), unused; }

static long take(void) {
    long item;
    OK(parkline_buffer_take(buffer, &item));
    return item;
}

static void *time_out(void *unused) {
    struct timespec deadline = in_ms(CLOCK_MONOTONIC, 100);
    CHECK_EQ(parkline_buffer_clocktake(buffer, &(long){0}, CLOCK_MONOTONIC, &deadline), ETIMEDOUT);
    CHECK(has_passed(CLOCK_MONOTONIC, deadline));
    return unused;
}

static void try_and_timed_calls_return_while_a_peer_is_stalled(void) {
    for (int round = 0; round < 4; round++) {
        long item = 7, held = round / 2;
        size_t count;
        reset(round % 2);
        if (held) OK(parkline_buffer_put(buffer, &item));
        /* This one is asleep already, and the stalled put wakes it. */
        pthread_t early = held ? 0 : spawn(time_out, NULL);
        usleep(5000);
        pthread_t peer = spawn(put_slowly_here, NULL);
        AWAIT(LOAD(page->copying));
        struct timespec deadline = in_ms(CLOCK_REALTIME, 10);
        CHECK_EQ(parkline_buffer_clockput(buffer, &item, CLOCK_REALTIME, &deadline), ETIMEDOUT);
        CHECK_EQ(parkline_buffer_tryput(buffer, &item), EAGAIN);
        CHECK_EQ(parkline_buffer_trytake(buffer, &item), EAGAIN);
        OK(parkline_buffer_count(buffer, &count));
        CHECK_EQ(count, held);
        if (held) time_out(NULL);
        else join(early);
        STORE(page->may_finish, 1);
        join(peer);
        if (held) CHECK_EQ(take(), 7);
        CHECK_EQ(take(), 42);
    }
}

/* Nobody gets in beside `holder`, whose item then arrives whole. */
static void expect_to_hold(pid_t holder) {
    AWAIT(LOAD(page->copying));
    CHECK_EQ(parkline_buffer_tryput(buffer, &(long){9}), EAGAIN);
    STORE(page->may_finish, 1);
    expect_clean_exit(holder);
    OK(parkline_buffer_close(buffer));
    long item, last = 0;
    while (parkline_buffer_take(buffer, &item) == 0) CHECK(last != 42), last = item;
    CHECK_EQ(last, 42);
}

static void put_seven(void) { OK(parkline_buffer_put(buffer, &(long){7})); }

static void a_killed_waiter_does_not_release_its_namesakes_lock(void) {
    reset(PARKLINE_PROCESS_SHARED);
    pid_t holder = as_namesake(start, put_slowly);
    AWAIT(LOAD(page->copying));
    pid_t waiter = as_namesake(start, put_seven);
    await_asleep(waiter);
    kill_and_reap(waiter);
    expect_to_hold(holder);
}

static void put_traced(void) {
    /* Fills the caches of the thread, which saves many steps. */
    put_seven(), take();
    submit_to_tracing();
    put_seven();
    raise(SIGSTOP);
}

/* The holder gets in before the kill wherever it can, which is when the kernel may mistake it. */
static void a_namesake_may_die_at_any_instruction_of_a_put(void) {
    long stride = setting("PARKLINE_TEST_STRIDE", 8);
    for (int steps = 0, more = 1; more; steps += 1 + random() % stride) {
        reset(PARKLINE_PROCESS_SHARED);
        pid_t victim = as_namesake(start_traced, put_traced);
        for (int i = 0; i < steps && more; i++) more = step(victim);
        pid_t holder = as_namesake(start, put_slowly);
        AWAIT(is_asleep(holder));
        kill_and_reap(victim);
        expect_to_hold(holder);
    }
}

int main(void) {
    seed_random();
    page = shared_memory(sizeof *page);
    buffer = &page->buffer;
    RUN(try_and_timed_calls_return_while_a_peer_is_stalled);
    if (emulated()) return 0; /* qemu-user has neither ptrace nor a robust list. */
    RUN(a_killed_waiter_does_not_release_its_namesakes_lock);
#ifdef __x86_64__
    /* Stepping through a load-exclusive loop would never leave it. */
    RUN(a_namesake_may_die_at_any_instruction_of_a_put);
#else
    (void)a_namesake_may_die_at_any_instruction_of_a_put;
#endif
}
