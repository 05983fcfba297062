/* flags: -include parkline_posix.h -Wl,-z,now */
/* Shared mutexes and condvars go on working, whoever is killed or stopped and whenever. */
#include "mutex_kinds.h"
#include "victims.h"

enum { WORKERS = 6 };
static struct {
    pthread_mutex_t mutex;
    pthread_cond_t cond;
    int inside, open;
    long turns, repairs;
} *page;
static pthread_mutex_t *mutex;

static void reset(int kind) {
    memset(page, 0, sizeof *page);
    init_mutex(mutex, kind);
    init_cond(&page->cond, PTHREAD_PROCESS_SHARED);
}

/* Finding somebody inside is only right after being told of a death. */
static void enter(int result) {
    if (recover(mutex, result)) page->repairs++;
    else CHECK_EQ(LOAD(page->inside), 0);
    STORE(page->inside, 1);
}

static void leave(void) {
    STORE(page->inside, 0);
    OK(pthread_mutex_unlock(mutex));
}

static void take_a_turn(void) {
    enter(pthread_mutex_lock(mutex));
    leave();
}

static void await_opening(void) {
    enter(pthread_mutex_lock(mutex));
    while (!page->open) {
        STORE(page->inside, 0);
        enter(pthread_cond_wait(&page->cond, mutex));
    }
    leave();
}

static void open_up(void) {
    enter(pthread_mutex_lock(mutex));
    page->open = 1;
    OK(pthread_cond_signal(&page->cond));
    leave();
}

/* How many instructions lie between two kills. With PARKLINE_TEST_STRIDE=1, none is left out. */
static long stride(void) {
    return 1 + random() % setting("PARKLINE_TEST_STRIDE", 16);
}

static void (*traced_body)(void);

static void run_traced(void) {
    /* Fills the caches of the thread, which saves many steps. */
    pthread_mutex_t own;
    init_mutex(&own, SHARED | ROBUST);
    OK(pthread_mutex_lock(&own));
    OK(pthread_mutex_unlock(&own));
    submit_to_tracing();
    traced_body();
    raise(SIGSTOP);
}

static pid_t trace(void (*body)(void)) {
    traced_body = body;
    return start_traced(run_traced);
}

static void waiters_lost_as_they_wake_strand_nobody(int kind) {
    for (int killed = !!(kind & INHERIT); killed < 2; killed++) {
        reset(kind);
        enter(pthread_mutex_lock(mutex));
        pid_t victims[3];
        for (int i = 0; i < 3; i++) run_until_asleep(victims[i] = trace(take_a_turn));
        pid_t survivor = start(take_a_turn);
        await_asleep(survivor);
        leave();
        for (int i = 0; i < 3 && killed; i++) OK(kill(victims[i], SIGKILL));
        expect_clean_exit(survivor);
        take_a_turn();
        for (int i = 0; i < 3; i++) {
            OK(kill(victims[i], SIGKILL));
            while (!WIFSIGNALED(next_status(victims[i]))) {}
        }
    }
}

static void lost_condvar_waiters_take_no_signal(int kind) {
    reset(kind);
    pid_t dead = start(await_opening), stopped = trace(await_opening);
    await_asleep(dead);
    run_until_asleep(stopped);
    pid_t survivor = start(await_opening);
    await_asleep(survivor);
    kill_and_reap(dead);
    open_up();
    expect_clean_exit(survivor);
    OK(pthread_cond_destroy(&page->cond));
    CHECK(WIFSTOPPED(next_status(stopped)));
    kill_and_reap(stopped);
}

/* Kills a process after each instruction of locking, signalling a waiter and unlocking. */
static void a_signaller_may_die_at_any_instruction(int kind) {
    long repairs = 0;
    for (int steps = 0, more = 1; more; steps += stride()) {
        reset(kind);
        pid_t waiter = start(await_opening);
        AWAIT(is_asleep(waiter));
        pid_t victim = trace(open_up);
        for (int i = 0; i < steps && more; i++) more = step(victim);
        pid_t locker = start(take_a_turn);
        kill_and_reap(victim);
        open_up();
        expect_clean_exit(waiter);
        expect_clean_exit(locker);
        repairs += page->repairs;
    }
    CHECK(repairs > 0);
}

/* Kills a process after each instruction from its wake-up to its unlock, with another behind it. */
static void a_woken_waiter_may_die_at_any_instruction(int kind) {
    for (int steps = 0, more = 1; more; steps += stride()) {
        reset(kind);
        enter(pthread_mutex_lock(mutex));
        pid_t victim = trace(take_a_turn);
        run_until_asleep(victim);
        pid_t survivor = start(take_a_turn);
        AWAIT(is_asleep(survivor));
        leave();
        CHECK(WIFSTOPPED(next_status(victim)));
        for (int i = 0; i < steps && more; i++) more = step(victim);
        kill_and_reap(victim);
        expect_clean_exit(survivor);
        take_a_turn();
    }
}

/* Every worker signals and then waits, so any two keep each other going. */
static void work(void) {
    for (;;) {
        enter(pthread_mutex_lock(mutex));
        long turn = ADD(page->turns, 1);
        OK(pthread_cond_signal(&page->cond));
        STORE(page->inside, 0);
        if (turn % 4 == 0) enter(pthread_cond_wait(&page->cond, mutex));
        leave();
    }
}

static void await_progress(void) {
    long before = LOAD(page->turns);
    AWAIT(LOAD(page->turns) > before + 10);
}

static void a_storm_of_kills_and_stops_never_wedges_it(int kind) {
    pid_t workers[WORKERS];
    reset(kind);
    for (int i = 0; i < WORKERS; i++) workers[i] = start(work);
    for (long round = setting("PARKLINE_TEST_KILLS", 100) / 2; round > 0; round--) {
        int first = random() % (WORKERS - 2);
        usleep(random() % 300);
        stop(workers[first + 2]);
        for (int i = first; i < first + 2; i++) OK(kill(workers[i], SIGKILL));
        for (int i = first; i < first + 2; i++) CHECK_EQ(next_status(workers[i]), SIGKILL);
        OK(kill(workers[first + 2], SIGCONT));
        await_progress();
        for (int i = first; i < first + 2; i++) workers[i] = start(work);
    }
    for (int i = 0; i < WORKERS; i++) kill_and_reap(workers[i]);
    take_a_turn();
}

static void hold_for_ever(void) {
    enter(pthread_mutex_lock(mutex));
    pause();
}

static void *time_out(void *unused) {
    struct timespec deadline = in_ms(CLOCK_MONOTONIC, 100);
    CHECK_EQ(pthread_mutex_clocklock(mutex, CLOCK_MONOTONIC, &deadline), ETIMEDOUT);
    return unused;
}

static void a_mutex_that_is_not_robust_stays_locked(int kind) {
    reset(kind);
    pid_t holder = start(hold_for_ever);
    AWAIT(LOAD(page->inside));
    pthread_t waiter = spawn(time_out, NULL);
    usleep(10000);
    kill_and_reap(holder);
    join(waiter);
    CHECK_EQ(pthread_mutex_trylock(mutex), EBUSY);
}

static void *become_another_program(void *unused) {
    execlp("true", "true", NULL);
    return unused;
}

static void *lock_and_exec(void *unused) {
    enter(pthread_mutex_lock(mutex));
    return become_another_program(unused);
}

static void exec_as_holder(void) { lock_and_exec(NULL), abort(); }

static void exec_beside_the_holder(void) {
    enter(pthread_mutex_lock(mutex));
    join(spawn(become_another_program, NULL)), abort();
}

/* Not so for a holder that calls exec and is not the main thread: the kernel changes its id first. */
static void an_exec_is_reported_as_a_death(int kind) {
    for (int beside = 0; beside < 2; beside++) {
        reset(kind);
        expect_clean_exit(start(beside ? exec_beside_the_holder : exec_as_holder));
        enter(pthread_mutex_trylock(mutex));
        CHECK_EQ(page->repairs, 1);
        leave();
    }
}

int main(void) {
    if (emulated()) skip("qemu-user has neither ptrace nor a robust list");
    seed_random();
    page = shared_memory(sizeof *page);
    mutex = &page->mutex;
    RUN_KINDS(a_mutex_that_is_not_robust_stays_locked, SHARED, TYPE | PROTECT | ROBUST);
    RUN_KINDS(waiters_lost_as_they_wake_strand_nobody, SHARED, TYPE | PROTECT | INHERIT);
    RUN_KINDS(waiters_lost_as_they_wake_strand_nobody, SHARED | ROBUST | INHERIT, TYPE);
    RUN_KINDS(an_exec_is_reported_as_a_death, SHARED | ROBUST, TYPE | PROTECT);
    RUN_KINDS(lost_condvar_waiters_take_no_signal, SHARED, TYPE | PROTECT);
    RUN_KINDS(a_storm_of_kills_and_stops_never_wedges_it, SHARED | ROBUST, TYPE | PROTECT);
#ifdef __x86_64__
    /* Stepping through a load-exclusive loop would never leave it. */
    RUN_KINDS(a_signaller_may_die_at_any_instruction, SHARED | ROBUST, TYPE | PROTECT);
    RUN_KINDS(a_woken_waiter_may_die_at_any_instruction, SHARED | ROBUST, TYPE | PROTECT);
#else
    (void)a_signaller_may_die_at_any_instruction, (void)a_woken_waiter_may_die_at_any_instruction;
#endif
}
