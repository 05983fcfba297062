/* A daemon opens permits, and then forks, closes its descriptors or drops root, in any mixture. */
#include <parkline.h>

#include "private_shm.h"
#include "victims.h"

enum { CLOSES = 1, DROPS_ROOT = 2, LOSES_THE_NAME = 4, ALL_MIXTURES = 8, NOBODY = 65534 };

static parkline_permits_t *permits;
static int mixture, *holding;

static void become_a_daemon(void) {
    if (mixture & CLOSES)
        for (int descriptor = 3; descriptor < 64; descriptor++) close(descriptor);
    if (mixture & DROPS_ROOT) OK(setgid(NOBODY)), OK(setuid(NOBODY));
    /* A change of user clears it. */
    prctl(PR_SET_PDEATHSIG, SIGKILL);
}

static void take(int expected) {
    unsigned index;
    CHECK_EQ(parkline_permits_acquire(permits, &index), expected);
}

static void expect_none(void) {
    unsigned index;
    CHECK_EQ(parkline_permits_tryacquire(permits, &index), EAGAIN);
}

static void stay(void) {
    ADD(*holding, 1);
    for (;;) pause();
}

static void hold(void) { become_a_daemon(), take(0), stay(); }
static void take_then_change(void) { take(0), become_a_daemon(), stay(); }
static void succeed(void) { become_a_daemon(), expect_none(), ADD(*holding, 1), take(EOWNERDEAD), stay(); }

static pid_t start_ready(void (*body)(void)) {
    int before = LOAD(*holding);
    pid_t child = start(body);
    AWAIT(LOAD(*holding) > before);
    return child;
}

static void a_daemon_takes_keeps_and_inherits_permits(void) {
    void (*firsts[])(void) = {hold, take_then_change};
    for (mixture = 0; mixture < ALL_MIXTURES * 2; mixture++) {
        STORE(*holding, 0);
        OK(parkline_permits_open(&permits, "daemon", O_CREAT | O_EXCL, 0600, 1));
        if (mixture & LOSES_THE_NAME) OK(parkline_permits_unlink("daemon"));
        pid_t first = start_ready(firsts[mixture / ALL_MIXTURES]), second = start_ready(succeed);
        expect_none();
        /* It stays a zombie, and only the second daemon looks. */
        OK(kill(first, SIGKILL));
        AWAIT(LOAD(*holding) == 3);
        expect_none();
        kill_and_reap(first), kill_and_reap(second);
        take(EOWNERDEAD);
        OK(parkline_permits_close(permits));
        if (!(mixture & LOSES_THE_NAME)) OK(parkline_permits_unlink("daemon"));
    }
}

static void run_a_server(void) {
    parkline_permits_t *own;
    OK(parkline_permits_open(&own, "daemon", 0, 0, 0));
    permits = own;
    become_a_daemon();
    start(hold);
    for (;;) pause();
}

static void run_a_container(void) {
    if (unshare(CLONE_NEWPID) != 0) STORE(*holding, -1), _exit(0);
    start(run_a_server);
    for (;;) pause();
}

static void a_worker_without_rights_keeps_its_permit_until_its_container_ends(void) {
    mixture = CLOSES | DROPS_ROOT;
    STORE(*holding, 0);
    OK(parkline_permits_open(&permits, "daemon", O_CREAT | O_EXCL, 0600, 1));
    pid_t container = start(run_a_container);
    AWAIT(LOAD(*holding));
    if (LOAD(*holding) < 0) skip("PID namespaces are not permitted");
    expect_none();
    kill_and_reap(container);
    take(EOWNERDEAD);
}

int main(void) {
    if (emulated()) skip("qemu-user cannot start its threads in a new PID namespace");
    if (geteuid() != 0) skip("it needs root");
    use_private_shm("");
    holding = shared_memory(sizeof *holding);
    RUN(a_daemon_takes_keeps_and_inherits_permits);
    RUN(a_worker_without_rights_keeps_its_permit_until_its_container_ends);
}
