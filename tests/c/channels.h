/* The ways to hand a job to a sleeping process, behind one interface. */
#ifndef CHANNELS_H
#define CHANNELS_H

#include <parkline.h>

#include "check.h"

enum channel { SEMAPHORE, CONDVAR, BUFFER, CHANNELS };
static const char *const channel_names[] = {"semaphore", "condvar", "buffer"};

static enum channel channel;
static struct {
    parkline_sem_t sem;
    parkline_mutex_t mutex;
    parkline_cond_t cond;
    long jobs, done;
    parkline_buffer_t buffer;
    int slots[64];
} *board;

static inline void open_channel(enum channel which) {
    parkline_mutexattr_t mutex_attr;
    parkline_condattr_t cond_attr;
    channel = which;
    board = shared_memory(sizeof *board);
    OK(parkline_mutexattr_init(&mutex_attr));
    OK(parkline_mutexattr_setpshared(&mutex_attr, PARKLINE_PROCESS_SHARED));
    OK(parkline_condattr_init(&cond_attr));
    OK(parkline_condattr_setpshared(&cond_attr, PARKLINE_PROCESS_SHARED));
    OK(parkline_sem_init(&board->sem, 1, 0));
    OK(parkline_mutex_init(&board->mutex, &mutex_attr));
    OK(parkline_cond_init(&board->cond, &cond_attr));
    OK(parkline_buffer_init(&board->buffer, parkline_buffer_size(64, sizeof(int)), 64, sizeof(int),
                            PARKLINE_PROCESS_SHARED));
}

static inline void give_job(void) {
    if (channel == SEMAPHORE) OK(parkline_sem_post(&board->sem));
    if (channel == BUFFER) OK(parkline_buffer_put(&board->buffer, &(int){1}));
    if (channel != CONDVAR) return;
    OK(parkline_mutex_lock(&board->mutex));
    board->jobs++;
    OK(parkline_cond_signal(&board->cond));
    OK(parkline_mutex_unlock(&board->mutex));
}

static inline void unlock_board(void *unused) {
    (void)unused;
    OK(parkline_mutex_unlock(&board->mutex));
}

static inline void take_job(void) {
    if (channel == SEMAPHORE) OK(parkline_sem_wait(&board->sem));
    if (channel == BUFFER) OK(parkline_buffer_take(&board->buffer, &(int){0}));
    if (channel == CONDVAR) {
        OK(parkline_mutex_lock(&board->mutex));
        pthread_cleanup_push(unlock_board, NULL);
        while (!board->jobs) OK(parkline_cond_wait(&board->cond, &board->mutex));
        board->jobs--;
        pthread_cleanup_pop(1);
    }
    ADD(board->done, 1);
}

#define RUN_CHANNELS(test) (fprintf(stderr, "%s\n", #test), run_channels(test))

static inline void run_channels(void (*test)(void)) {
    for (enum channel which = 0; which < CHANNELS; which++) {
        fprintf(stderr, "  %s\n", channel_names[which]);
        open_channel(which);
        test();
    }
}

#endif
