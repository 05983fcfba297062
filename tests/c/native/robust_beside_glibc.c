/* parkline's and glibc's robust mutexes share a thread's list, locked and unlocked in any order. */
#include <parkline.h>

#include "mutex_kinds.h"
#include "victims.h"

enum { EACH = 4 };
static struct {
    pthread_mutex_t theirs[EACH];
    parkline_mutex_t ours[EACH];
    int held[2 * EACH];
} *page;

/* Calls glibc's or parkline's function on mutex `i`. */
#define ON(i, call) \
    (i < EACH ? pthread_mutex_##call(&page->theirs[i]) : parkline_mutex_##call(&page->ours[i - EACH]))

static void *shuffle(void *unused) {
    for (int turn = 0; turn < 40; turn++) {
        int i = random() % (2 * EACH);
        OK(page->held[i] ? ON(i, unlock) : ON(i, lock));
        page->held[i] ^= 1;
    }
    return unused;
}

static void shuffle_and_die(void) {
    shuffle(NULL);
    raise(SIGKILL);
}

static void a_death_releases_exactly_the_held_ones(void) {
    for (int round = 0; round < 200; round++) {
        if (round % 4) join(spawn(shuffle, NULL));
        else CHECK_EQ(next_status(start(shuffle_and_die)), SIGKILL);
        for (int i = 0; i < 2 * EACH; i++) {
            CHECK_EQ(ON(i, trylock), page->held[i] ? EOWNERDEAD : 0);
            if (page->held[i]) OK(ON(i, consistent));
            page->held[i] = 0;
            OK(ON(i, unlock));
        }
    }
}

int main(void) {
    if (emulated()) skip("qemu-user has no robust list");
    seed_random();
    page = shared_memory(sizeof *page);
    for (int i = 0; i < EACH; i++) {
        parkline_mutexattr_t attr;
        OK(parkline_mutexattr_init(&attr));
        OK(parkline_mutexattr_setpshared(&attr, PARKLINE_PROCESS_SHARED));
        OK(parkline_mutexattr_setrobust(&attr, PARKLINE_MUTEX_ROBUST));
        OK(parkline_mutexattr_setprotocol(&attr, i % 2 ? PARKLINE_PRIO_INHERIT : PARKLINE_PRIO_NONE));
        OK(parkline_mutex_init(&page->ours[i], &attr));
        init_mutex(&page->theirs[i], SHARED | ROBUST | (i % 2 ? INHERIT : 0));
    }
    RUN(a_death_releases_exactly_the_held_ones);
}
