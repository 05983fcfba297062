/* Two threads take turns on a mutex and a condvar, which hangs if their calls reach two libraries. */
#include "check.h"

enum { TURNS = 200 };

struct game {
    pthread_mutex_t mutex;
    pthread_cond_t changed;
    int turn;
};

/* Takes every other turn. Each player locks TURNS times. */
static void take_turns(struct game *game, int side) {
    for (int i = 0; i < TURNS; i++) {
        OK(pthread_mutex_lock(&game->mutex));
        while (game->turn % 2 != side) OK(pthread_cond_wait(&game->changed, &game->mutex));
        game->turn++;
        OK(pthread_cond_signal(&game->changed));
        OK(pthread_mutex_unlock(&game->mutex));
    }
}
