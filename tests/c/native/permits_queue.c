/* The queue for permits: its order, its cost, and waiters that are killed, stopped or interrupted.
 * Costs are counted in wake-ups and system calls, so a slow machine changes nothing. */
#include <parkline.h>

#include "permits_file.h"
#include "private_shm.h"
#include "victims.h"

/* More than have memory from the start. */
enum { MANY = 300 };

static char path[128];
static parkline_permits_t *permits;
static pid_t waiters[MANY];
static int own_number;
static struct { int served, order[MANY]; } *shared;

static unsigned take(void) {
    unsigned index;
    int result = parkline_permits_acquire(permits, &index);
    CHECK(result == 0 || result == EOWNERDEAD);
    return index;
}

static void give(void) { OK(parkline_permits_release(permits, 0)); }

static void fresh(unsigned count) {
    if (permits) OK(parkline_permits_close(permits)), OK(parkline_permits_unlink("queue"));
    OK(parkline_permits_open(&permits, "queue", O_CREAT | O_EXCL, 0600, count));
    memset(shared, 0, sizeof *shared);
}

static void take_a_turn(void) {
    unsigned index = take();
    shared->order[ADD(shared->served, 1) - 1] = own_number;
    OK(parkline_permits_release(permits, index));
}

static void add_waiter(int number, void (*body)(void)) {
    own_number = number;
    waiters[number] = start(body);
    AWAIT(permits_in_line(path) == number + 1);
}

static void line_up(int count) {
    for (int i = 0; i < count; i++) add_waiter(i, take_a_turn);
    own_number = count;
}

static void hold(void) {
    take();
    for (;;) pause();
}

static unsigned available(void) {
    unsigned value;
    OK(parkline_permits_getvalue(permits, &value));
    return value;
}

static pid_t start_holder(void) {
    unsigned before = available();
    pid_t holder = start(hold);
    AWAIT(available() < before);
    return holder;
}

static long milliseconds(void) {
    struct timespec now = in_ms(CLOCK_MONOTONIC, 0);
    return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

static void ignore(int signal) { (void)signal; }

/* A waiter that gets no processor for 50 ms is rightly passed, so only a quick round is judged. */
static void waiters_are_served_in_order_even_if_signals_interrupt_them(void) {
    enum { FEW = 12 };
    OK(sigaction(SIGUSR1, &(struct sigaction){.sa_handler = ignore}, NULL));
    for (int is_judged = 0, round = 0; !is_judged; round++) {
        if (round == 50) return (void)fputs("no round was quick enough to judge\n", stderr);
        fresh(1), take(), line_up(FEW);
        for (int i = FEW - 1; i >= 0; i--) OK(kill(waiters[i], SIGUSR1));
        for (int i = 0; i < FEW; i++) await_asleep(waiters[i]);
        long started = milliseconds();
        give(), take_a_turn();
        is_judged = milliseconds() - started < 45;
        for (int i = 0; i < FEW; i++) expect_clean_exit(waiters[i]);
    }
    for (int i = 0; i <= FEW; i++) CHECK_EQ(shared->order[i], i);
}

static long counter(pid_t id, const char *file, const char *label) {
    char text[4096] = {0};
    snprintf(text, sizeof text, "/proc/%d/%s", id, file);
    int descriptor = open(text, O_RDONLY);
    CHECK(read(descriptor, text, sizeof text - 1) > 0 && strstr(text, label));
    OK(close(descriptor));
    return atol(strstr(text, label) + strlen(label));
}

static long sleeps(int first, int end) {
    long sum = 0;
    for (int i = first; i < end; i++) sum += counter(waiters[i], "status", "\nvoluntary_ctxt_switches:");
    return sum;
}

static void a_long_queue_wakes_no_more_often_than_a_short_one(void) {
    fresh(1), take(), line_up(MANY);
    usleep(300000);
    long started = milliseconds(), before = sleeps(0, MANY);
    usleep(500000);
    long wakes = sleeps(0, MANY) - before;
    /* To poll at the watchers' rate would take 15 a millisecond. */
    CHECK(wakes < MANY + (milliseconds() - started));
    give();
    for (int i = 0; i < MANY; i++) expect_clean_exit(waiters[i]);
    CHECK_EQ(permits_extent(path), 0);
}

static void stopped_waiters_are_passed_and_then_served(void) {
    enum { STOPPED = 20, ALL = 25 };
    fresh(1), take(), line_up(ALL);
    for (int i = 0; i < STOPPED; i++) stop(waiters[i]);
    give();
    for (int i = STOPPED; i < ALL; i++) expect_clean_exit(waiters[i]);
    take();
    for (int i = 0; i < STOPPED; i++) OK(kill(waiters[i], SIGCONT));
    give();
    for (int i = 0; i < STOPPED; i++) expect_clean_exit(waiters[i]);
}

static void a_try_respects_the_queue_but_not_a_stopped_or_dead_waiter(void) {
    unsigned index;
    fresh(1), take(), line_up(1);
    stop(waiters[0]);
    long started = milliseconds();
    give();
    AWAIT(parkline_permits_tryacquire(permits, &index) == 0);
    CHECK(milliseconds() - started >= 45);
    kill_and_reap(waiters[0]);

    fresh(1), take(), line_up(1);
    stop(waiters[0]), give(), kill_and_reap(waiters[0]);
    OK(parkline_permits_tryacquire(permits, &index));
    CHECK_EQ(permits_extent(path), 0);
}

static void deadlines_are_kept_anywhere_in_a_stopped_queue(void) {
    enum { ALL = 5 };
    unsigned index;
    fresh(1), take(), line_up(ALL);
    for (int i = 0; i < ALL; i++) {
        stop(waiters[i]);
        clockid_t clock = i % 2 ? CLOCK_REALTIME : CLOCK_MONOTONIC;
        struct timespec soon = in_ms(clock, 70);
        CHECK_EQ(parkline_permits_clockacquire(permits, &index, clock, &soon), ETIMEDOUT);
        CHECK(has_passed(clock, soon) && permits_in_line(path) == ALL);
    }
    for (int i = 0; i < ALL; i++) kill_and_reap(waiters[i]);
}

static void a_holder_is_found_dead_behind_stopped_watchers(void) {
    enum { ALL = 6 };
    fresh(1);
    pid_t holder = start_holder();
    line_up(ALL);
    for (int i = 0; i < ALL - 1; i++) stop(waiters[i]);
    kill_and_reap(holder);
    expect_clean_exit(waiters[ALL - 1]);
    for (int i = 0; i < ALL - 1; i++) kill_and_reap(waiters[i]);
}

/* The extent is raised so that the last waiter's own timer is 5 minutes, beyond the watchdog. A doomed
 * waiter may get the dead holder's permit before it is killed, and then dies holding it. */
static void the_last_waiter_is_woken_when_all_before_it_are_killed(void) {
    enum { ALL = 6, LAST_SLOT = 32767 };
    enum { FUTEX_WAITV = 449 };
    if (syscall(FUTEX_WAITV, NULL, 0, 0, NULL, 0) != -1 || errno != EINVAL) return;
    fresh(1);
    pid_t holder = start_holder();
    for (int i = 0; i < ALL; i++) add_waiter(i, i < ALL - 1 ? hold : take_a_turn);
    unsigned long word;
    int file = open(path, O_RDWR);
    read_at(path, &word, sizeof word, WORDS_AT);
    CHECK_EQ(pwrite(file, &word, sizeof word, SLOTS_AT + LAST_SLOT * 24), sizeof word);
    CHECK_EQ(pwrite(file, &(unsigned){LAST_SLOT + 1}, 4, EXTENT_AT), 4);
    OK(close(file));
    for (long before = -1, now; (now = sleeps(ALL - 1, ALL)) != before; before = now) usleep(200000);
    OK(kill(holder, SIGKILL));
    for (int i = 0; i < ALL - 1; i++) kill_and_reap(waiters[i]);
    expect_clean_exit(waiters[ALL - 1]);
    kill_and_reap(holder);
}

/* A watcher of many holders reads its inotify descriptor in place of a sweep. */
static void a_death_among_many_holders_is_found_by_a_watcher_that_has_stopped_asking(void) {
    static pid_t holders[MANY];
    fresh(MANY);
    for (int i = 0; i < MANY; i++) holders[i] = start(hold);
    AWAIT(available() == 0);
    line_up(1);
    long reads = counter(waiters[0], "io", "syscr:");
    AWAIT(counter(waiters[0], "io", "syscr:") > reads + 5);
    kill_and_reap(holders[MANY / 2]);
    expect_clean_exit(waiters[0]);
    for (int i = 0; i < MANY; i++)
        if (i != MANY / 2) kill_and_reap(holders[i]);
}

static void waiters_for_whom_there_is_no_memory_are_still_served(void) {
    fresh(1), take(), fill_shm();
    for (own_number = 0; own_number < MANY; own_number++) waiters[own_number] = start(take_a_turn);
    for (int i = 0; i < MANY; i++) await_asleep(waiters[i]);
    CHECK(permits_in_line(path) < MANY || getpagesize() > 4096);
    give();
    for (int i = 0; i < MANY; i++) expect_clean_exit(waiters[i]);
    OK(unlink("/dev/shm/ballast"));
}

int main(void) {
    if (emulated()) skip("qemu-user forks too slowly for a long queue");
    use_private_shm("size=2m");
    permits_path(path, "queue");
    shared = shared_memory(sizeof *shared);
    RUN(waiters_are_served_in_order_even_if_signals_interrupt_them);
    RUN(a_long_queue_wakes_no_more_often_than_a_short_one);
    RUN(stopped_waiters_are_passed_and_then_served);
    RUN(a_try_respects_the_queue_but_not_a_stopped_or_dead_waiter);
    RUN(deadlines_are_kept_anywhere_in_a_stopped_queue);
    RUN(a_holder_is_found_dead_behind_stopped_watchers);
    RUN(the_last_waiter_is_woken_when_all_before_it_are_killed);
    RUN(a_death_among_many_holders_is_found_by_a_watcher_that_has_stopped_asking);
    RUN(waiters_for_whom_there_is_no_memory_are_still_served);
}
