/* One process-shared rwlock, used through two releases at once: PROGRAM FIRST-LIBRARY TODAYS-LIBRARY
 * A shared lock makes no difference between threads and processes, so threads stand for both. */
#include <dlfcn.h>

#include "check.h"
#include "parkline.h"

#define FUNCTIONS(each) \
    each(init) each(rdlock) each(wrlock) each(tryrdlock) each(trywrlock) each(timedrdlock) \
    each(timedwrlock) each(unlock)
#define DECLARE(name) __typeof__(parkline_rwlock_##name) *name;
#define FIND(name) CHECK(release->name = dlsym(library, "parkline_rwlock_" #name));

enum { FIRST, TODAYS };
static struct release { FUNCTIONS(DECLARE) } releases[2];
static parkline_rwlock_t *lock;
static parkline_rwlockattr_t attributes;
static int kind;

static void load(struct release *release, const char *path) {
    void *library = dlopen(path, RTLD_NOW);
    CHECK(library);
    FUNCTIONS(FIND)
    __typeof__(parkline_rwlockattr_setkind_np) *set_kind = dlsym(library, "parkline_rwlockattr_setkind_np");
    __typeof__(set_kind) set_shared = dlsym(library, "parkline_rwlockattr_setpshared");
    OK(set_kind(&attributes, kind) || set_shared(&attributes, PARKLINE_PROCESS_SHARED));
}

/* A role is two bits: its release, and whether it writes. */
static struct release *release_of(long role) { return &releases[role & 1]; }
static int writes(long role) { return role >> 1 & 1; }
static int take(long role) { return (writes(role) ? release_of(role)->wrlock : release_of(role)->rdlock)(lock); }

static int readers, inside;

static void *pass_through(void *pointer) {
    long role = (long)pointer;
    OK(take(role));
    /* Readers that have waited together get in together. */
    if (!writes(role) && ADD(inside, 1)) AWAIT(LOAD(inside) >= readers);
    OK(release_of(role)->unlock(lock));
    return NULL;
}

static void each_release_finds_it_free(void) {
    for (struct release *release = releases; release < releases + 2; release++) {
        OK(release->tryrdlock(lock) || release->unlock(lock));
        OK(release->trywrlock(lock) || release->unlock(lock));
    }
}

static void any_three_waiters_follow_either_writer(void) {
    for (long cast = 0; cast < 2 * 64; cast++) {
        struct release *holder = release_of(cast);
        pthread_t threads[3];
        OK(release_of(cast >> 1)->init(lock, &attributes) || holder->wrlock(lock));
        readers = inside = 0;
        for (int i = 0; i < 3; i++) readers += !writes(cast >> (1 + 2 * i));
        /* In the other kinds, a waiting writer may come between two readers. */
        if (kind != PARKLINE_RWLOCK_PREFER_READER_NP && readers < 3) readers = 0;
        for (int i = 0; i < 3; i++) threads[i] = spawn_blocked(pass_through, (void *)(cast >> (1 + 2 * i) & 3));
        OK(holder->unlock(lock));
        for (int i = 0; i < 3; i++) join(threads[i]);
        each_release_finds_it_free();
    }
}

static void a_waiting_writer_holds_back_the_other_releases_readers(void) {
    for (long writer = FIRST; writer <= TODAYS; writer++) {
        struct release *other = release_of(!writer);
        OK(other->rdlock(lock));
        pthread_t thread = spawn_blocked(pass_through, (void *)(2 | writer));
        if (kind == PARKLINE_RWLOCK_PREFER_READER_NP) OK(other->tryrdlock(lock) || other->unlock(lock));
        else CHECK_EQ(other->tryrdlock(lock), EBUSY);
        OK(other->unlock(lock));
        join(thread);
    }
}

static int take_soon(long role) {
    struct timespec soon = in_ms(CLOCK_REALTIME, 1);
    return (writes(role) ? release_of(role)->timedwrlock : release_of(role)->timedrdlock)(lock, &soon);
}

static void *time_out(void *role) { return (void *)(long)take_soon((long)role); }

static void a_waiter_that_gives_up_leaves_no_trace(void) {
    for (long cast = 0; cast < 8; cast++) {
        OK(release_of(cast)->wrlock(lock));
        CHECK_EQ(join(spawn(time_out, (void *)(cast >> 1))), ETIMEDOUT);
        OK(release_of(cast)->unlock(lock));
        each_release_finds_it_free();
    }
}

static volatile long left, right;
static long written;
static struct timespec end;

static void *mix(void *seed) {
    unsigned random = (long)seed;
    while (!has_passed(CLOCK_MONOTONIC, end)) {
        long role = rand_r(&random) % 4;
        int error = rand_r(&random) % 4 ? take(role) : take_soon(role);
        if (error == ETIMEDOUT) continue;
        OK(error);
        long seen = writes(role) ? ++left : left;
        if (rand_r(&random) % 50 == 0) usleep(rand_r(&random) % 1500);
        CHECK_EQ(writes(role) ? ++right : right, seen);
        OK(release_of(role)->unlock(lock));
        if (writes(role)) ADD(written, 1);
    }
    return NULL;
}

/* In short rounds, as only the end of one shows a sleeper that was left behind. */
static void no_read_is_torn_and_no_write_is_lost(void) {
    for (int round = 0; round < 100; round++) {
        pthread_t threads[5];
        end = in_ms(CLOCK_MONOTONIC, 10);
        for (long i = 0; i < 5; i++) threads[i] = spawn(mix, (void *)(i + end.tv_nsec));
        for (int i = 0; i < 5; i++) join(threads[i]);
        each_release_finds_it_free();
        CHECK_EQ(right, written);
    }
}

int main(int count, char **arguments) {
    CHECK_EQ(count, 3);
    lock = shared_memory(sizeof *lock);
    for (int i = 0; i < 3; i++) {
        kind = (int[]){PARKLINE_RWLOCK_PREFER_READER_NP, PARKLINE_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP,
                       PARKLINE_RWLOCK_PHASE_FAIR}[i];
        fprintf(stderr, "kind %d\n", kind);
        load(&releases[FIRST], arguments[1]);
        load(&releases[TODAYS], arguments[2]);
        CHECK(releases[FIRST].unlock != releases[TODAYS].unlock);
        RUN(any_three_waiters_follow_either_writer);
        RUN(a_waiting_writer_holds_back_the_other_releases_readers);
        RUN(a_waiter_that_gives_up_leaves_no_trace);
        RUN(no_read_is_torn_and_no_write_is_lost);
    }
}
