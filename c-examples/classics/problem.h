/* What the classical problems share. Each exits with 0 if it saw what it set out to show. */
#ifndef PROBLEM_H
#define PROBLEM_H

#include <errno.h>
#include <parkline.h>
#include <pthread.h>
#include <sched.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#define EXPECT(condition) ((condition) ? (void)0 : fail(__FILE__, __LINE__, #condition))

static inline void fail(const char *file, int line, const char *condition) {
    fprintf(stderr, "%s:%d: expected %s\n", file, line, condition);
    _exit(1);
}

/* A problem that hangs when it should not is ended by SIGALRM. */
__attribute__((constructor)) static void start_watchdog(void) {
    setvbuf(stdout, NULL, _IOLBF, 0);
    alarm(120);
}

struct task {
    pthread_t thread;
    void (*body)(int index);
    int index;
};

static inline void *run_task(void *pointer) {
    struct task *task = pointer;
    task->body(task->index);
    return NULL;
}

static inline void start(struct task *task, void (*body)(int), int index) {
    *task = (struct task){.body = body, .index = index};
    EXPECT(pthread_create(&task->thread, NULL, run_task, task) == 0);
}

static inline void finish(struct task *task) { EXPECT(pthread_join(task->thread, NULL) == 0); }

/* Runs body(0) to body(count - 1), each on a thread of its own, and waits for them. */
static inline void run_threads(int count, void (*body)(int)) {
    struct task tasks[count];
    for (int i = 0; i < count; i++) start(&tasks[i], body, i);
    for (int i = 0; i < count; i++) finish(&tasks[i]);
}

/* Takes a moment, as real work would, so that other threads get their chance to interfere. */
static inline void work(void) { usleep(20); }

#define AWAIT(condition) while (!(condition)) usleep(100)

/* Dijkstra's names for a semaphore's two operations. */
static inline void P(parkline_fifosem_t *sem) { EXPECT(parkline_fifosem_wait(sem) == 0); }
static inline void V(parkline_fifosem_t *sem) { EXPECT(parkline_fifosem_post(sem) == 0); }

/* Negative while threads wait: -2 means that two do. */
static inline int value_of(parkline_fifosem_t *sem) {
    int value;
    parkline_fifosem_getvalue(sem, &value);
    return value;
}

/* Holds up the caller until `count` threads have come to the same `meeting`. */
static inline void meet(parkline_atomic_t *meeting, int count) {
    parkline_atomic_inc_return(meeting);
    AWAIT(parkline_atomic_read_acquire(meeting) >= count);
}

/* Lets a group share a semaphore: the first one in takes it, and the last one out returns it. */
struct group {
    parkline_mutex_t mutex;
    int members;
};

static inline void join_group(struct group *group, parkline_fifosem_t *sem) {
    parkline_mutex_lock(&group->mutex);
    if (++group->members == 1) P(sem);
    parkline_mutex_unlock(&group->mutex);
}

static inline void leave_group(struct group *group, parkline_fifosem_t *sem) {
    parkline_mutex_lock(&group->mutex);
    if (--group->members == 0) V(sem);
    parkline_mutex_unlock(&group->mutex);
}

#endif
