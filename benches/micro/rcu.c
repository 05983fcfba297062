/* RCU's reads, beside liburcu's memb flavour: rcu FORM HAS-WRITER
 *
 * Each reader locks, follows the shared pointer, checks what it finds and unlocks. The writer replaces
 * the version, waits for a grace period, spoils the old one and rests for a millisecond. It prints what
 * benches/rounds.py reads. */
#define _LGPL_SOURCE
#include <parkline.h>
#include <stdatomic.h>
#include <urcu/urcu-memb.h>

#include "../bench.h"

/* _LGPL_SOURCE turns these names into the inlined forms. */
#undef urcu_memb_read_lock
#undef urcu_memb_read_unlock
void urcu_memb_read_lock(void);
void urcu_memb_read_unlock(void);

enum { BATCH = 1024, MOST_READERS = 4, MILLISECONDS = 100 };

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

static const struct form {
    const char *name;
    long (*read)(void);
    void (*synchronize)(void);
} FORMS[] = {
    {"parkline-called", ours_called, synchronize},
    {"parkline-inlined", ours_inlined, synchronize},
    {"liburcu-called", theirs_called, urcu_memb_synchronize_rcu},
    {"liburcu-inlined", theirs_inlined, urcu_memb_synchronize_rcu},
}, *form;
static atomic_long reads;

static void *reader(void *index) {
    pin((long)index);
    urcu_memb_register_thread();
    parkline_rcu_read_lock();
    parkline_rcu_read_unlock();
    reads += form->read();
    urcu_memb_unregister_thread();
    return NULL;
}

static void replace_version(void) {
    struct version *old = current, *fresh = &versions[old == versions];
    fresh->live = 1;
    parkline_rcu_assign_pointer(current, fresh);
    form->synchronize();
    old->live = 0;
}

int main(int argc, char **argv) {
    for (int i = 0; i < COUNT(FORMS) && argc > 1; i++)
        if (!strcmp(argv[1], FORMS[i].name)) form = &FORMS[i];
    MUST(form ? 0 : EINVAL);
    bool has_writer = argument(argc, argv, 2, "the number of writers", 0, 1, 0);
    find_processors();
    int readers = processors < MOST_READERS ? processors : MOST_READERS;
    pthread_t threads[MOST_READERS];
    versions[0].live = 1;
    current = versions;

    double wall = seconds(CLOCK_MONOTONIC), cpu = seconds(CLOCK_PROCESS_CPUTIME_ID);
    for (long i = 0; i < readers; i++) MUST(pthread_create(&threads[i], NULL, reader, (void *)i));
    while (seconds(CLOCK_MONOTONIC) - wall < MILLISECONDS / 1e3) {
        usleep(has_writer ? 1000 : MILLISECONDS * 1000);
        if (has_writer) replace_version();
    }
    stop = true;
    for (int i = 0; i < readers; i++) MUST(pthread_join(threads[i], NULL));
    printf("%ld %f %f 0\n", reads, seconds(CLOCK_MONOTONIC) - wall, seconds(CLOCK_PROCESS_CPUTIME_ID) - cpu);
}
