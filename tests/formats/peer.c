/* One version's side of tests/formats/run: peer store|check|abandon|inherit FILE, or
 * peer work FILE SIDE beside a peer of the other side, 0 or 1. */
#include "objects.h"

enum { THREADS = 3, WORKERS = 2 * THREADS, ROUNDS = 1500, MEETINGS = 300, LIMIT = 2 };

/* What the workers keep behind the objects. */
struct file {
    struct objects objects;
    long counts[MUTEXES], turn, halves[2], arrivals, admitted, taken;
};

static struct file *file;
static struct objects *objects;

/* Loses an update unless the caller is alone. Now and then the others have to sleep. */
static void add_slowly(long *count, int round) {
    long seen = *count;
    if (round % 64 == 0) usleep(500);
    *count = seen + 1;
}

static void use_mutexes(int round) {
    for (int i = 0; i <= INHERITING; i++) {
        OK(pthread_mutex_lock(&objects->mutexes[i]));
        add_slowly(&file->counts[i], round);
        OK(pthread_mutex_unlock(&objects->mutexes[i]));
    }
}

static void use_rwlock(int round) {
    OK(pthread_rwlock_wrlock(&objects->rwlock));
    file->halves[0]++;
    add_slowly(&file->halves[1], round);
    OK(pthread_rwlock_unlock(&objects->rwlock));
    OK(pthread_rwlock_rdlock(&objects->rwlock));
    CHECK_EQ(file->halves[0], file->halves[1]);
    OK(pthread_rwlock_unlock(&objects->rwlock));
}

static void use_semaphore(int round) {
    OK(sem_wait(&objects->sem));
    CHECK(ADD(file->admitted, 1) <= LIMIT);
    if (round % 64 == 0) usleep(500);
    ADD(file->admitted, -1);
    OK(sem_post(&objects->sem));
}

/* The sides take turns, so each signal has to cross from one version to the other. */
static void use_condvar(long side, int round) {
    OK(pthread_mutex_lock(&objects->mutexes[PLAIN]));
    while (file->turn % 2 != side) OK(pthread_cond_wait(&objects->cond, &objects->mutexes[PLAIN]));
    file->turn++;
    OK(round % 2 ? pthread_cond_signal(&objects->cond) : pthread_cond_broadcast(&objects->cond));
    OK(pthread_mutex_unlock(&objects->mutexes[PLAIN]));
}

/* Each side produces for half the time, and consumes for the other half. */
static void use_buffer(long side, int round) {
    long item = round;
    if ((round < ROUNDS / 2) == side) return OK(parkline_buffer_put(&objects->buffer, &item));
    OK(parkline_buffer_take(&objects->buffer, &item));
    ADD(file->taken, item);
}

static void *work(void *side) {
    for (int round = 0; round < ROUNDS; round++) use_mutexes(round), use_rwlock(round), use_semaphore(round);
    for (int round = 0; round < ROUNDS / 2; round++) use_buffer((long)side, round);
    return NULL;
}

static void *work_back(void *side) {
    for (int round = ROUNDS / 2; round < ROUNDS; round++) use_buffer((long)side, round);
    return NULL;
}

static void in_threads(void *(*body)(void *), long side) {
    pthread_t threads[THREADS];
    for (int i = 0; i < THREADS; i++) threads[i] = spawn(body, (void *)side);
    for (int i = 0; i < THREADS; i++) join(threads[i]);
    meet(&objects->barrier);
}

static void work_beside_the_other(long side) {
    OK(sem_post(&objects->sem));
    for (int round = 1; round <= MEETINGS; round++) {
        ADD(file->arrivals, 1);
        meet(&objects->barrier);
        CHECK(LOAD(file->arrivals) >= 2 * round);
    }
    for (int round = 0; round < ROUNDS; round++) use_condvar(side, round);
    in_threads(work, side);
    in_threads(work_back, side);
    for (int i = 0; i <= INHERITING; i++) CHECK_EQ(file->counts[i], WORKERS * ROUNDS);
    CHECK_EQ(file->halves[1], WORKERS * ROUNDS);
    CHECK_EQ(file->taken, THREADS * (ROUNDS * (ROUNDS - 1L) / 2));
}

static void die(int signal) { (void)signal, _exit(0); }

/* Dies with a robust mutex, and in the middle of a put. */
static void abandon_locks(void) {
    OK(pthread_mutex_lock(&objects->mutexes[STURDY]));
    signal(SIGSEGV, die);
    parkline_buffer_put(&objects->buffer, mmap(NULL, 8, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
    _exit(1);
}

static void inherit_locks(void) {
    long item = 5;
    CHECK(recover(&objects->mutexes[STURDY], pthread_mutex_lock(&objects->mutexes[STURDY])));
    OK(pthread_mutex_unlock(&objects->mutexes[STURDY]));
    CHECK_EQ(parkline_buffer_trytake(&objects->buffer, &item), EAGAIN);
    OK(parkline_buffer_put(&objects->buffer, &(long){6}));
    OK(parkline_buffer_take(&objects->buffer, &item));
    CHECK_EQ(item, 6);
}

int main(int count, char **arguments) {
    CHECK(count >= 3);
    const char *command = arguments[1];
    int stores = !strcmp(command, "store");
    file = map_file(arguments[2], stores ? sizeof *objects : sizeof *file);
    objects = &file->objects;
    if (stores) store(objects);
    else if (!strcmp(command, "check")) check(objects);
    else if (!strcmp(command, "abandon")) abandon_locks();
    else if (!strcmp(command, "inherit")) inherit_locks();
    else CHECK(!strcmp(command, "work") && count == 4), work_beside_the_other(atol(arguments[3]));
}
