/* Seeded random mixes of every primitive, with timeouts, signals, cancellation and fork.
 *
 * Usage: soak SECONDS [FIRST-SEED]
 * Each round is a process of its own with one seed, and ends with every count checked. Its threads
 * meet often, so a lost wake-up is not covered by a later one: the round hangs. */
#include "operations.h"
#include <sys/prctl.h>

enum { MAX_THREADS = 2000, ROUND_SECONDS = 120 };

static pthread_t workers[MAX_THREADS];
static int phases, steps, working;
static unsigned long round_seed;

static pthread_t spawn_small(void *(*body)(void *), long argument) {
    pthread_attr_t attr;
    pthread_t thread;
    OK(pthread_attr_init(&attr));
    OK(pthread_attr_setstacksize(&attr, 256 << 10));
    OK(pthread_create(&thread, &attr, body, (void *)argument));
    OK(pthread_attr_destroy(&attr));
    return thread;
}

static void *work(void *index) {
    seed_thread(round_seed, (long)index + 1);
    for (int phase = 0; phase < phases; phase++) {
        for (int step = below(steps) + 1; step > 0; step--) random_operation();
        phase % 2 ? meet_at_barrier() : meet_at_broadcast();
    }
    ADD(working, -1);
    return NULL;
}

static void *wait_until_cancelled(void *index) {
    seed_thread(round_seed, -(long)index - 1);
    for (;;) below(2) ? borrow_token() : borrow_unit();
    return NULL;
}

static void on_signal(int signal) {
    (void)signal;
    int saved = errno;
    OK(sem_post(&signals_posted));
    /* Now and then the thread is stuck for so long that others overrule it. */
    if (ADD(signals_handled, 1) % 16 == 0) usleep(25000);
    errno = saved;
}

static void make_chaos(void) {
    for (long victims = 0; LOAD(working);) {
        usleep(below(2000));
        if (below(2)) {
            OK(pthread_kill(workers[below(threads)], SIGUSR1));
            continue;
        }
        pthread_t victim = spawn_small(wait_until_cancelled, victims++);
        usleep(below(500));
        OK(pthread_cancel(victim));
        CHECK(join(victim) == PTHREAD_CANCELED);
    }
}

static void run_round(void) {
    seed_thread(round_seed, 0);
    int limits[] = {2, 3, 4, 8, 8, 16, 32, 64, 200, MAX_THREADS};
    int limit = limits[below(10)];
    threads = working = below(4) ? 2 + below(limit - 1) : limit;
    phases = 2 + below(4000 / threads);
    steps = 1 + below(100000 / (threads * phases) + 1);
    if (below(5) == 0) stay_on_one_cpu();
    struct sigaction action = {.sa_handler = on_signal, .sa_flags = below(2) ? SA_RESTART : 0};
    OK(sigaction(SIGUSR1, &action, NULL));

    create_objects();
    for (long i = 0; i < threads; i++) workers[i] = spawn_small(work, i);
    make_chaos();
    for (int i = 0; i < threads; i++) join(workers[i]);
    check_and_destroy_objects(phases);
}

int main(int argc, char **argv) {
    if (argc < 2) return fputs("usage: soak SECONDS [FIRST-SEED]\n", stderr), 2;
    struct timespec end = in_ms(CLOCK_MONOTONIC, 1000 * atol(argv[1]));
    unsigned long first = argc > 2 ? strtoul(argv[2], NULL, 0) : 1;
    int *most_threads = shared_memory(sizeof(int));
    round_seed = first;
    do {
        pid_t round = fork();
        CHECK(round >= 0);
        if (round == 0) {
            prctl(PR_SET_PDEATHSIG, SIGKILL);
            alarm(ROUND_SECONDS);
            run_round();
            if (threads > *most_threads) *most_threads = threads;
            _exit(0);
        }
        int status;
        CHECK_EQ(waitpid(round, &status, 0), round);
        if (status) {
            int hung = WIFSIGNALED(status) && WTERMSIG(status) == SIGALRM;
            fprintf(stderr, "seed %lu %s (status %#x)\n", round_seed, hung ? "hung" : "failed", status);
            return 1;
        }
        round_seed++;
    } while (!has_passed(CLOCK_MONOTONIC, end));
    printf("seeds %lu to %lu passed, with up to %d threads\n", first, round_seed - 1, *most_threads);
}
