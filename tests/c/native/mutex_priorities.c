/* flags: -include parkline_posix.h */
/* Priority inheritance, priority ceilings and priority order, under SCHED_FIFO on one CPU. */
#include "mutex_kinds.h"
#include "one_cpu_fifo.h"

static pthread_mutex_t mutex, second;
static int order[8], served;

static int priority(void) {
    struct sched_param param;
    OK(sched_getparam(0, &param));
    return param.sched_priority;
}

static void schedule(int policy, int level) {
    OK(sched_setscheduler(0, policy, &(struct sched_param){.sched_priority = level}));
}

static void *take_a_turn(void *name) {
    OK(pthread_mutex_lock(&mutex));
    order[served++] = (long)name;
    OK(pthread_mutex_unlock(&mutex));
    return NULL;
}

static void *just_run(void *name) {
    order[served++] = (long)name;
    return NULL;
}

/* Without a protocol the middle thread overtakes the urgent one, and with one it does not. */
static void only_a_protocol_cures_inversion(int kind) {
    served = 0;
    init_mutex(&mutex, kind);
    OK(pthread_mutex_lock(&mutex));
    pthread_t urgent = spawn_at_priority(3, take_a_turn, (void *)3);
    pthread_t middle = spawn_at_priority(2, just_run, (void *)2);
    OK(pthread_mutex_unlock(&mutex));
    join(urgent), join(middle);
    CHECK_EQ(order[0], kind & (INHERIT | PROTECT) ? 3 : 2);
}

static void expect_priority_order(int kind, int first_delay) {
    static const long levels[] = {3, 5, 2, 4};
    pthread_t waiters[4];
    served = 0;
    init_mutex(&mutex, kind);
    OK(pthread_mutex_lock(&mutex));
    for (int i = 0; i < 4; i++) {
        waiters[i] = spawn_at_priority(levels[i], take_a_turn, (void *)levels[i]);
        usleep(i == 0 ? first_delay : 500);
    }
    OK(pthread_mutex_unlock(&mutex));
    for (int i = 0; i < 4; i++) join(waiters[i]);
    for (int i = 0; i < 4; i++) CHECK_EQ(order[i], 5 - i);
}

static void waiters_are_served_by_priority(int kind) {
    expect_priority_order(kind, 500);
    /* The first waiter looks for a lost wake-up meanwhile, which must not move it forward. */
    if (kind == SHARED) expect_priority_order(kind, 300000);
}

static pid_t urgent_id;

static void *take_an_urgent_turn(void *name) {
    urgent_id = gettid();
    return take_a_turn(name);
}

/* Holds a new mutex at priority `own`, and returns a thread of priority `level` that waits for it. */
static pthread_t hold_before_a_waiter(int kind, int own, long level) {
    served = 0;
    init_mutex(&mutex, kind);
    schedule(SCHED_FIFO, own);
    OK(pthread_mutex_lock(&mutex));
    pthread_t waiter = spawn_at_priority(level, take_a_turn, (void *)level);
    usleep(2000);
    return waiter;
}

/* A low thread has claimed the mutex, and cannot run while this one does. */
static void a_claimant_that_cannot_run_holds_up_no_higher_thread(int kind) {
    pthread_t low = hold_before_a_waiter(kind, 6, 2);
    OK(pthread_mutex_unlock(&mutex)), OK(pthread_mutex_lock(&mutex));
    usleep(2000);
    pthread_t urgent = spawn_at_priority(5, take_an_urgent_turn, (void *)5);
    usleep(2000);
    OK(pthread_mutex_unlock(&mutex));
    CHECK(!is_asleep(urgent_id));
    OK(pthread_mutex_trylock(&mutex)), OK(pthread_mutex_unlock(&mutex));
    schedule(SCHED_FIFO, 1);
    join(low), join(urgent);
}

/* The low thread is overtaken until it claims the mutex. The urgent one comes before or after that. */
static void expect_urgent_before_claimant(int kind, int overtakings, int comes_early) {
    pthread_t urgent = 0, low = hold_before_a_waiter(kind, 6, 2);
    for (int left = overtakings; left > 0; left--) {
        OK(pthread_mutex_unlock(&mutex)), OK(pthread_mutex_trylock(&mutex));
        if (left == 1 && comes_early) urgent = spawn_at_priority(5, take_a_turn, (void *)5);
        usleep(2000);
    }
    if (!comes_early) urgent = spawn_at_priority(5, take_a_turn, (void *)5);
    usleep(2000);
    OK(pthread_mutex_unlock(&mutex));
    schedule(SCHED_FIFO, 1);
    join(low), join(urgent);
    CHECK_EQ(order[0], 5);
}

static void a_claimant_does_not_pass_a_sleeper_of_higher_priority(int kind) {
    for (int overtakings = 1; overtakings <= 3; overtakings++)
        for (int early = 0; early < 2; early++) expect_urgent_before_claimant(kind, overtakings, early);
}

/* Without a hand-off, this thread would have the mutex again before the waiter ever ran. */
static void a_waiter_that_can_run_is_not_overtaken_for_ever(int kind) {
    pthread_t waiter = hold_before_a_waiter(kind, 3, 3);
    for (int turns = 0; !served; turns++) {
        CHECK(turns < 100);
        usleep(1000);
        OK(pthread_mutex_unlock(&mutex)), OK(pthread_mutex_lock(&mutex));
    }
    OK(pthread_mutex_unlock(&mutex));
    schedule(SCHED_FIFO, 1);
    join(waiter);
}

static void ceilings_nest_in_any_order(int kind) {
    pthread_mutex_t twin;
    OK(init_with_ceiling(&mutex, kind, 7));
    OK(init_with_ceiling(&twin, kind, 7));
    OK(init_with_ceiling(&second, kind, 4));
    OK(pthread_mutex_lock(&mutex)), CHECK_EQ(priority(), 7);
    OK(pthread_mutex_lock(&second)), CHECK_EQ(priority(), 7);
    OK(pthread_mutex_trylock(&twin));
    OK(pthread_mutex_unlock(&mutex)), CHECK_EQ(priority(), 7);
    OK(pthread_mutex_unlock(&twin)), CHECK_EQ(priority(), 4);
    OK(pthread_mutex_unlock(&second)), CHECK_EQ(priority(), 1);
    CHECK_EQ(pthread_mutex_unlock(&second), EPERM);
}

static void *lock_at_ceiling_six(void *unused) {
    OK(pthread_mutex_lock(&mutex)), CHECK_EQ(priority(), 6);
    OK(pthread_mutex_unlock(&mutex)), CHECK_EQ(priority(), 2);
    return unused;
}

static void a_ceiling_may_change_under_holder_and_waiter(int kind) {
    int old;
    init_mutex(&mutex, kind);
    CHECK_EQ(pthread_mutex_setprioceiling(&mutex, 100, &old), EINVAL);
    OK(pthread_mutex_setprioceiling(&mutex, 8, &old)), CHECK_EQ(old, 10);
    OK(pthread_mutex_getprioceiling(&mutex, &old)), CHECK_EQ(old, 8);
    OK(pthread_mutex_lock(&mutex));
    if ((kind & TYPE) != PTHREAD_MUTEX_RECURSIVE) {
        CHECK_EQ(pthread_mutex_setprioceiling(&mutex, 6, NULL), EDEADLK);
        OK(pthread_mutex_unlock(&mutex));
        return;
    }
    pthread_t waiter = spawn_at_priority(2, lock_at_ceiling_six, NULL);
    usleep(500);
    OK(pthread_mutex_setprioceiling(&mutex, 6, NULL)), CHECK_EQ(priority(), 6);
    OK(pthread_mutex_unlock(&mutex)), CHECK_EQ(priority(), 1);
    join(waiter);
}

static void *lock_and_exit(void *unused) {
    OK(pthread_mutex_lock(&mutex));
    return unused;
}

static void news_of_a_death_outlasts_a_new_ceiling(int kind) {
    init_mutex(&mutex, kind);
    join(spawn(lock_and_exit, NULL));
    OK(pthread_mutex_setprioceiling(&mutex, 5, NULL));
    CHECK(recover(&mutex, pthread_mutex_lock(&mutex))), CHECK_EQ(priority(), 5);
    OK(pthread_mutex_unlock(&mutex)), CHECK_EQ(priority(), 1);
}

static void a_thread_gets_its_own_schedule_back(void) {
    init_mutex(&mutex, PROTECT);
    schedule(SCHED_FIFO, 11);
    CHECK_EQ(pthread_mutex_lock(&mutex), EINVAL);
    schedule(SCHED_OTHER, 0);
    OK(pthread_mutex_lock(&mutex)), CHECK_EQ(sched_getscheduler(0), SCHED_FIFO);
    pid_t child = fork();
    OK(pthread_mutex_unlock(&mutex)), CHECK_EQ(sched_getscheduler(0), SCHED_OTHER);
    if (child == 0) _exit(0);
    expect_clean_exit(child);
    OK(pthread_mutex_lock(&mutex));
    schedule(SCHED_RR, 2);
    OK(pthread_mutex_unlock(&mutex)), CHECK_EQ(sched_getscheduler(0), SCHED_RR);
    schedule(SCHED_FIFO, 1);
}

static void *lock_both(void *unused) {
    OK(pthread_mutex_lock(&second));
    take_a_turn(NULL);
    OK(pthread_mutex_unlock(&second));
    return unused;
}

static void a_cycle_of_inheriting_mutexes_is_reported(void) {
    init_mutex(&mutex, INHERIT | PTHREAD_MUTEX_ERRORCHECK);
    init_mutex(&second, INHERIT | PTHREAD_MUTEX_ERRORCHECK);
    OK(pthread_mutex_lock(&mutex));
    pthread_t other = spawn_at_priority(2, lock_both, NULL);
    CHECK_EQ(pthread_mutex_lock(&second), EDEADLK);
    OK(pthread_mutex_unlock(&mutex));
    join(other);
}

static void a_ceiling_out_of_reach_is_an_error(void) {
    init_mutex(&mutex, PROTECT);
    OK(setrlimit(RLIMIT_RTPRIO, &(struct rlimit){0, 0}));
    if (getuid() == 0) OK(setuid(65534));
    CHECK_EQ(pthread_mutex_lock(&mutex), EPERM);
    OK(pthread_mutex_destroy(&mutex));
}

static void all(void) {
    RUN_KINDS(only_a_protocol_cures_inversion, 0, 0);
    RUN_KINDS(waiters_are_served_by_priority, SHARED, TYPE);
    RUN_KINDS(a_claimant_that_cannot_run_holds_up_no_higher_thread, PROTECT, TYPE);
    RUN_KINDS(a_claimant_does_not_pass_a_sleeper_of_higher_priority, 0, TYPE | INHERIT | PROTECT);
    RUN_KINDS(a_waiter_that_can_run_is_not_overtaken_for_ever, SHARED, TYPE | INHERIT);
    RUN_KINDS(ceilings_nest_in_any_order, PROTECT, 0);
    RUN_KINDS(a_ceiling_may_change_under_holder_and_waiter, PROTECT, 0);
    RUN_KINDS(news_of_a_death_outlasts_a_new_ceiling, PROTECT | ROBUST, 0);
    RUN(a_thread_gets_its_own_schedule_back);
    RUN(a_cycle_of_inheriting_mutexes_is_reported);
    RUN(a_ceiling_out_of_reach_is_an_error);
}

int main(void) {
    if (sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){.sched_priority = 11}) != 0)
        skip("SCHED_FIFO is not permitted");
    schedule(SCHED_OTHER, 0);
    if (emulated()) skip("qemu-user's own locks disturb the order of real-time threads");
    run_in_real_time(all);
}
