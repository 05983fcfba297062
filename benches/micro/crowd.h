/* Times one operation in a crowd of threads: PROGRAM NAME THREADS MILLISECONDS
 * With 0 threads it runs in a process that never starts one. It prints what benches/rounds.py reads. */
#include <signal.h>
#include <sys/time.h>

#include "../bench.h"

#define OWN_LINE __attribute__((aligned(128)))
/* Defines `name`, which repeats `operation` until the time is up. */
#define REPEAT(name, operation)                            \
    static __attribute__((aligned(64))) long name(long id) { \
        long turns = 0;                                    \
        for ((void)id; !is_over(); turns++) { operation; } \
        return turns;                                      \
    }

struct operation {
    const char *name;
    long (*repeat)(long id);
};

static struct OWN_LINE { int flag; } over;
static const struct operation *chosen;

static inline bool is_over(void) { return __atomic_load_n(&over.flag, __ATOMIC_RELAXED); }
static void end(int signal) { __atomic_store_n(&over.flag, signal, __ATOMIC_RELAXED); }
static void *member(void *id) { return (void *)chosen->repeat((long)id); }

static int time_crowd(int argc, char **argv, const struct operation *operations, int count) {
    enum { MOST = 4096 };
    static pthread_t threads[MOST];
    for (int i = 0; i < count && argc > 1; i++)
        if (!strcmp(argv[1], operations[i].name)) chosen = &operations[i];
    MUST(chosen ? 0 : EINVAL);
    int crowd = argument(argc, argv, 2, "threads", 0, MOST, 1);
    int milliseconds = argument(argc, argv, 3, "milliseconds", 1, 60000, 1000);
    struct itimerval timer = {{0, 0}, {milliseconds / 1000, milliseconds % 1000 * 1000}};
    double wall = seconds(CLOCK_MONOTONIC), cpu = seconds(CLOCK_PROCESS_CPUTIME_ID);
    signal(SIGALRM, end);
    MUST(setitimer(ITIMER_REAL, &timer, NULL) ? errno : 0);
    for (long id = 0; id < crowd; id++) MUST(pthread_create(&threads[id], NULL, member, (void *)id));
    long total = crowd ? 0 : chosen->repeat(0);
    for (int id = 0; id < crowd; id++) {
        void *turns;
        MUST(pthread_join(threads[id], &turns));
        total += (long)turns;
    }
    printf("%ld %.9f %.9f 0\n", total, seconds(CLOCK_MONOTONIC) - wall, seconds(CLOCK_PROCESS_CPUTIME_ID) - cpu);
    return 0;
}
