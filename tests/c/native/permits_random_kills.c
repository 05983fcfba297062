/* Holders and waiters are killed and stopped at random: never more than N are inside, and no permit
 * is lost. PARKLINE_TEST_KILLS and PARKLINE_TEST_SEED choose the run. */
#include <fcntl.h>
#include <parkline.h>

#include "victims.h"

enum { PERMITS = 3, WORKERS = 8 };

static char name[64];
static parkline_permits_t *permits;
static long ticket; /* Numbers the workers from 1. */
static struct {
    long occupant[PERMITS], turns, told, found_inside;
    char doomed[];
} *shared;

static int take(unsigned *index) {
    struct timespec soon = in_ms(CLOCK_MONOTONIC, random() % 3);
    switch (random() % 4) {
    case 0: return parkline_permits_tryacquire(permits, index);
    case 1: return parkline_permits_clockacquire(permits, index, CLOCK_MONOTONIC, &soon);
    default: return parkline_permits_acquire(permits, index);
    }
}

static void work(void) {
    srandom(random() + ticket);
    /* Half use the handle that they inherited. */
    if (ticket % 2) OK(parkline_permits_open(&permits, name, 0, 0, 0));
    for (;;) {
        unsigned index;
        int result = take(&index);
        if (result == EAGAIN || result == ETIMEDOUT) continue;
        CHECK((result == 0 || result == EOWNERDEAD) && index < PERMITS);
        if (result == EOWNERDEAD) ADD(shared->told, 1);
        long before = __atomic_exchange_n(&shared->occupant[index], ticket, __ATOMIC_SEQ_CST);
        if (before) {
            CHECK(result == EOWNERDEAD && LOAD(shared->doomed[before]));
            ADD(shared->found_inside, 1);
        }
        if (random() % 8 == 0) usleep(random() % 200);
        CHECK_EQ(__atomic_exchange_n(&shared->occupant[index], 0, __ATOMIC_SEQ_CST), ticket);
        ADD(shared->turns, 1);
        OK(parkline_permits_release(permits, index));
    }
}

static struct { pid_t id; long ticket; } workers[WORKERS];

static void hire(int place) {
    workers[place].ticket = ++ticket;
    workers[place].id = start(work);
}

static void fire(int place) {
    STORE(shared->doomed[workers[place].ticket], 1);
    kill_and_reap(workers[place].id);
}

int main(void) {
    long kills = setting("PARKLINE_TEST_KILLS", 400);
    seed_random();
    snprintf(name, sizeof name, "parkline-test-kills-%d", getpid());
    shared = shared_memory(sizeof *shared + kills + WORKERS + 1);
    OK(parkline_permits_open(&permits, name, O_CREAT | O_EXCL, 0600, PERMITS));
    for (int place = 0; place < WORKERS; place++) hire(place);
    for (long done = 0; done < kills; done++) {
        int place = random() % WORKERS;
        usleep(random() % 1000);
        if (random() % 10 == 0) {
            /* The others go on past a stopped worker, and leave it whatever it holds. */
            stop(workers[place].id);
            long turns = LOAD(shared->turns);
            AWAIT(LOAD(shared->turns) > turns + 20);
            OK(kill(workers[place].id, SIGCONT));
            place = random() % WORKERS;
        }
        fire(place);
        hire(place);
    }
    for (int place = 0; place < WORKERS; place++) fire(place);
    OK(parkline_permits_unlink(name));

    unsigned index;
    for (int i = 0; i < PERMITS; i++) {
        int result = parkline_permits_tryacquire(permits, &index);
        CHECK(result == EOWNERDEAD || (result == 0 && !shared->occupant[index]));
    }
    CHECK_EQ(parkline_permits_tryacquire(permits, &index), EAGAIN);
    CHECK(shared->found_inside > 0 && shared->told <= kills + WORKERS);
    printf("%ld kills, %ld turns, %ld permits recovered\n", kills, shared->turns, shared->told);
}
