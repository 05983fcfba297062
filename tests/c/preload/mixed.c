/* Any mix of parkline's and glibc's objects works, and shared ones stay in glibc's format. */
#include "glibc.h"
#include "mutex_kinds.h"

static struct { pthread_mutex_t mutex; pthread_cond_t cond; int turn; } *game;
static int (*lock)(pthread_mutex_t *) = pthread_mutex_lock;
static int (*unlock)(pthread_mutex_t *) = pthread_mutex_unlock;
static int (*wait_on)(pthread_cond_t *, pthread_mutex_t *) = pthread_cond_wait;
static int (*notify)(pthread_cond_t *) = pthread_cond_signal;

static void set_up(int kind, int shared_cond) {
    game = shared_memory(sizeof *game);
    init_mutex(&game->mutex, PTHREAD_MUTEX_ERRORCHECK | kind);
    init_cond(&game->cond, shared_cond);
}

static void *play(void *side) {
    for (int round = 0; round < 300; round++) {
        OK(lock(&game->mutex));
        while (game->turn % 2 != (long)side) OK(wait_on(&game->cond, &game->mutex));
        game->turn++;
        OK(unlock(&game->mutex));
        OK(notify(&game->cond));
    }
    return NULL;
}

static void release(void *mutex) { OK(unlock(mutex)); }

static void *wait_for_ever(void *unused) {
    OK(lock(&game->mutex));
    pthread_cleanup_push(release, &game->mutex);
    for (;;) OK(wait_on(&game->cond, &game->mutex));
    pthread_cleanup_pop(0);
    return unused;
}

static void every_mix_wakes_times_out_and_cancels(void) {
    static const int kinds[] = {0, SHARED, ROBUST, INHERIT};
    for (int mix = 0; mix < 8; mix++) {
        set_up(kinds[mix / 2], mix % 2);
        pthread_t doomed = spawn_blocked(wait_for_ever, NULL);
        OK(pthread_cancel(doomed));
        CHECK(join(doomed) == PTHREAD_CANCELED);

        pthread_t other = spawn(play, (void *)1);
        play(NULL);
        join(other);
        CHECK_EQ(game->turn, 600);

        struct timespec soon = in_ms(CLOCK_MONOTONIC, 1);
        CHECK_EQ(pthread_cond_timedwait(&game->cond, &game->mutex, &soon), EPERM);
        OK(lock(&game->mutex));
        int result;
        while (!(result = pthread_cond_timedwait(&game->cond, &game->mutex, &soon))) {}
        CHECK_EQ(result, ETIMEDOUT);
        OK(unlock(&game->mutex));
        OK(pthread_cond_destroy(&game->cond));
        OK(pthread_mutex_destroy(&game->mutex));
    }
}

static void a_peer_on_plain_glibc_shares_the_objects(void) {
    set_up(SHARED, 1);
    pid_t child = fork();
    if (child == 0) {
        lock = glibc_function("pthread_mutex_lock");
        unlock = glibc_function("pthread_mutex_unlock");
        wait_on = glibc_function("pthread_cond_wait");
        notify = glibc_function("pthread_cond_signal");
        CHECK(lock != pthread_mutex_lock);
        play((void *)1);
        _exit(0);
    }
    play(NULL);
    expect_clean_exit(child);
    CHECK_EQ(game->turn, 600);
}

int main(void) {
    RUN(every_mix_wakes_times_out_and_cancels);
    RUN(a_peer_on_plain_glibc_shares_the_objects);
}
