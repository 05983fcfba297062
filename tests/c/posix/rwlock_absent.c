/* No kind of rwlock waits for a waiter that is stopped, and its sleepers cost nothing. */
#include <sys/resource.h>

#include "check.h"

enum { MOST = 40 };

static pthread_rwlock_t lock;
static int stopped, release[2];

static int take(char how) { return (how == 'w' ? pthread_rwlock_wrlock : pthread_rwlock_rdlock)(&lock); }

static void *pass_through(void *how) {
    OK(take(*(char *)how));
    OK(pthread_rwlock_unlock(&lock));
    return NULL;
}

static void await_release(void) {
    char byte;
    CHECK_EQ(read(release[0], &byte, 1), 1);
}

static void release_and_join(pthread_t *threads, int count) {
    for (int i = 0; i < count; i++) CHECK_EQ(write(release[1], "", 1), 1);
    for (int i = 0; i < count; i++) join(threads[i]);
}

static void stay_stopped(int signal) {
    (void)signal;
    ADD(stopped, 1);
    await_release();
}

static int kind, pshared, biased;

static void create(void) {
    pthread_rwlockattr_t attributes;
    OK(pthread_rwlockattr_init(&attributes));
    OK(pthread_rwlockattr_setkind_np(&attributes, kind));
    OK(pthread_rwlockattr_setpshared(&attributes, pshared));
    OK(pthread_rwlock_init(&lock, &attributes));
    for (int i = 0; biased && i < 1000; i++) pass_through("r");
}

/* Takes a new lock as `holder` says, and stops one waiter behind it for each letter of `waiters`. */
static int hold_and_stop(char holder, char *waiters, pthread_t *threads) {
    int count = strlen(waiters);
    create();
    OK(take(holder));
    stopped = 0;
    for (int i = 0; i < count; i++) threads[i] = spawn_blocked(pass_through, &waiters[i]);
    for (int i = 0; i < count; i++) OK(pthread_kill(threads[i], SIGUSR1));
    AWAIT(LOAD(stopped) == count);
    return count;
}

static long own_sleeps(void) {
    struct rusage usage;
    OK(getrusage(RUSAGE_THREAD, &usage));
    return usage.ru_nvcsw;
}

/* Each is the holder, and then its waiters. */
static char *const queues[] = {"wr", "ww", "wrwrwr", "wwwr", "rw", "rwww"};
#define EACH_QUEUE(queue) \
    for (char *const *each = queues, *queue; each < *(&queues + 1) && (queue = *each); each++)

static void a_running_thread_passes_stopped_waiters_and_sleeps_once_at_most(void) {
    pthread_t threads[MOST];
    EACH_QUEUE(queue) for (char *first = "rw"; *first; first++) {
        int count = hold_and_stop(queue[0], queue + 1, threads);
        OK(pthread_rwlock_unlock(&lock));
        long before = own_sleeps();
        pass_through(first);
        for (int i = 0; i < 1000; i++) pass_through(&"rw"[i % 2]);
        /* Once for each side's turn. An emulator adds its own sleeps. */
        CHECK(emulated() || own_sleeps() - before <= 2);
        release_and_join(threads, count);
    }
}

static void a_try_takes_a_lock_that_nobody_holds(void) {
    pthread_t threads[MOST];
    EACH_QUEUE(queue) for (int writes = 0; writes < 2; writes++) {
        int count = hold_and_stop(queue[0], queue + 1, threads);
        OK(pthread_rwlock_unlock(&lock));
        OK((writes ? pthread_rwlock_trywrlock : pthread_rwlock_tryrdlock)(&lock));
        OK(pthread_rwlock_unlock(&lock));
        release_and_join(threads, count);
    }
}

static void sleepers_pass_stopped_waiters(void) {
    pthread_t threads[MOST];
    EACH_QUEUE(queue) for (char *sleeper = "rw"; *sleeper; sleeper++) {
        /* Such a reader would not sleep. */
        if (queue[0] == 'r' && *sleeper == 'r' && kind == PTHREAD_RWLOCK_PREFER_READER_NP) continue;
        int count = hold_and_stop(queue[0], queue + 1, threads);
        pthread_t first = spawn_blocked(pass_through, sleeper), second = spawn_blocked(pass_through, sleeper);
        OK(pthread_rwlock_unlock(&lock));
        join(first);
        join(second);
        release_and_join(threads, count);
    }
}

static pid_t ids[MOST];
static int started, entered;

static void *enter_and_stay(void *how) {
    STORE(ids[ADD(started, 1) - 1], gettid());
    OK(take(*(char *)how));
    ADD(entered, 1);
    await_release();
    OK(pthread_rwlock_unlock(&lock));
    return NULL;
}

/* How often the started threads have gone to sleep. */
static long their_sleeps(void) {
    long all = 0, count;
    for (int i = 0; i < started; i++) {
        char text[128];
        await_asleep(ids[i]);
        snprintf(text, sizeof text, "/proc/%d/status", ids[i]);
        FILE *file = fopen(text, "r");
        CHECK(file);
        while (fgets(text, sizeof text, file))
            if (sscanf(text, "voluntary_ctxt_switches: %ld", &count) == 1) all += count;
        fclose(file);
    }
    return all;
}

static void hold_with_sleepers(char holder, char *waiter, int count, pthread_t *threads) {
    create();
    OK(take(holder));
    started = entered = 0;
    for (int i = 0; i < count; i++) threads[i] = spawn_blocked(enter_and_stay, waiter);
}

static void sleepers_do_not_poll(void) {
    pthread_t threads[1];
    for (char *pair = "rwwrww"; *pair; pair += 2) {
        hold_with_sleepers(pair[0], pair + 1, 1, threads);
        long before = their_sleeps();
        usleep(60000);
        CHECK(emulated() || their_sleeps() == before);
        OK(pthread_rwlock_unlock(&lock));
        release_and_join(threads, 1);
    }
}

static void an_unlock_wakes_one_of_many_writers(void) {
    pthread_t threads[MOST];
    hold_with_sleepers('w', "w", MOST, threads);
    long before = their_sleeps();
    OK(pthread_rwlock_unlock(&lock));
    AWAIT(LOAD(entered));
    CHECK(emulated() || their_sleeps() - before < MOST / 4);
    release_and_join(threads, MOST);
}

static void a_write_unlock_wakes_only_one_side(void) {
    pthread_t threads[MOST];
    hold_with_sleepers('w', "w", MOST / 2, threads);
    for (int i = MOST / 2; i < MOST; i++) threads[i] = spawn_blocked(enter_and_stay, "r");
    long before = their_sleeps();
    OK(pthread_rwlock_unlock(&lock));
    int writers_first = kind == PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP;
    AWAIT(LOAD(entered) == (writers_first ? 1 : MOST / 2));
    /* Each has gone to sleep inside. One writer of a phase-fair lock wakes to hold back new readers. */
    CHECK(emulated() || their_sleeps() - before <= entered + 1);
    release_and_join(threads, MOST);
}

static void check_kind(int number, int sharing) {
    kind = number, pshared = sharing;
    for (biased = 0; biased <= (pshared == PTHREAD_PROCESS_PRIVATE); biased++) {
        fprintf(stderr, "kind %d, pshared %d, biased %d\n", kind, pshared, biased);
        RUN(a_running_thread_passes_stopped_waiters_and_sleeps_once_at_most);
        RUN(a_try_takes_a_lock_that_nobody_holds);
        RUN(sleepers_pass_stopped_waiters);
        RUN(sleepers_do_not_poll);
    }
    RUN(an_unlock_wakes_one_of_many_writers);
    RUN(a_write_unlock_wakes_only_one_side);
}

int main(void) {
    OK(pipe(release));
    signal(SIGUSR1, stay_stopped);
    check_kind(PTHREAD_RWLOCK_PREFER_READER_NP, PTHREAD_PROCESS_PRIVATE);
    check_kind(PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP, PTHREAD_PROCESS_PRIVATE);
#ifdef PARKLINE_RWLOCK_PHASE_FAIR
    /* The preload leaves shared locks to glibc, which has no third kind. */
    check_kind(PARKLINE_RWLOCK_PHASE_FAIR, PTHREAD_PROCESS_PRIVATE);
    check_kind(PTHREAD_RWLOCK_PREFER_READER_NP, PTHREAD_PROCESS_SHARED);
    check_kind(PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP, PTHREAD_PROCESS_SHARED);
    check_kind(PARKLINE_RWLOCK_PHASE_FAIR, PTHREAD_PROCESS_SHARED);
#endif
}
