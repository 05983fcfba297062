/* Two unrelated processes take turns, sharing nothing but the names of two semaphores.
 *
 * In two terminals, in either order:
 *
 *     rendezvous ping /demo
 *     rendezvous pong /demo
 *
 * With no arguments it starts both sides itself.
 */
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <parkline.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>

enum { ROUNDS = 3, PATIENCE_SECONDS = 60 };

/* Whichever side comes first creates the semaphore, at zero. */
static parkline_sem_t *open_turn(const char *name) {
    parkline_sem_t *turn = parkline_sem_open(name, O_CREAT, 0600, 0);
    if (turn == PARKLINE_SEM_FAILED) {
        perror(name);
        exit(1);
    }
    return turn;
}

static bool wait_for(parkline_sem_t *turn) {
    struct timespec deadline;
    clock_gettime(CLOCK_MONOTONIC, &deadline);
    deadline.tv_sec += PATIENCE_SECONDS;
    while (parkline_sem_clockwait(turn, CLOCK_MONOTONIC, &deadline) != 0) {
        if (errno != EINTR) {
            perror("waiting for the other side");
            return false;
        }
    }
    return true;
}

static int play(const char *side, const char *meeting) {
    bool is_ping = strcmp(side, "ping") == 0, ok = true;
    char my_name[PATH_MAX], their_name[PATH_MAX];
    snprintf(my_name, sizeof my_name, "%s.%s", meeting, side);
    snprintf(their_name, sizeof their_name, "%s.%s", meeting, is_ping ? "pong" : "ping");
    parkline_sem_t *mine = open_turn(my_name), *theirs = open_turn(their_name);

    /* Pong announces itself by giving ping the first turn, and has the last turn itself. */
    for (int round = 1; round <= ROUNDS && ok; round++) {
        if (!is_ping) parkline_sem_post(theirs);
        ok = wait_for(mine);
        if (ok) printf("%s %d from process %d\n", side, round, (int)getpid());
        fflush(stdout);
        if (ok && is_ping) parkline_sem_post(theirs);
    }

    /* Names outlive processes. Unlinking does not disturb a side that has them open. */
    if (!is_ping || !ok) {
        parkline_sem_unlink(my_name);
        parkline_sem_unlink(their_name);
    }
    parkline_sem_close(mine);
    parkline_sem_close(theirs);
    return !ok;
}

/* Forks before anything is opened, so that the sides meet by name alone. */
static int play_both(void) {
    char meeting[64];
    int status;
    snprintf(meeting, sizeof meeting, "/parkline-rendezvous-%d", (int)getpid());
    pid_t child = fork();
    if (child < 0) {
        perror("fork");
        return 1;
    }
    if (child == 0) return play("pong", meeting);
    int failed = play("ping", meeting);
    return waitpid(child, &status, 0) != child || status != 0 || failed;
}

int main(int argc, char **argv) {
    if (argc == 1) return play_both();
    if (argc == 3 && (strcmp(argv[1], "ping") == 0 || strcmp(argv[1], "pong") == 0)) {
        return play(argv[1], argv[2]);
    }
    fprintf(stderr, "usage: %s [ping|pong /NAME]\n", argv[0]);
    return 2;
}
