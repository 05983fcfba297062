/* Holders that all have process id 1, each in a PID namespace of its own, are told apart. */
#include <parkline.h>

#include "private_shm.h"
#include "victims.h"

static int *ready;
static void (*in_namespace)(void);

static void enter_namespace(void) {
    if (unshare(CLONE_NEWPID) != 0) STORE(*ready, -1), _exit(0);
    expect_clean_exit(start(in_namespace));
}

/* Returns the namespace's parent, whose death kills the process inside. */
static pid_t start_as_init(void (*body)(void)) {
    STORE(*ready, 0);
    in_namespace = body;
    pid_t parent = start(enter_namespace);
    AWAIT(LOAD(*ready));
    if (LOAD(*ready) < 0) skip("PID namespaces are not permitted");
    return parent;
}

static parkline_permits_t *open_as_init(void) {
    parkline_permits_t *permits;
    CHECK_EQ(getpid(), 1);
    OK(parkline_permits_open(&permits, "shared", O_CREAT, 0600, 2));
    return permits;
}

static void hold(void) {
    unsigned index;
    OK(parkline_permits_acquire(open_as_init(), &index));
    STORE(*ready, 1);
    for (;;) pause();
}

static void wait_for_the_first_to_die(void) {
    parkline_permits_t *permits = open_as_init();
    unsigned index;
    CHECK_EQ(parkline_permits_tryacquire(permits, &index), EAGAIN);
    CHECK_EQ(parkline_permits_release(permits, 0), EPERM);
    STORE(*ready, 1);
    CHECK_EQ(parkline_permits_acquire(permits, &index), EOWNERDEAD);
    CHECK_EQ(index, 0);
    CHECK_EQ(parkline_permits_tryacquire(permits, &index), EAGAIN);
}

int main(void) {
    if (emulated()) skip("qemu-user cannot start its threads in a new PID namespace");
    use_private_shm("");
    ready = shared_memory(sizeof *ready);
    pid_t first = start_as_init(hold), second = start_as_init(hold);
    pid_t waiter = start_as_init(wait_for_the_first_to_die);
    kill_and_reap(first);
    expect_clean_exit(waiter);
    kill_and_reap(second);
}
