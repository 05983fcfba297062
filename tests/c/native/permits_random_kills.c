/* Holders and waiters are killed and stopped at random: never more than N are inside, and no permit
 * or place in the queue is lost. A second, rough run adds weights, and deletes the file.
 * PARKLINE_TEST_KILLS and PARKLINE_TEST_SEED choose the runs. */
#include <fcntl.h>
#include <parkline.h>

#include "permits_file.h"
#include "victims.h"

enum { PERMITS = 3, WORKERS = 100, MOST_STOPPED = 40 };

static char name[64], path[128];
static parkline_permits_t *permits;
static long ticket; /* Numbers the workers from 1. */
static int own_place, is_rough;
static struct {
    long occupant[PERMITS], turns, told, found_inside;
    long turns_at[WORKERS];
    char doomed[];
} *shared;

static int take(unsigned *indices, unsigned weight) {
    struct timespec soon = in_ms(CLOCK_MONOTONIC, random() % 3);
    switch (random() % 8) {
    case 0: return parkline_permits_tryacquire_many(permits, indices, weight);
    case 1: return parkline_permits_clockacquire_many(permits, indices, weight, CLOCK_MONOTONIC, &soon);
    default: return parkline_permits_acquire_many(permits, indices, weight);
    }
}

static void work(void) {
    srandom(random() + ticket);
    /* Half use the handle that they inherited. */
    if (ticket % 2) OK(parkline_permits_open(&permits, name, is_rough ? O_CREAT : 0, 0600, PERMITS));
    for (;;) {
        unsigned indices[PERMITS], weight = is_rough ? 1 + random() % PERMITS : 1;
        int result = take(indices, weight);
        if (result == EAGAIN || result == ETIMEDOUT) continue;
        if (result == EOWNERDEAD) ADD(shared->told, 1);
        else OK(result);
        for (unsigned i = 0; i < weight; i++) {
            CHECK(indices[i] < PERMITS);
            long before = __atomic_exchange_n(&shared->occupant[indices[i]], ticket, __ATOMIC_SEQ_CST);
            if (!before) continue;
            /* News of a death goes with a deleted file. */
            CHECK((result == EOWNERDEAD || is_rough) && LOAD(shared->doomed[before]));
            ADD(shared->found_inside, 1);
        }
        if (random() % 2) usleep(random() % 200);
        /* Long enough for a file that has forgotten it to let another in. */
        if (is_rough && random() % 200 == 0) usleep(30000);
        for (unsigned i = 0; i < weight; i++)
            CHECK_EQ(__atomic_exchange_n(&shared->occupant[indices[i]], 0, __ATOMIC_SEQ_CST), ticket);
        ADD(shared->turns, 1), ADD(shared->turns_at[own_place], 1);
        for (unsigned i = 0; i < weight; i++) OK(parkline_permits_release(permits, indices[i]));
    }
}

static struct { pid_t id; long ticket; int is_stopped; } workers[WORKERS];

static void hire(int place) {
    workers[place].ticket = ++ticket;
    workers[place].is_stopped = 0;
    own_place = place;
    workers[place].id = start(work);
}

static void fire(int place) {
    STORE(shared->doomed[workers[place].ticket], 1);
    kill_and_reap(workers[place].id);
}

/* Holders are few among so many, so half of the victims are picked from them. */
static int pick(void) {
    long inside = random() % 2 ? LOAD(shared->occupant[random() % PERMITS]) : 0;
    for (int place = 0; place < WORKERS; place++)
        if (workers[place].ticket == inside) return place;
    return random() % WORKERS;
}

static void resume_all(void) {
    for (int place = 0; place < WORKERS; place++) {
        if (workers[place].is_stopped) OK(kill(workers[place].id, SIGCONT));
        workers[place].is_stopped = 0;
    }
}

/* The others go on past stopped workers, and leave them whatever they hold. A stop that would leave
 * them no permit is undone. */
static void stop_some(int count) {
    for (int i = 0; i < count; i++) {
        int place = pick();
        if (!workers[place].is_stopped) stop(workers[place].id);
        workers[place].is_stopped = 1;
    }
    int file = open(path, O_RDONLY), frozen = 0;
    for (int index = 0; index < PERMITS; index++) {
        unsigned long word;
        CHECK_EQ(pread(file, &word, sizeof word, WORDS_AT + index * sizeof word), sizeof word);
        for (int place = 0; place < WORKERS; place++) {
            if (!workers[place].is_stopped || (pid_t)(word % PID_LIMIT) != workers[place].id) continue;
            if (++frozen < PERMITS) continue;
            OK(kill(workers[place].id, SIGCONT));
            workers[place].is_stopped = 0;
        }
    }
    OK(close(file));
    long turns = LOAD(shared->turns);
    AWAIT(LOAD(shared->turns) > turns + 20);
}

/* No worker has been forgotten in the queue. */
static void await_a_turn_for_each(void) {
    for (int place = 0; place < WORKERS; place++) STORE(shared->turns_at[place], 0);
    for (int place = 0; place < WORKERS; place++) AWAIT(LOAD(shared->turns_at[place]));
}

static void run(void) {
    long kills = setting("PARKLINE_TEST_KILLS", 400), longest_line = 0, deletions = 0;
    ticket = 0;
    shared = shared_memory(sizeof *shared + kills + WORKERS + 1);
    OK(parkline_permits_open(&permits, name, O_CREAT | O_EXCL, 0600, PERMITS));
    for (int place = 0; place < WORKERS; place++) hire(place);
    for (long done = 0; done < kills; done++) {
        usleep(random() % 1000);
        if (done % 200 == 199) resume_all(), await_a_turn_for_each();
        if (is_rough) {
            if (random() % 10 == 0) deletions += unlink(path) == 0;
        } else {
            if (random() % 20 == 0) resume_all(), stop_some(random() % 4 ? 1 : MOST_STOPPED);
            long line = permits_in_line(path);
            if (line > longest_line) longest_line = line;
        }
        int place = pick();
        fire(place);
        hire(place);
    }
    for (int place = 0; place < WORKERS; place++) fire(place);

    unsigned index;
    for (int i = 0; i < PERMITS; i++) {
        int result = parkline_permits_tryacquire(permits, &index);
        CHECK(result == EOWNERDEAD || (result == 0 && (is_rough || !shared->occupant[index])));
    }
    CHECK_EQ(parkline_permits_tryacquire(permits, &index), EAGAIN);
    /* With permits to spare, a look at their number clears the dead out of the queue. */
    for (index = 0; index < PERMITS; index++) OK(parkline_permits_release(permits, index));
    OK(parkline_permits_getvalue(permits, &index));
    CHECK(index == PERMITS && permits_extent(path) == 0);
    CHECK(is_rough ? deletions > kills / 50 : longest_line > WORKERS / 2);
    OK(parkline_permits_unlink(name));
    OK(parkline_permits_close(permits));
    CHECK(shared->found_inside > 0 && shared->told <= (kills + WORKERS) * (is_rough ? PERMITS : 1));
    fprintf(stderr, "%ld kills, %ld deletions, %ld turns, %ld told of a death\n", kills, deletions,
            shared->turns, shared->told);
}

int main(void) {
    seed_random();
    snprintf(name, sizeof name, "parkline-test-kills-%d", getpid());
    permits_path(path, name);
    for (is_rough = 0; is_rough < 2; is_rough++) run();
}
