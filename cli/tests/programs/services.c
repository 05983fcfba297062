/* Programs that block in other ways than on POSIX locks, or that a profiler could disturb. */
#include <fcntl.h>
#include <parkline.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/sem.h>
#include <sys/wait.h>
#include <unistd.h>

#define APART __attribute__((noinline, noclone))

static parkline_mutex_t left = PARKLINE_MUTEX_INITIALIZER, right = PARKLINE_MUTEX_INITIALIZER;
static pthread_mutex_t table = PTHREAD_MUTEX_INITIALIZER;
static volatile int is_done, signals;
static int set;

static pthread_t start(void *(*body)(void *)) {
    pthread_t thread;
    pthread_create(&thread, 0, body, 0);
    return thread;
}

APART static void *await_file(void *unused) {
    if (flock(open("guarded", O_RDONLY), LOCK_EX)) abort();
    return unused;
}

APART static void *await_set(void *unused) {
    if (semop(set, &(struct sembuf){0, -1, 0}, 1) == 0) abort();
    return unused;
}

APART static void *retry_later(void *unused) {
    while (!is_done) usleep(5000);
    return unused;
}

static void outside(void) {
    set = semget(IPC_PRIVATE, 1, 0600);
    flock(open("guarded", O_RDONLY | O_CREAT, 0600), LOCK_EX);
    start(await_file), start(await_set), start(retry_later);
    usleep(1500000);
    semctl(set, 0, IPC_RMID);
}

APART static void *cross(void *is_reversed) {
    parkline_mutex_lock(is_reversed ? &right : &left);
    for (is_done++; is_done < 2;) usleep(1000);
    parkline_mutex_lock(is_reversed ? &left : &right);
    abort();
}

/* The deadlock is in a child. */
static void own_deadlock(void) {
    if (fork()) _exit(wait(0) < 0);
    alarm(20);
    start(cross);
    while (!is_done) usleep(1000);
    cross("");
}

APART static void *want_own(void *unused) {
    parkline_mutex_lock(&left), parkline_mutex_unlock(&left);
    return unused;
}

APART static void hold_own(void) {
    parkline_mutex_lock(&left);
    start(want_own);
    usleep(200000);
    parkline_mutex_unlock(&left);
}

APART static void *hog(void *unused) {
    for (int i = 0; i < 2000; i++) pthread_mutex_lock(&table), usleep(200), pthread_mutex_unlock(&table);
    is_done = 1;
    return unused;
}

APART static void victim(void) {
    start(hog);
    while (!is_done) usleep(5000), pthread_mutex_lock(&table), pthread_mutex_unlock(&table);
}

static void *want_table(void *unused) {
    pthread_mutex_lock(&table), pthread_mutex_unlock(&table);
    return unused;
}

/* Calls through code that only a perf map names. It is a copy of `relay`. */
__attribute__((section("relay_code"))) APART int relay(void *(*call)(void *)) { return !call(0); }

static void *through_generated_code(void *unused) {
    extern char __start_relay_code[], __stop_relay_code[];
    char path[64], *code = mmap(0, 4096, PROT_READ | PROT_WRITE | PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    memcpy(code, __start_relay_code, __stop_relay_code - __start_relay_code);
    __builtin___clear_cache(code, code + 4096);
    snprintf(path, sizeof path, "/tmp/perf-%d.map", getpid());
    FILE *map = fopen(path, "w");
    fprintf(map, "%lx 1000 Script: handle request\n", (long)code), fclose(map);
    ((__typeof__(relay) *)code)(want_table);
    unlink(path);
    return unused;
}

static void generated(void) {
    pthread_mutex_lock(&table);
    pthread_t thread = start(through_generated_code);
    usleep(900000);
    pthread_mutex_unlock(&table), pthread_join(thread, 0);
}

static void count(int signal) { signals += !!signal; }

static void signal_the_group(void) {
    signal(SIGTERM, count);
    kill(0, SIGTERM);
    while (usleep(300000)) {}
    exit(signals);
}

static void lock_memory(void) {
    long resident;
    if (mlockall(MCL_CURRENT | MCL_FUTURE) || fscanf(fopen("/proc/self/statm", "r"), "%*d %ld", &resident) != 1) exit(2);
    exit(resident * getpagesize() > 32 << 20);
}

int main(int count, char **words) {
    const char *name = words[count - 1];
    if (!strcmp(name, "outside")) outside();
    if (!strcmp(name, "own-deadlock")) own_deadlock();
    if (!strcmp(name, "own-hold")) hold_own(), usleep(50000);
    if (!strcmp(name, "victim")) victim();
    if (!strcmp(name, "generated")) generated();
    if (!strcmp(name, "group")) signal_the_group();
    if (!strcmp(name, "lock-memory")) lock_memory();
}
