/* RCU's read rate, beside liburcu's memb flavour.
 *
 *   rcu [MILLISECONDS [READERS]]
 *
 * Each reader locks, follows the shared pointer, checks what it finds and unlocks. The writer, when
 * there is one, replaces the version, waits for a grace period, spoils the old one and rests for a
 * millisecond. The forms take turns, and each figure is the median of its rounds. */
#define _LGPL_SOURCE
#include <parkline.h>
#include <urcu/urcu-memb.h>

#include "bench.h"

/* _LGPL_SOURCE turns these names into the inlined forms. */
#undef urcu_memb_read_lock
#undef urcu_memb_read_unlock
void urcu_memb_read_lock(void);
void urcu_memb_read_unlock(void);

enum { ROUNDS = 5, BATCH = 1024, MAX_READERS = 256 };

static _Alignas(128) struct version { _Alignas(128) long live; } versions[2], *current;
static _Alignas(128) atomic_bool stop;

#define READER(name, lock, dereference, unlock)                          \
    static __attribute__((noinline, aligned(64))) long name(void) {      \
        long reads = 0;                                                  \
        for (; !stop; reads += BATCH) {                                  \
            long live = 0;                                               \
            for (int i = 0; i < BATCH; i++) {                            \
                lock();                                                  \
                live += dereference(current)->live;                      \
                unlock();                                                \
            }                                                            \
            MUST(live == BATCH ? 0 : ESTALE);                            \
        }                                                                \
        return reads;                                                    \
    }

READER(ours_called, parkline_rcu_read_lock, parkline_rcu_dereference, parkline_rcu_read_unlock)
READER(theirs_called, urcu_memb_read_lock, rcu_dereference, urcu_memb_read_unlock)
READER(ours_inlined, parkline_rcu_read_lock_inline, parkline_rcu_dereference,
       parkline_rcu_read_unlock_inline)
READER(theirs_inlined, _urcu_memb_read_lock, rcu_dereference, _urcu_memb_read_unlock)

static void synchronize(void) { MUST(parkline_rcu_synchronize()); }

/* In pairs: ours, then theirs. */
static const struct form {
    const char *name;
    long (*read)(void);
    void (*synchronize)(void);
} FORMS[] = {
    {"parkline, calls", ours_called, synchronize},
    {"liburcu memb, calls", theirs_called, urcu_memb_synchronize_rcu},
    {"parkline, inlined", ours_inlined, synchronize},
    {"liburcu memb, inlined", theirs_inlined, urcu_memb_synchronize_rcu},
};

static const struct form *form;
static pthread_barrier_t start;
static double rates[MAX_READERS];

static void *reader(void *index) {
    pin((long)index);
    urcu_memb_register_thread();
    parkline_rcu_read_lock();
    parkline_rcu_read_unlock();
    pthread_barrier_wait(&start);
    double began = seconds(CLOCK_MONOTONIC);
    long reads = form->read();
    rates[(long)index] = reads / (seconds(CLOCK_MONOTONIC) - began);
    urcu_memb_unregister_thread();
    return NULL;
}

/* Stores all readers' reads a second, and the mean grace period in seconds. */
static void run(int readers, double duration, bool writer, double *rate, double *grace) {
    pthread_t threads[MAX_READERS];
    stop = false;
    MUST(pthread_barrier_init(&start, NULL, readers + 1));
    for (long i = 0; i < readers; i++) MUST(pthread_create(&threads[i], NULL, reader, (void *)i));
    pthread_barrier_wait(&start);

    double end = seconds(CLOCK_MONOTONIC) + duration, waited = 0;
    long updates = 0;
    do {
        usleep(writer ? 1000 : duration * 1e6);
        if (!writer) break;
        struct version *old = current, *fresh = &versions[old == versions];
        fresh->live = 1;
        parkline_rcu_assign_pointer(current, fresh);
        double began = seconds(CLOCK_MONOTONIC);
        form->synchronize();
        waited += seconds(CLOCK_MONOTONIC) - began;
        old->live = 0;
        updates++;
    } while (seconds(CLOCK_MONOTONIC) < end);

    stop = true;
    *rate = 0;
    for (int i = 0; i < readers; i++) {
        MUST(pthread_join(threads[i], NULL));
        *rate += rates[i];
    }
    *grace = updates ? waited / updates : 0;
    MUST(pthread_barrier_destroy(&start));
}

static int ascending(const void *left, const void *right) {
    double a = *(const double *)left, b = *(const double *)right;
    return (a > b) - (a < b);
}

static double median(double *values) {
    qsort(values, ROUNDS, sizeof *values, ascending);
    return values[ROUNDS / 2];
}

static void compare(int readers, double duration, bool writer) {
    double rate[COUNT(FORMS)][ROUNDS], grace[COUNT(FORMS)][ROUNDS];
    for (int round = 0; round < ROUNDS; round++)
        for (int i = 0; i < COUNT(FORMS); i++) {
            form = &FORMS[i];
            run(readers, duration, writer, &rate[i][round], &grace[i][round]);
        }
    printf("\n%-23s %16s %12s%s\n", writer ? "With a writer" : "Readers alone", "million reads/s",
           "of liburcu", writer ? "  grace period, us" : "");
    for (int i = 0; i < COUNT(FORMS); i++) {
        printf("%-23s %16.1f %12.2f", FORMS[i].name, median(rate[i]) / 1e6,
               median(rate[i]) / median(rate[i | 1]));
        if (writer) printf(" %17.1f", median(grace[i]) * 1e6);
        putchar('\n');
    }
}

int main(int argc, char **argv) {
    find_processors();
    int milliseconds = argument(argc, argv, 1, "milliseconds", 1, 60000, 300);
    int readers = argument(argc, argv, 2, "readers", 1, MAX_READERS, processors < 4 ? processors : 4);
    versions[0].live = 1;
    current = versions;
    printf("Processors: %d. Readers: %d. Medians of %d rounds of %d ms.\n", processors, readers,
           ROUNDS, milliseconds);
    compare(readers, milliseconds / 1e3, false);
    compare(readers, milliseconds / 1e3, true);
}
