/* Programs for `parkline profile --pid` to look at. Each says "ready" on standard error, and runs
 * until it is killed. */
#define _GNU_SOURCE
#include <errno.h>
#include <linux/futex.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/epoll.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#define FRAME __attribute__((noinline))

pthread_mutex_t left = PTHREAD_MUTEX_INITIALIZER, right = PTHREAD_MUTEX_INITIALIZER;
pthread_mutex_t ledger = PTHREAD_MUTEX_INITIALIZER, queue_lock = PTHREAD_MUTEX_INITIALIZER;
pthread_rwlock_t table = PTHREAD_RWLOCK_INITIALIZER;
pthread_cond_t has_work = PTHREAD_COND_INITIALIZER;
pthread_barrier_t both;
sem_t tickets;
int own_word;
/* Work after a call keeps it from becoming a jump. */
static volatile int steps;

static pthread_t start(void *(*body)(void *), const char *name) {
    pthread_t thread;
    if (pthread_create(&thread, NULL, body, NULL)) abort();
    pthread_setname_np(thread, name);
    return thread;
}

static void ready(void) { fputs("ready\n", stderr); }

FRAME void take(pthread_mutex_t *mutex) {
    pthread_mutex_lock(mutex);
    steps++;
}

FRAME void leave_return_addresses(int depth) {
    if (depth) leave_return_addresses(depth - 1);
    steps++;
}

/* Its array lies over the return addresses of an earlier call. */
FRAME void cross(pthread_mutex_t *first, pthread_mutex_t *second) {
    volatile char untouched[400];
    untouched[0] = 0;
    take(first);
    pthread_barrier_wait(&both);
    take(second);
    steps += untouched[0];
}

FRAME void *eastward(void *unused) {
    leave_return_addresses(20);
    cross(&left, &right);
    steps++;
    return unused;
}

FRAME void *westward(void *unused) {
    leave_return_addresses(20);
    cross(&right, &left);
    steps++;
    return unused;
}

FRAME void *want_left(void *unused) {
    take(&left);
    steps++;
    return unused;
}

FRAME void *poll_left(void *unused) {
    take(&right);
    pthread_barrier_wait(&both);
    struct timespec deadline = {time(NULL) + 1000, 0};
    steps += pthread_mutex_timedlock(&left, &deadline);
    return unused;
}

FRAME void write_to_disk(void) {
    usleep(20000);
    steps++;
}

FRAME void *audit(void *unused) {
    for (;;) {
        take(&ledger);
        write_to_disk();
        pthread_mutex_unlock(&ledger);
        usleep(1000);
    }
    return unused;
}

FRAME void *deposit(void *unused) {
    for (;;) {
        take(&ledger);
        pthread_mutex_unlock(&ledger);
        usleep(1000);
    }
    return unused;
}

FRAME void *await_work(void *unused) {
    pthread_mutex_lock(&queue_lock);
    for (;;) pthread_cond_wait(&has_work, &queue_lock);
    return unused;
}

FRAME void *await_ticket(void *unused) {
    if (sem_wait(&tickets)) _exit(1);
    return unused;
}

FRAME void *await_word(void *unused) {
    if (syscall(SYS_futex, &own_word, FUTEX_WAIT_PRIVATE, 0, NULL)) _exit(1);
    return unused;
}

FRAME void *read_table(void *unused) {
    steps += pthread_rwlock_rdlock(&table);
    return unused;
}

/* A stop by ptrace or by a signal would end this wait with EINTR. */
FRAME void *await_event(void *unused) {
    struct epoll_event event;
    _exit(epoll_wait(epoll_create1(0), &event, 1, -1) ? errno : 0);
    return unused;
}

FRAME void *outlive_main(void *unused) {
    ready();
    take(&left);
    steps++;
    return unused;
}

int main(int count, char **words) {
    const char *mode = count > 1 ? words[1] : "";
    alarm(150);
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    pthread_barrier_init(&both, NULL, 2);
    sem_init(&tickets, 0, 0);
    if (!strcmp(mode, "deadlock")) {
        start(eastward, "east");
        start(westward, "west");
    } else if (!strcmp(mode, "timed")) {
        start(eastward, "east");
        start(poll_left, "patient");
    } else if (!strcmp(mode, "join")) {
        take(&left);
        pthread_t thread = start(want_left, "wanting");
        ready();
        pthread_join(thread, NULL);
    } else if (!strcmp(mode, "abandoned")) {
        pthread_join(start(want_left, "gone"), NULL);
        start(want_left, "wanting");
    } else if (!strcmp(mode, "headless")) {
        take(&left);
        start(outlive_main, "wanting");
        pthread_exit(NULL);
    } else if (!strcmp(mode, "contended")) {
        start(audit, "auditor");
        for (int i = 0; i < 2; i++) start(deposit, "teller");
        for (int i = 0; i < 4; i++) start(await_work, "worker");
    } else if (!strcmp(mode, "kinds")) {
        pthread_rwlock_wrlock(&table);
        start(read_table, "reader");
        start(await_work, "worker");
        start(await_ticket, "queuer");
        start(await_word, "own");
        start(await_event, "poller");
    } else if (!strcmp(mode, "private")) {
        prctl(PR_SET_DUMPABLE, 0);
    } else if (!strcmp(mode, "exec")) {
        ready();
        getchar();
        execl(words[0], words[0], "deadlock", NULL);
    } else {
        return 2;
    }
    ready();
    for (;;) pause();
}
