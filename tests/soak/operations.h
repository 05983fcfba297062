/* The soak's objects, and the self-checking operations that its threads pick from. */
#include "check.h"

enum { MUTEXES = 64, RWLOCKS = 3, ONCES = 256, TOKENS = 2, UNITS = 2 };

/* `plain` is only guarded by the lock under test; `exact` is atomic. */
struct tally { long plain, exact; };

static int threads;
static struct { pthread_mutex_t lock; struct tally tally; } mutexes[MUTEXES];
static struct { pthread_rwlock_t lock; struct tally tally; } rwlocks[RWLOCKS];
static struct { pthread_spinlock_t lock; struct tally tally; } spin;
static struct { pthread_mutex_t lock; pthread_cond_t returned; int free, out; } tokens;
static struct { sem_t sem; int out; } units;
static struct { pthread_mutex_t lock; pthread_cond_t all_here; int here, round; } meeting;
static struct { pthread_barrier_t barrier; int serials; } gate;
static struct { pthread_once_t once; int runs; } onces[ONCES];
static sem_t signals_posted;
static int signals_handled, busy_mutexes, pause_odds, operation_mask;

static __thread unsigned long random_state;
static __thread int chosen_once;

static void seed_thread(unsigned long seed, long index) { random_state = seed * 1000003 + index; }

static int below(int limit) {
    random_state = random_state * 6364136223846793005ul + 1442695040888963407ul;
    return (random_state >> 33) % limit;
}

/* Delays without being a cancellation point. */
static void linger(void) {
    if (below(pause_odds)) return;
    int cancel_state;
    OK(pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state));
    below(4) ? sched_yield() : usleep(below(600));
    OK(pthread_setcancelstate(cancel_state, NULL));
}

static struct timespec soon(clockid_t clock) {
    struct timespec time = in_ms(clock, below(8) == 0);
    time.tv_nsec += below(200000);
    if (time.tv_nsec >= 1000000000) time.tv_sec++, time.tv_nsec -= 1000000000;
    return time;
}

static void count(struct tally *tally) {
    long seen = tally->plain;
    linger();
    tally->plain = seen + 1;
    CHECK_EQ(ADD(tally->exact, 1), seen + 1);
}

/* Takes a lock plainly, by trying, or with a deadline; true if it is held afterwards. */
#define ACQUIRE(object, lock, trylock, clocklock) ({ \
    clockid_t clock = below(2) ? CLOCK_REALTIME : CLOCK_MONOTONIC; \
    int how = below(8); \
    struct timespec deadline = how == 0 ? soon(clock) : (struct timespec){0, 0}; \
    int error = how == 0 ? clocklock(object, clock, &deadline) : how == 1 ? trylock(object) : lock(object); \
    if (error) CHECK_EQ(error, how == 0 ? ETIMEDOUT : how == 1 ? EBUSY : 0); \
    !error; \
})

static void use_mutex(void) {
    int i = below(busy_mutexes);
    if (!ACQUIRE(&mutexes[i].lock, pthread_mutex_lock, pthread_mutex_trylock, pthread_mutex_clocklock))
        return;
    count(&mutexes[i].tally);
    OK(pthread_mutex_unlock(&mutexes[i].lock));
}

static void hammer_mutex(void) {
    for (int times = below(8) ? 0 : below(200); times > 0; times--) use_mutex();
}

static void use_rwlock(void) {
    int i = below(RWLOCKS);
    pthread_rwlock_t *lock = &rwlocks[i].lock;
    if (below(20) == 0) {
        if (!ACQUIRE(lock, pthread_rwlock_wrlock, pthread_rwlock_trywrlock, pthread_rwlock_clockwrlock))
            return;
        count(&rwlocks[i].tally);
        OK(pthread_rwlock_unlock(lock));
        return;
    }
    for (int reads = below(30); reads >= 0; reads--) {
        if (!ACQUIRE(lock, pthread_rwlock_rdlock, pthread_rwlock_tryrdlock, pthread_rwlock_clockrdlock))
            continue;
        long seen = rwlocks[i].tally.plain;
        if (reads == 0) linger();
        CHECK_EQ(LOAD(rwlocks[i].tally.exact), seen);
        OK(pthread_rwlock_unlock(lock));
    }
}

#ifdef PARKLINE_H
static struct { parkline_qlock_t lock; struct tally tally; } queue;

static void use_native_lock(void) {
    if (below(2)) {
        OK(pthread_spin_lock(&spin.lock));
        count(&spin.tally);
        OK(pthread_spin_unlock(&spin.lock));
    } else if (ACQUIRE(&queue.lock, parkline_qlock_lock, parkline_qlock_trylock, parkline_qlock_clocklock)) {
        count(&queue.tally);
        OK(parkline_qlock_unlock(&queue.lock));
    }
}
#else
/* The preload leaves spinlocks to glibc, and has no queue lock. */
static void use_native_lock(void) { use_mutex(); }
#endif

static void unlock_tokens(void *unused) {
    (void)unused;
    OK(pthread_mutex_unlock(&tokens.lock));
}

static void borrow_token(void) {
    volatile int timed = below(4) == 0, error = 0;
    struct timespec deadline = soon(CLOCK_REALTIME);
    pthread_testcancel();
    OK(pthread_mutex_lock(&tokens.lock));
    pthread_cleanup_push(unlock_tokens, NULL);
    while (!tokens.free && !error)
        error = timed ? pthread_cond_timedwait(&tokens.returned, &tokens.lock, &deadline)
                      : pthread_cond_wait(&tokens.returned, &tokens.lock);
    tokens.free -= !error;
    pthread_cleanup_pop(1);
    if (error) {
        CHECK_EQ(error, timed ? ETIMEDOUT : 0);
        return;
    }
    CHECK(ADD(tokens.out, 1) <= TOKENS);
    linger();
    ADD(tokens.out, -1);
    int inside = below(2);
    OK(pthread_mutex_lock(&tokens.lock));
    tokens.free++;
    if (inside) OK(pthread_cond_signal(&tokens.returned));
    OK(pthread_mutex_unlock(&tokens.lock));
    if (!inside) OK(pthread_cond_signal(&tokens.returned));
}

static void borrow_unit(void) {
    struct timespec deadline = soon(CLOCK_MONOTONIC);
    int timed = below(4) == 0;
    if (timed ? sem_clockwait(&units.sem, CLOCK_MONOTONIC, &deadline) : sem_wait(&units.sem)) {
        CHECK(errno == EINTR || (timed && errno == ETIMEDOUT));
        return;
    }
    CHECK(ADD(units.out, 1) <= UNITS);
    linger();
    ADD(units.out, -1);
    OK(sem_post(&units.sem));
}

static void initialize_once(void) {
    linger();
    onces[chosen_once].runs++;
}

static void use_once(void) {
    chosen_once = below(ONCES);
    OK(pthread_once(&onces[chosen_once].once, initialize_once));
    CHECK_EQ(onces[chosen_once].runs, 1);
}

static void fork_with_locks_held(void) {
    if (below(2000)) return;
    pthread_mutex_t *mutex = &mutexes[0].lock;
    OK(pthread_mutex_lock(mutex));
    OK(pthread_mutex_lock(&tokens.lock));
    pid_t child = fork();
    CHECK(child >= 0);
    if (child == 0) alarm(100);
    OK(pthread_mutex_unlock(&tokens.lock));
    OK(pthread_mutex_unlock(mutex));
    if (child == 0) {
        struct timespec deadline = soon(CLOCK_REALTIME);
        OK(pthread_mutex_trylock(mutex));
        OK(pthread_mutex_lock(&tokens.lock));
        CHECK_EQ(pthread_cond_timedwait(&tokens.returned, &tokens.lock, &deadline), ETIMEDOUT);
        OK(pthread_cond_destroy(&tokens.returned));
        _exit(0);
    }
    int status;
    while (waitpid(child, &status, 0) != child) CHECK_EQ(errno, EINTR);
    CHECK_EQ(status, 0);
}

static void random_operation(void) {
    static void (*const operations[8])(void) = {
        use_mutex, hammer_mutex, use_rwlock, use_native_lock,
        borrow_token, borrow_unit, use_once, fork_with_locks_held,
    };
    int choice;
    do choice = below(8); while (!(operation_mask >> choice & 1));
    operations[choice]();
}

static void meet_at_broadcast(void) {
    OK(pthread_mutex_lock(&meeting.lock));
    int round = meeting.round, last = ++meeting.here == threads, inside = below(2);
    if (last) meeting.here = 0, meeting.round++;
    if (last && inside) OK(pthread_cond_broadcast(&meeting.all_here));
    while (meeting.round == round) OK(pthread_cond_wait(&meeting.all_here, &meeting.lock));
    OK(pthread_mutex_unlock(&meeting.lock));
    if (last && !inside) OK(pthread_cond_broadcast(&meeting.all_here));
}

static void meet_at_barrier(void) {
    int result = pthread_barrier_wait(&gate.barrier);
    if (result == PTHREAD_BARRIER_SERIAL_THREAD) ADD(gate.serials, 1);
    else OK(result);
}

static void create_objects(void) {
    busy_mutexes = 1 << below(7);
    pause_odds = 10 << below(10);
    operation_mask = below(256) | 1 << below(7);
    for (int i = 0; i < MUTEXES; i++) {
        pthread_mutexattr_t attr;
        OK(pthread_mutexattr_init(&attr));
        OK(pthread_mutexattr_settype(&attr, below(3)));
        /* The first is held across fork, so it stays private. */
        int special = i == 0 ? -1 : below(12);
        OK(pthread_mutexattr_setpshared(&attr, special == 0));
        OK(pthread_mutexattr_setrobust(&attr, special == 1));
        OK(pthread_mutexattr_setprotocol(&attr, special == 2 ? PTHREAD_PRIO_INHERIT : 0));
        OK(pthread_mutex_init(&mutexes[i].lock, &attr));
    }
    for (int i = 0; i < RWLOCKS; i++) {
        pthread_rwlockattr_t attr;
        OK(pthread_rwlockattr_init(&attr));
#ifdef PARKLINE_H
        OK(pthread_rwlockattr_setkind_np(&attr, below(4)));
#else
        OK(pthread_rwlockattr_setkind_np(&attr, below(3)));
#endif
        OK(pthread_rwlock_init(&rwlocks[i].lock, &attr));
    }
    tokens.free = TOKENS;
    OK(pthread_spin_init(&spin.lock, 0));
    OK(sem_init(&units.sem, below(4) == 0, UNITS));
    OK(sem_init(&signals_posted, 0, 0));
    OK(pthread_barrier_init(&gate.barrier, NULL, threads));
}

static void check_and_destroy_objects(int phases) {
    int value;
    for (int i = 0; i < MUTEXES; i++) OK(pthread_mutex_destroy(&mutexes[i].lock));
    for (int i = 0; i < RWLOCKS; i++) OK(pthread_rwlock_trywrlock(&rwlocks[i].lock));
    CHECK_EQ(tokens.free, TOKENS);
    OK(sem_getvalue(&units.sem, &value));
    CHECK_EQ(value, UNITS);
    OK(sem_getvalue(&signals_posted, &value));
    CHECK_EQ(value, signals_handled);
    CHECK_EQ(gate.serials, phases / 2);
    CHECK_EQ(meeting.round, (phases + 1) / 2);
    OK(pthread_cond_destroy(&tokens.returned));
    OK(pthread_cond_destroy(&meeting.all_here));
    OK(pthread_barrier_destroy(&gate.barrier));
}
