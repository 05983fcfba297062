/* A worker pool that shrugs off kill -9.
 *
 * Six workers share two permits, and so two work benches. The parent kills a worker in the middle of
 * its job, again and again. With sem_wait and sem_post the second kill would hang the pool; here the
 * next worker gets the permit, hears of the death, and tidies the bench. */
#define _DEFAULT_SOURCE 1
#include <errno.h>
#include <fcntl.h>
#include <parkline.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

enum { BENCHES = 2, WORKERS = 6, JOBS_EACH = 20, KILLS = 5 };

static parkline_permits_t *permits;
static struct {
    atomic_int occupant[BENCHES], done, tidied;
} *shared;

static void check(int error, const char *what) {
    if (error == 0) return;
    fprintf(stderr, "%s: %s\n", what, strerror(error));
    exit(1);
}

static unsigned take_a_bench(void) {
    unsigned bench;
    int result = parkline_permits_acquire(permits, &bench);
    if (result == EOWNERDEAD) {
        /* The permit is ours, but its last holder left things half done. */
        printf("bench %u: tidying up after process %d\n", bench, shared->occupant[bench]);
        shared->occupant[bench] = 0;
        shared->tidied++;
    } else {
        check(result, "acquire");
    }
    check(atomic_exchange(&shared->occupant[bench], getpid()) ? EBUSY : 0, "two at one bench");
    return bench;
}

static void leave(unsigned bench) {
    shared->occupant[bench] = 0;
    check(parkline_permits_release(permits, bench), "release");
}

static void work(void) {
    for (int job = 0; job < JOBS_EACH; job++) {
        unsigned bench = take_a_bench();
        usleep(1000);
        shared->done++;
        leave(bench);
    }
}

static void get_stuck(void) {
    take_a_bench();
    raise(SIGSTOP);
}

static pid_t start(void (*body)(void)) {
    pid_t child = fork();
    check(child < 0 ? errno : 0, "fork");
    if (child == 0) body(), exit(0);
    return child;
}

int main(void) {
    char name[64];
    setvbuf(stdout, NULL, _IOLBF, 0);
    shared = mmap(NULL, sizeof *shared, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    check(shared == MAP_FAILED ? errno : 0, "mmap");
    snprintf(name, sizeof name, "worker-pool-%d", getpid());
    check(parkline_permits_open(&permits, name, O_CREAT | O_EXCL, 0600, BENCHES), "open");
    /* Children inherit the handle. Unrelated programs would need the name to stay. */
    check(parkline_permits_unlink(name), "unlink");

    for (int i = 0; i < WORKERS; i++) start(work);
    for (int i = 0; i < KILLS; i++) {
        pid_t victim = start(get_stuck);
        waitpid(victim, NULL, WUNTRACED);
        printf("kill -9 %d, which holds a permit\n", victim);
        kill(victim, SIGKILL);
        waitpid(victim, NULL, 0);
    }
    while (wait(NULL) > 0) continue;

    /* Every permit is still there. */
    for (int i = 0; i < BENCHES; i++) take_a_bench();
    for (unsigned bench = 0; bench < BENCHES; bench++) leave(bench);
    parkline_permits_close(permits);
    printf("%d jobs done, %d workers killed, %d permits recovered\n", shared->done, KILLS,
           shared->tidied);
    return shared->done == WORKERS * JOBS_EACH && shared->tidied == KILLS ? 0 : 1;
}
