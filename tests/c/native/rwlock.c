/* The phase-fair kind, the attributes, the bias, and every kind under a random load. */
#include "check.h"
#include "parkline.h"

static parkline_rwlock_t lock = PARKLINE_RWLOCK_PHASE_FAIR_INITIALIZER;
static char order[8];
static int signatures, readers;

static void *sign(void *name) {
    char letter = *(char *)name;
    OK((letter == 'w' ? parkline_rwlock_wrlock : parkline_rwlock_rdlock)(&lock));
    order[ADD(signatures, 1) - 1] = letter;
    /* A phase ends with its last holder, and does not wait for a reader that is slow to wake. */
    if (letter == 'r' && ADD(readers, 1)) AWAIT(LOAD(readers) == 2);
    OK(parkline_rwlock_unlock(&lock));
    return NULL;
}

static void phases_alternate(void) {
    pthread_t threads[4];
    OK(parkline_rwlock_rdlock(&lock));
    for (int i = 0; i < 4; i++) threads[i] = spawn_blocked(sign, &"wwrr"[i]);
    OK(parkline_rwlock_unlock(&lock));
    for (int i = 0; i < 4; i++) join(threads[i]);
    OK(strcmp(order, "wrrw"));
}

static void bad_attributes_are_refused(void) {
    parkline_rwlockattr_t attributes;
    int value;
    OK(parkline_rwlockattr_init(&attributes));
    OK(parkline_rwlockattr_setkind_np(&attributes, PARKLINE_RWLOCK_PHASE_FAIR));
    CHECK_EQ(parkline_rwlockattr_setkind_np(&attributes, 4), EINVAL);
    CHECK_EQ(parkline_rwlockattr_setpshared(&attributes, 2), EINVAL);
    OK(parkline_rwlockattr_getkind_np(&attributes, &value));
    CHECK_EQ(value, PARKLINE_RWLOCK_PHASE_FAIR);
    OK(parkline_rwlockattr_getpshared(&attributes, &value));
    CHECK_EQ(value, PARKLINE_PROCESS_PRIVATE);
    memset(&attributes, 0x55, sizeof attributes);
    CHECK_EQ(parkline_rwlock_init(&lock, &attributes), EINVAL);
}

static void *read_often(void *which) {
    for (int i = 0; i < 2000; i++) {
        OK(parkline_rwlock_rdlock(which));
        OK(parkline_rwlock_unlock(which));
    }
    return NULL;
}

static void readers_of_a_read_mostly_lock_never_write_to_it(void) {
    parkline_rwlock_t *mapped = shared_memory(sizeof *mapped);
    read_often(mapped);
    OK(mprotect(mapped, sizeof *mapped, PROT_READ));
    /* More threads than the table has slots, to show that exits leak none. */
    for (int i = 0; i < 300; i++) join(spawn(read_often, mapped));
    read_often(mapped);
}

static void too_many_read_holds_are_refused(void) {
    parkline_rwlock_t full = PARKLINE_RWLOCK_INITIALIZER;
    int holds = 0, error;
    while (!(error = parkline_rwlock_rdlock(&full))) holds++;
    CHECK_EQ(error, EAGAIN);
    CHECK(holds > 8000000);
    while (holds--) OK(parkline_rwlock_unlock(&full));
    OK(parkline_rwlock_trywrlock(&full));
}

static volatile long left, right;
static long writes;
static unsigned one_write_in;
static struct timespec end;

static int take(int to_write, unsigned how) {
    if (how > 1) return (to_write ? parkline_rwlock_wrlock : parkline_rwlock_rdlock)(&lock);
    if (how) return (to_write ? parkline_rwlock_trywrlock : parkline_rwlock_tryrdlock)(&lock);
    struct timespec soon = in_ms(CLOCK_REALTIME, 1);
    return (to_write ? parkline_rwlock_timedwrlock : parkline_rwlock_timedrdlock)(&lock, &soon);
}

static void *mix(void *seed) {
    unsigned random = (long)seed;
    while (!has_passed(CLOCK_MONOTONIC, end)) {
        int to_write = rand_r(&random) % one_write_in == 0;
        int error = take(to_write, rand_r(&random) % 8);
        if (error == EBUSY || error == ETIMEDOUT) continue;
        OK(error);
        long seen = to_write ? ++left : left;
        if (rand_r(&random) % 500 == 0) usleep(rand_r(&random) % 1500);
        CHECK_EQ(to_write ? ++right : right, seen);
        OK(parkline_rwlock_unlock(&lock));
        if (to_write) ADD(writes, 1);
    }
    return NULL;
}

static void no_read_is_torn_and_no_write_is_lost(void) {
    for (int variant = 0; variant < 9; variant++) {
        parkline_rwlockattr_t attributes;
        OK(parkline_rwlockattr_init(&attributes));
        OK(parkline_rwlockattr_setkind_np(&attributes, 1 + variant % 3));
        OK(parkline_rwlock_init(&lock, &attributes));
        one_write_in = (unsigned[]){2, 60, 1000}[variant / 3];
        end = in_ms(CLOCK_MONOTONIC, 100);
        pthread_t threads[6];
        for (long i = 0; i < 6; i++) threads[i] = spawn(mix, (void *)(i + end.tv_nsec));
        for (int i = 0; i < 6; i++) join(threads[i]);
        OK(parkline_rwlock_trywrlock(&lock));
        CHECK_EQ(right, writes);
    }
}

int main(void) {
    RUN(phases_alternate);
    RUN(bad_attributes_are_refused);
    RUN(readers_of_a_read_mostly_lock_never_write_to_it);
    RUN(too_many_read_holds_are_refused);
    RUN(no_read_is_torn_and_no_write_is_lost);
}
