/* A baseline: Google's nsync, the fastest outside library that has been tried under real programs. */
#include <nsync.h>

struct lock { nsync_mu mu; };
struct event { nsync_cv cv; };

#include "names.h"

static inline int try_acquire(struct lock *lock) { return nsync_mu_trylock(&lock->mu); }
static inline void release(struct lock *lock) { nsync_mu_unlock(&lock->mu); }
static inline void retire(struct event *event) { (void)event; }

/* nsync has no timed lock, and `names.h` asks for none. */
static inline int acquire(struct lock *lock, clockid_t clock, const struct timespec *until) {
    (void)clock, (void)until;
    nsync_mu_lock(&lock->mu);
    return 0;
}

static inline void notify(struct event *event, int everyone) {
    everyone ? nsync_cv_broadcast(&event->cv) : nsync_cv_signal(&event->cv);
}

/* Its deadlines are on the real-time clock. */
static inline int await(struct event *event, struct lock *lock, clockid_t clock, const struct timespec *until) {
    nsync_time deadline = until ? *until : nsync_time_no_deadline, reading;
    if (until && clock != CLOCK_REALTIME && clock_gettime(clock, &reading) == 0)
        deadline = nsync_time_sub(nsync_time_add(nsync_time_now(), deadline), reading);
    return nsync_cv_wait_with_deadline(&event->cv, &lock->mu, deadline, NULL);
}
