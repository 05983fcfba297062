/* Deadlocks, lock orders that could become one, and programs that only look as if they could. */
#include "common.h"

#include <stdint.h>
#include <sys/mman.h>

#define lock pthread_mutex_lock
#define unlock pthread_mutex_unlock

pthread_mutex_t forks[5], a, b, gate;
pthread_rwlock_t table, ledger;
pthread_cond_t ready;
sem_t S, Q;
static pthread_barrier_t all;

static void together(void (*body)(long), int count) {
    thread *threads[5];
    pthread_barrier_init(&all, NULL, count);
    for (int i = 0; i < count; i++) threads[i] = start(body, i);
    for (int i = 0; i < count; i++) join(threads[i]);
}

static void dine(long seat) {
    char name[16];
    snprintf(name, sizeof name, "philosopher-%c", (char)('0' + seat));
    pthread_setname_np(pthread_self(), name);
    lock(&forks[seat]); /* left */
    pthread_barrier_wait(&all);
    lock(&forks[(seat + 1) % 5]); /* right */
    abort();
}

static void philosophers(void) { together(dine, 5); }
static void relock(void) { lock(&a), lock(&a), abort(); }
static void upgrade(void) { pthread_rwlock_rdlock(&table), pthread_rwlock_wrlock(&table), abort(); }
static void write_table(long) { pthread_rwlock_wrlock(&table); }

static void reread(void) {
    table = (pthread_rwlock_t)PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
    pthread_rwlock_rdlock(&table);
    start_blocked(write_table, 0);
    pthread_rwlock_rdlock(&table);
}

static void wait_holding(long) { lock(&a), lock(&b), pthread_cond_wait(&ready, &b); }
static void monitor(void) { start_blocked(wait_holding, 0), lock(&b), pthread_cond_signal(&ready), lock(&a); }

static void processes(void) {
    struct {
        pthread_mutex_t mutexes[2];
        atomic_int arrived;
    } *shared = mmap(NULL, 4096, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    pthread_mutexattr_t attr;
    pthread_mutexattr_init(&attr);
    pthread_mutexattr_setpshared(&attr, PTHREAD_PROCESS_SHARED);
    pthread_mutex_init(&shared->mutexes[0], &attr);
    pthread_mutexattr_setrobust(&attr, PTHREAD_MUTEX_ROBUST);
    pthread_mutex_init(&shared->mutexes[1], &attr);
    int side = fork() == 0;
    lock(&shared->mutexes[side]);
    for (shared->arrived++; shared->arrived < 2;) usleep(200);
    lock(&shared->mutexes[!side]);
    pause();
}

static void take_both(long side) {
    sem_wait(side ? &S : &Q);
    pthread_barrier_wait(&all);
    sem_wait(side ? &Q : &S);
}

static void semaphores(void) { sem_init(&S, 0, 1), sem_init(&Q, 0, 1), together(take_both, 2); }

/* Each of these is stuck for longer than it takes to report a deadlock, and then goes on. */
static void time_out(long side) {
    lock(&forks[side]);
    pthread_barrier_wait(&all);
    struct timespec deadline = in_ms(2000);
    if ((side ? pthread_mutex_timedlock(&forks[0], &deadline) : lock(&forks[1])) == 0) unlock(&forks[!side]);
    unlock(&forks[side]);
}

static void release(long mutex) { unlock((pthread_mutex_t *)mutex); }
static void await_hand_over(long) { lock(&a), join(start(release, (long)&a)), lock(&a), lock(&a); }
static void consume(long) { sem_wait(&S), sem_wait(&S); }
static void pass_b(long) { lock(&b), unlock(&b); }

static void patient(void) {
    sem_init(&S, 0, 1);
    lock(&b);
    thread *threads[] = {start(await_hand_over, 0), start(consume, 0), start(pass_b, 0)};
    together(time_out, 2);
    unlock(&a), sem_post(&S), unlock(&b);
    for (int i = 0; i < 3; i++) join(threads[i]);
}

static void joined(void) { lock(&b), join(start(pass_b, 0)); }
static void leave_with_b(long) { lock(&b); }
static void exited(void) { join(start(leave_with_b, 0)), lock(&b); }

/* A pause button: the lock's own holder waits for it, or joins its waiter, until a third lets go. */
static void resume(long) { usleep(2500000), unlock(&a), unlock(&b), pthread_rwlock_unlock(&table); }
static void pause_on_mutex(long) { lock(&a), lock(&a); }
static void pause_on_rwlock(long) { pthread_rwlock_rdlock(&table), pthread_rwlock_wrlock(&table); }
static void pause_by_join(long) { joined(); }

static void paused(void) {
    void (*bodies[])(long) = {pause_on_mutex, pause_on_rwlock, pause_by_join};
    thread *threads[3];
    for (int i = 0; i < 3; i++) threads[i] = start_blocked(bodies[i], 0);
    join(start(resume, 0));
    for (int i = 0; i < 3; i++) join(threads[i]);
}

/* A cycle of two locks, beside a main thread that goes on once the test has made the file `go`. */
static void hold_and_cross(long side) {
    lock(side ? &a : &b), pthread_barrier_wait(&all), lock(side ? &b : &a);
    if (!side) unlock(&b);
}

static thread *crossed[2];

static void cross_two(void) {
    pthread_barrier_init(&all, NULL, 2);
    for (int side = 0; side < 2; side++) crossed[side] = start(hold_and_cross, side);
}

static void outlasted(void) {
    for (cross_two(); access("go", F_OK) != 0;) usleep(10000);
}

static void broken(void) { outlasted(), unlock(&a), join(crossed[0]), join(crossed[1]); }
static void spreading(void) { outlasted(), join(crossed[0]); }
static void unattended(void) { cross_two(), pause(); }
static void post_S(int) { sem_post(&S); }
static void signalled(void) { sem_init(&S, 0, 0), signal(SIGTERM, post_S), cross_two(), sem_wait(&S), puts("done"); }

/* Many locks vanish while this thread holds them, and `b` takes the place of one. */
static void cross(long) { lock(&b), pthread_barrier_wait(&all), lock(&a); }

static void vanished(void) {
    pthread_mutex_t *many = calloc(200, sizeof *many);
    for (int i = 0; i < 200; i++) lock(&many[i]);
    for (int i = 150; i < 200; i++) pthread_mutex_destroy(&many[i]);
    free(many);
    lock(&b), b = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
    usleep(500000);
    pthread_barrier_init(&all, NULL, 2);
    start(cross, 0);
    lock(&a), pthread_barrier_wait(&all), lock(&b);
}

APART static void nest(pthread_mutex_t *outer, pthread_mutex_t *inner) {
    lock(outer); /* outer */
    lock(inner); /* inner */
    unlock(inner), unlock(outer);
}

static void b_then_a(long) { nest(&b, &a); }
static void inverted(void) { nest(&a, &b), join(start(b_then_a, 0)); }

static void triangle(void) {
    for (int i = 0; i < 3; i++) nest(&forks[i], &forks[(i + 1) % 3]);
}

static void guarded(void) { lock(&gate), nest(&a, &b), nest(&b, &a), unlock(&gate); }
static void guarded_at_first(void) { guarded(), nest(&a, &b); }

static void back_off(void) {
    struct timespec deadline = in_ms(1000);
    nest(&a, &b);
    lock(&b), pthread_mutex_trylock(&a), unlock(&a), unlock(&b);
    lock(&b), pthread_mutex_timedlock(&a, &deadline), unlock(&a), unlock(&b);
}

static void handed_over(void) {
    lock(&a), lock(&b), unlock(&b);
    join(start(release, (long)&a));
    nest(&b, &a);
}

static void nest_tables(int (*take)(pthread_rwlock_t *), int side) {
    take(side ? &table : &ledger), take(side ? &ledger : &table);
    pthread_rwlock_unlock(&table), pthread_rwlock_unlock(&ledger);
}

static void readers(void) { nest_tables(pthread_rwlock_rdlock, 0), nest_tables(pthread_rwlock_rdlock, 1); }
static void writers(void) { nest_tables(pthread_rwlock_wrlock, 0), nest_tables(pthread_rwlock_wrlock, 1); }

/* New locks at old addresses: through `init`, and through `free` and plain assignment as in C++. */
static void reused(void) {
    nest(&a, &b);
    pthread_mutex_destroy(&a), pthread_mutex_init(&a, NULL);
    nest(&b, &a);
    uintptr_t addresses[2];
    for (int side = 0; side < 2; side++) {
        pthread_mutex_t *pair = malloc(2 * sizeof *pair);
        pair[0] = pair[1] = (pthread_mutex_t)PTHREAD_MUTEX_INITIALIZER;
        nest(&pair[side], &pair[!side]);
        addresses[side] = (uintptr_t)pair;
        free(pair);
    }
    REQUIRE(addresses[0] == addresses[1]);
    nest_tables(pthread_rwlock_wrlock, 0);
    pthread_rwlock_init(&table, NULL);
    nest_tables(pthread_rwlock_wrlock, 1);
}

/* New locks on the stack, as `std::mutex` makes them: by no call. Other threads use them too. */
static pthread_mutex_t *locals;
static void nest_locals(long side) { nest(&locals[side], &locals[!side]); }

APART static void with_locals(int first_side, int last_side) {
    pthread_mutex_t pair[2] = {PTHREAD_MUTEX_INITIALIZER, PTHREAD_MUTEX_INITIALIZER};
    static uintptr_t address;
    REQUIRE(!address || address == (uintptr_t)pair);
    address = (uintptr_t)pair, locals = pair;
    for (int side = first_side; side <= last_side; side++) join(start(nest_locals, side));
    locals = NULL;
}

static void stack_reused(void) {
    for (int round = 0; round < 4; round++) with_locals(round % 2, round % 2);
}

static void stack_inverted(void) { with_locals(0, 1); }

APART static void with_local_tables(int first_side, int last_side) {
    pthread_rwlock_t pair[2] = {PTHREAD_RWLOCK_INITIALIZER, PTHREAD_RWLOCK_INITIALIZER};
    static uintptr_t address;
    REQUIRE(!address || address == (uintptr_t)pair);
    address = (uintptr_t)pair;
    for (int side = first_side; side <= last_side; side++) {
        pthread_rwlock_wrlock(&pair[side]), pthread_rwlock_wrlock(&pair[!side]);
        pthread_rwlock_unlock(&pair[0]), pthread_rwlock_unlock(&pair[1]);
    }
}

/* The last call keeps the one before it from being a tail call, which would move the locks. */
static void tables_reused(void) { with_local_tables(0, 0), with_local_tables(1, 1), sched_yield(); }
static void tables_inverted(void) { with_local_tables(0, 1); }

int main(int argc, char **argv) {
    SCENARIO(philosophers);
    SCENARIO(relock);
    SCENARIO(upgrade);
    SCENARIO(reread);
    SCENARIO(monitor);
    SCENARIO(processes);
    SCENARIO(semaphores);
    SCENARIO(patient);
    SCENARIO(joined);
    SCENARIO(exited);
    SCENARIO(paused);
    SCENARIO(outlasted);
    SCENARIO(broken);
    SCENARIO(spreading);
    SCENARIO(unattended);
    SCENARIO(signalled);
    SCENARIO(vanished);
    SCENARIO(inverted);
    SCENARIO(triangle);
    SCENARIO(guarded);
    SCENARIO(guarded_at_first);
    SCENARIO(back_off);
    SCENARIO(handed_over);
    SCENARIO(readers);
    SCENARIO(writers);
    SCENARIO(reused);
    SCENARIO(stack_reused);
    SCENARIO(stack_inverted);
    SCENARIO(tables_reused);
    SCENARIO(tables_inverted);
    return 98;
}
