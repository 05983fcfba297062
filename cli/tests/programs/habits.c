/* Threads that wait in ways which look alike, and processes that get out of sight. */
#include "common.h"

#include <linux/futex.h>
#include <spawn.h>
#include <sys/resource.h>
#include <sys/syscall.h>

static void together(void (*body)(long), int count) {
    thread *threads[4];
    for (int i = 0; i < count; i++) threads[i] = start(body, i);
    for (int i = 0; i < count; i++) join(threads[i]);
}

/* A lock of the program's own, whose names give nothing away. */
atomic_int word, never;

APART static void come_in(void) {
    while (atomic_exchange(&word, 1)) syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 1, NULL); /* own futex */
}

APART static void go_out(void) {
    word = 0;
    syscall(SYS_futex, &word, FUTEX_WAKE_PRIVATE, 1);
}

static void use_word(long) { come_in(), go_out(); }
static void sleep_for_good(long) { syscall(SYS_futex, &never, FUTEX_WAIT_BITSET_PRIVATE, 0, NULL, NULL, ~0); }

static void own_futex(void) {
    start_blocked(sleep_for_good, 0);
    come_in();
    thread *waiter = start_blocked(use_word, 0);
    usleep(50000);
    go_out();
    join(waiter);
    errno = 0;
    REQUIRE(syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 7, NULL) == -1 && errno == EAGAIN);
    REQUIRE(syscall(SYS_futex, &word, FUTEX_WAKE_BITSET, 1, NULL, NULL, 0) == -1 && errno == EINVAL);
    REQUIRE(syscall(SYS_getpid) == getpid());
}

static void own_deadlock(void) { come_in(), join(start(use_word, 0)); }

/* One semaphore is a lock, and the other a queue of work. */
sem_t guard, jobs;

static void use_guard(long) { sem_wait(&guard), sem_post(&guard); }

static void serve(long) {
    pthread_setname_np(pthread_self(), "server");
    for (int i = 0; i < 2; i++) sem_wait(&jobs);
}

static void semaphores(void) {
    sem_init(&guard, 0, 0), sem_init(&jobs, 0, 0);
    thread *server = start_blocked(serve, 0), *users[5];
    for (int i = 0; i < 5; i++) users[i] = start_blocked(use_guard, 0);
    usleep(200000);
    sem_post(&guard), sem_post(&jobs);
    usleep(100000);
    sem_post(&jobs);
    for (int i = 0; i < 5; i++) join(users[i]);
    join(server);
}

/* Python's way to join a thread. */
static void handshake(void) {
    sem_init(&guard, 0, 0);
    thread *joiner = start_blocked(use_guard, 0);
    sem_post(&guard);
    join(joiner);
}

/* An interpreter's lock, made of a condvar, beside a pool that passes its last wake-up along. */
pthread_mutex_t state = PTHREAD_MUTEX_INITIALIZER;
pthread_cond_t vacant = PTHREAD_COND_INITIALIZER, work = PTHREAD_COND_INITIALIZER;
static int turn, is_over;

static void interpret(long self) {
    for (int i = 0; i < 10; i++) {
        pthread_mutex_lock(&state);
        while (turn != self) pthread_cond_wait(&vacant, &state);
        pthread_mutex_unlock(&state);
        usleep(10000);
        pthread_mutex_lock(&state);
        turn = !self;
        pthread_cond_signal(&vacant);
        pthread_mutex_unlock(&state);
    }
}

static void await_work(long) {
    pthread_mutex_lock(&state);
    while (!is_over) pthread_cond_wait(&work, &state); /* pool */
    pthread_cond_signal(&work);
    pthread_mutex_unlock(&state);
}

static void dismiss(int ms) {
    pthread_mutex_lock(&state); /* dismiss */
    is_over = 1;
    pthread_cond_signal(&work);
    if (ms) usleep(ms * 1000);
    pthread_mutex_unlock(&state);
}

static void condvars(void) {
    thread *pool[] = {start_blocked(await_work, 0), start_blocked(await_work, 0)};
    together(interpret, 2);
    dismiss(0);
    join(pool[0]), join(pool[1]);
}

static void kept_from_mutex(void) {
    thread *worker = start_blocked(await_work, 0);
    dismiss(500);
    join(worker);
}

/* Many locks behind a wrapper, which together outweigh one that is waited for longer than any. */
APART static void my_mutex_lock(pthread_mutex_t *mutex) { REQUIRE(pthread_mutex_lock(mutex) == 0); }

APART static void update_row(long mutex) {
    my_mutex_lock((pthread_mutex_t *)mutex); /* row */
    pthread_mutex_unlock((pthread_mutex_t *)mutex);
}

static void stripes(void) {
    enum { ROWS = 20 };
    pthread_mutex_t *rows = calloc(ROWS, sizeof *rows);
    thread *all[ROWS];
    for (int i = 0; i < ROWS; i++) {
        pthread_mutex_lock(&rows[i]);
        all[i] = start_blocked(update_row, (long)&rows[i]);
    }
    pthread_mutex_lock(&state);
    thread *single = start_blocked(update_row, (long)&state);
    usleep(100000);
    for (int i = 0; i < ROWS; i++) pthread_mutex_unlock(&rows[i]);
    usleep(20000);
    pthread_mutex_unlock(&state);
    for (int i = 0; i < ROWS; i++) join(all[i]);
    join(single);
}

/* glibc's own lock on a stream. */
static void print(long) { putchar('\n'); }

static void stream(void) {
    flockfile(stdout);
    thread *printer = start_blocked(print, 0);
    sleep(3);
    funlockfile(stdout);
    join(printer);
}

static void children(void) {
    char *words[] = {"child", NULL}, *nothing[] = {NULL};
    REQUIRE(posix_spawn(NULL, "/bin/true", NULL, NULL, words, nothing) == 0);
    REQUIRE(posix_spawn(NULL, "/bin/echo", NULL, NULL, words, environ) == 0);
    if (fork() == 0) execve("/bin/false", words, nothing);
    if (fork() == 0) execve("/no/such", words, nothing), _exit(0);
    if (fork() == 0) setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0}), abort();
    while (wait(NULL) > 0) continue;
}

/* Goes into the background, and has its one wait only after its parent has gone. */
static void server(void) {
    int parent = getpid();
    if (fork() != 0) return;
    close(STDOUT_FILENO), close(STDERR_FILENO);
    while (getppid() == parent) usleep(1000);
    sleep(2);
    pthread_mutex_lock(&state);
    thread *waiter = start_blocked(update_row, (long)&state);
    pthread_mutex_unlock(&state);
    join(waiter);
}

static void lingering(void) {
    if (fork() == 0) close(STDOUT_FILENO), close(STDERR_FILENO), sleep(120);
}

int main(int argc, char **argv) {
    SCENARIO(own_futex);
    SCENARIO(own_deadlock);
    SCENARIO(semaphores);
    SCENARIO(handshake);
    SCENARIO(condvars);
    SCENARIO(kept_from_mutex);
    SCENARIO(stripes);
    SCENARIO(stream);
    SCENARIO(children);
    SCENARIO(server);
    SCENARIO(lingering);
    return 98;
}
