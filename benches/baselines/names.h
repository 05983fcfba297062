/* Just enough of POSIX's names to run the benchmark's programs on a baseline. It has no error checks,
 * cancellation or shared objects. The includer defines `struct lock`, `struct event` and the calls below. */
#include <errno.h>
#include <pthread.h>

static inline int try_acquire(struct lock *);
/* These two return 0 or ETIMEDOUT. A null `until` means never. */
static inline int acquire(struct lock *, clockid_t, const struct timespec *until);
static inline int await(struct event *, struct lock *, clockid_t, const struct timespec *until);
static inline void release(struct lock *);
static inline void notify(struct event *, int everyone);
static inline void retire(struct event *);

/* glibc's initializers put the type at offset 16. */
struct mutex {
    union { struct lock lock; char room[16]; };
    int type, extra_holds;
    void *holder;
};
struct condvar { struct event event; clockid_t clock; };

static inline int is_recursive(const struct mutex *mutex) { return (mutex->type & 3) == PTHREAD_MUTEX_RECURSIVE; }

static inline int enter(void *object, int may_wait, clockid_t clock, const struct timespec *until) {
    struct mutex *mutex = object;
    if (is_recursive(mutex) && mutex->holder == __builtin_thread_pointer()) {
        mutex->extra_holds++;
        return 0;
    }
    int error = may_wait ? acquire(&mutex->lock, clock, until) : try_acquire(&mutex->lock) ? 0 : EBUSY;
    if (!error && is_recursive(mutex)) mutex->holder = __builtin_thread_pointer();
    return error;
}

int pthread_mutex_lock(pthread_mutex_t *mutex) { return enter(mutex, 1, CLOCK_MONOTONIC, NULL); }
int pthread_mutex_trylock(pthread_mutex_t *mutex) { return enter(mutex, 0, CLOCK_MONOTONIC, NULL); }
int pthread_mutex_destroy(pthread_mutex_t *mutex) { return (void)mutex, 0; }

int pthread_mutex_unlock(pthread_mutex_t *object) {
    struct mutex *mutex = (struct mutex *)object;
    if (is_recursive(mutex)) {
        if (mutex->extra_holds > 0) return mutex->extra_holds--, 0;
        mutex->holder = NULL;
    }
    release(&mutex->lock);
    return 0;
}

static int wait_on(void *condvar, void *object, clockid_t clock, const struct timespec *until) {
    struct mutex *mutex = object;
    void *holder = mutex->holder;
    if (holder) mutex->holder = NULL;
    int error = await(&((struct condvar *)condvar)->event, &mutex->lock, clock, until);
    if (holder) mutex->holder = holder;
    return error;
}

int pthread_cond_init(pthread_cond_t *object, const pthread_condattr_t *attributes) {
    struct condvar *condvar = (struct condvar *)object;
    *condvar = (struct condvar){.clock = CLOCK_REALTIME};
    return attributes ? pthread_condattr_getclock(attributes, &condvar->clock) : 0;
}

int pthread_cond_destroy(pthread_cond_t *condvar) { return retire((struct event *)condvar), 0; }
int pthread_cond_signal(pthread_cond_t *condvar) { return notify((struct event *)condvar, 0), 0; }
int pthread_cond_broadcast(pthread_cond_t *condvar) { return notify((struct event *)condvar, 1), 0; }
int pthread_cond_wait(pthread_cond_t *condvar, pthread_mutex_t *mutex) {
    return wait_on(condvar, mutex, CLOCK_MONOTONIC, NULL);
}
int pthread_cond_timedwait(pthread_cond_t *condvar, pthread_mutex_t *mutex, const struct timespec *until) {
    return wait_on(condvar, mutex, ((struct condvar *)condvar)->clock, until);
}
int pthread_cond_clockwait(pthread_cond_t *condvar, pthread_mutex_t *mutex, clockid_t clock,
                           const struct timespec *until) {
    return wait_on(condvar, mutex, clock, until);
}
