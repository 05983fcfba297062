/* C11's mutexes and condvars. */
#include "check.h"
#include <threads.h>

static mtx_t mutex;
static cnd_t cond;
static int turn;

static void *play(void *side) {
    for (int round = 0; round < 2000; round++) {
        CHECK_EQ(mtx_lock(&mutex), thrd_success);
        while (turn % 2 != (long)side) CHECK_EQ(cnd_wait(&cond, &mutex), thrd_success);
        turn++;
        CHECK_EQ(round % 2 ? cnd_signal(&cond) : cnd_broadcast(&cond), thrd_success);
        CHECK_EQ(mtx_unlock(&mutex), thrd_success);
    }
    return NULL;
}

static void two_threads_take_turns(void) {
    CHECK_EQ(mtx_init(&mutex, mtx_timed), thrd_success);
    CHECK_EQ(cnd_init(&cond), thrd_success);
    pthread_t other = spawn(play, (void *)1);
    play(NULL);
    join(other);
    CHECK_EQ(turn, 4000);
}

static void results_have_c11s_values(void) {
    struct timespec soon = in_ms(CLOCK_REALTIME, 2), bad = {0, -1};
    CHECK_EQ(mtx_trylock(&mutex), thrd_success);
    CHECK_EQ(mtx_trylock(&mutex), thrd_busy);
    CHECK_EQ(mtx_timedlock(&mutex, &soon), thrd_timedout);
    CHECK_EQ(cnd_timedwait(&cond, &mutex, &soon), thrd_timedout);
    CHECK_EQ(cnd_timedwait(&cond, &mutex, &bad), thrd_error);
    CHECK_EQ(mtx_unlock(&mutex), thrd_success);
    cnd_destroy(&cond);
    mtx_destroy(&mutex);

    CHECK_EQ(mtx_init(&mutex, mtx_timed | mtx_recursive), thrd_success);
    for (int i = 0; i < 2; i++) CHECK_EQ(mtx_trylock(&mutex), thrd_success);
    for (int i = 0; i < 2; i++) CHECK_EQ(mtx_unlock(&mutex), thrd_success);
    CHECK_EQ(mtx_unlock(&mutex), thrd_error);
}

int main(void) {
    RUN(two_threads_take_turns);
    RUN(results_have_c11s_values);
}
