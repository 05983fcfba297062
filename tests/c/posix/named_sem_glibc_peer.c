/* Named semaphores work with plain glibc in the other process, whichever side makes them. */
#include "glibc.h"

struct side {
    sem_t *(*open)(const char *, int, ...);
    int (*wait)(sem_t *), (*post)(sem_t *), (*unlink)(const char *);
};

static void play(struct side maker, struct side guest) {
    char ping_name[64], pong_name[64];
    snprintf(ping_name, sizeof ping_name, "/parkline-test-ping-%d", getpid());
    snprintf(pong_name, sizeof pong_name, "/parkline-test-pong-%d", getpid());
    sem_t *ping = maker.open(ping_name, O_CREAT | O_EXCL, 0600, 0);
    sem_t *pong = maker.open(pong_name, O_CREAT | O_EXCL, 0600, 1);
    CHECK(ping && pong);
    pid_t parent = getpid(), child = fork();
    if (child == 0) {
        CHECK((ping = guest.open(ping_name, 0)) && (pong = guest.open(pong_name, 0)));
        OK(guest.unlink(ping_name));
        OK(guest.unlink(pong_name));
        for (int round = 0; round < 1000; round++) {
            OK(guest.wait(ping));
            if (round == 0) await_asleep(parent);
            OK(guest.post(pong));
        }
        _exit(0);
    }
    OK(maker.wait(pong));
    await_asleep(child);
    for (int round = 0; round < 1000; round++) {
        OK(maker.post(ping));
        OK(maker.wait(pong));
    }
    expect_clean_exit(child);
    FAILS_WITH(sem_trywait(ping), EAGAIN);
    FAILS_WITH(sem_trywait(pong), EAGAIN);
}

static void either_side_may_make_the_semaphores(void) {
    struct side parkline = {sem_open, sem_wait, sem_post, sem_unlink};
    struct side glibc = {glibc_function("sem_open"), glibc_function("sem_wait"),
                         glibc_function("sem_post"), glibc_function("sem_unlink")};
    CHECK(glibc.open != parkline.open && glibc.wait != parkline.wait);
    play(parkline, glibc);
    play(glibc, parkline);
}

int main(void) { RUN(either_side_may_make_the_semaphores); }
