/* Tells ThreadSanitizer what parkline's calls order. parkline.h includes this under
 * -fsanitize=thread, and nothing else should. Every name that ends in an underscore is private.
 *
 * A wrapper reports a release before a call that lets another thread go on, and an acquire after a
 * call that succeeded. Each is tied to an address, its channel: an acquire follows every earlier
 * release on its channel. An edge too many hides a race; an edge too few invents one. */
#ifndef PARKLINE_H
#error "include parkline.h instead"
#endif
#ifndef PARKLINE_TSAN_H
#define PARKLINE_TSAN_H

#include <errno.h>
#include <pthread.h>

/* The casts and null pointers are C's, whatever warnings a C++ program has asked for. */
#pragma GCC system_header

#ifdef __cplusplus
extern "C" {
#endif

void parkline_tsan_acquire_(const void *channel) __asm__("__tsan_acquire");
void parkline_tsan_release_(const void *channel) __asm__("__tsan_release");
void parkline_tsan_ignore_(const char *file, int line) __asm__("AnnotateIgnoreWritesBegin");
void parkline_tsan_heed_(const char *file, int line) __asm__("AnnotateIgnoreWritesEnd");
int parkline_tsan_at_thread_exit_(void (*function)(void *), void *argument, void *library)
    __asm__("__cxa_thread_atexit_impl");

/* Channels that belong to no object. */
enum {
    PARKLINE_TSAN_ENDED_THREADS_,
    PARKLINE_TSAN_FENCES_,
    PARKLINE_TSAN_ATOMIC_RELEASES_,
    PARKLINE_TSAN_RCU_READERS_,
    PARKLINE_TSAN_RCU_WRITERS_,
    PARKLINE_TSAN_RCU_CALLBACKS_,
    PARKLINE_TSAN_CLOSED_PERMITS_,
    PARKLINE_TSAN_PERMITS_,
    PARKLINE_TSAN_STAND_INS_ = PARKLINE_TSAN_PERMITS_ + PARKLINE_PERMITS_MAX
};

/* Nothing reads or writes a channel, so these are addresses in the library's code, on which all
 * of a program's files and plug-ins agree. */
static inline const void *parkline_tsan_global_(uintptr_t index) {
    return (const void *)((uintptr_t)parkline_mb + index);
}

/* The channel of an object that may be freed before its waiters return. Freeing memory erases the
 * channels in it. The modulus is a prime, so that an array's objects differ. */
static inline const void *parkline_tsan_stand_in_(const void *object) {
    return parkline_tsan_global_(PARKLINE_TSAN_STAND_INS_ + (uintptr_t)object % 16381);
}

static inline void parkline_tsan_acquire_global_(uintptr_t index) {
    parkline_tsan_acquire_(parkline_tsan_global_(index));
}

static inline void parkline_tsan_release_global_(uintptr_t index) {
    parkline_tsan_release_(parkline_tsan_global_(index));
}

static inline int parkline_tsan_taken_(const void *channel, int result) {
    if (result == 0) parkline_tsan_acquire_(channel);
    return result;
}

/* Mutexes. A thread that ends with a robust mutex hands it on without an unlock. */

static inline void parkline_tsan_thread_ends_(void *unused) {
    (void)unused;
    parkline_tsan_release_global_(PARKLINE_TSAN_ENDED_THREADS_);
}

static inline int parkline_tsan_locked_(parkline_mutex_t *mutex, int result) {
    static __thread int watched;
    static char this_library;
    if (result != 0 && result != EOWNERDEAD) return result;
    parkline_tsan_acquire_(mutex);
    if (result == EOWNERDEAD) parkline_tsan_acquire_global_(PARKLINE_TSAN_ENDED_THREADS_);
    if (!watched) {
        watched = 1;
        parkline_tsan_at_thread_exit_(parkline_tsan_thread_ends_, NULL, &this_library);
    }
    return result;
}

/* Condition variables. A wait has the mutex again when it returns, and when it is cancelled. */

static inline void parkline_tsan_relocked_(void *mutex) { parkline_tsan_acquire_(mutex); }

#define PARKLINE_TSAN_WAIT_(name, parameters, arguments)      \
    static inline int parkline_tsan_##name##_ parameters {    \
        int result;                                           \
        parkline_tsan_release_(mutex);                        \
        pthread_cleanup_push(parkline_tsan_relocked_, mutex); \
        result = parkline_##name arguments;                   \
        pthread_cleanup_pop(1);                               \
        return parkline_tsan_locked_(mutex, result);          \
    }

/* Reader-writer locks. Writers release on the lock's address. Readers release on the next one,
 * which only writers acquire, so a race between two readers is still seen. */

static inline const void *parkline_tsan_readers_(parkline_rwlock_t *lock) {
    return (const char *)lock + 1;
}

static inline int parkline_tsan_write_locked_(parkline_rwlock_t *lock, int result) {
    return parkline_tsan_taken_(parkline_tsan_readers_(lock), parkline_tsan_taken_(lock, result));
}

/* Only the writer is refused a read hold with EDEADLK. The deadline is long past; it is an array
 * because strict C99 has no `struct timespec`. */
static inline const void *parkline_tsan_own_hold_(parkline_rwlock_t *lock) {
    static const int64_t past[2] = {0, 0};
    int result = parkline_rwlock_timedrdlock(lock, (const struct timespec *)(const void *)past);
    if (result == 0) parkline_rwlock_unlock(lock);
    return result == EDEADLK ? lock : parkline_tsan_readers_(lock);
}

/* Once. An initializer takes no argument, so its call is found through the thread. */

struct parkline_tsan_once_call_ {
    parkline_once_t *once;
    void (*initializer)(void);
};

static inline struct parkline_tsan_once_call_ *parkline_tsan_current_once_(void) {
    static __thread struct parkline_tsan_once_call_ call;
    return &call;
}

static inline void parkline_tsan_attempted_(void *once) { parkline_tsan_release_(once); }

static inline void parkline_tsan_initialize_(void) {
    struct parkline_tsan_once_call_ call = *parkline_tsan_current_once_();
    parkline_tsan_acquire_(call.once);
    pthread_cleanup_push(parkline_tsan_attempted_, call.once);
    call.initializer();
    pthread_cleanup_pop(1);
}

static inline int parkline_tsan_once_(parkline_once_t *once, void (*initializer)(void)) {
    parkline_tsan_current_once_()->once = once;
    parkline_tsan_current_once_()->initializer = initializer;
    return parkline_tsan_taken_(
        once, parkline_once(once, initializer ? parkline_tsan_initialize_ : initializer));
}

static inline int parkline_tsan_barrier_wait_(parkline_barrier_t *barrier) {
    const void *channel = parkline_tsan_stand_in_(barrier);
    int result;
    parkline_tsan_release_(channel);
    result = parkline_barrier_wait(barrier);
    parkline_tsan_acquire_(channel);
    return result;
}

static inline int parkline_tsan_event_is_set_(parkline_event_t *event) {
    int set = parkline_event_is_set(event);
    if (set) parkline_tsan_acquire_(parkline_tsan_stand_in_(event));
    return set;
}

/* Permits. A channel goes with a permit's number, as several handles may share one name. */

static inline const void *parkline_tsan_permit_(unsigned int index) {
    return parkline_tsan_global_(PARKLINE_TSAN_PERMITS_ + index % PARKLINE_PERMITS_MAX);
}

static inline int parkline_tsan_permitted_(const unsigned int *index, int result) {
    if (result == 0 || result == EOWNERDEAD) parkline_tsan_acquire_(parkline_tsan_permit_(*index));
    if (result == EOWNERDEAD) parkline_tsan_acquire_global_(PARKLINE_TSAN_CLOSED_PERMITS_);
    return result;
}

static inline int parkline_tsan_all_permitted_(const unsigned int *indices, unsigned int n, int result) {
    if (result == 0 || result == EOWNERDEAD)
        while (n--) parkline_tsan_permitted_(indices + n, result);
    return result;
}

/* Atomics and fences. A fence pairs with any other fence, and with any ordered atomic. */

static inline void parkline_tsan_before_(const parkline_atomic_t *atomic, int order) {
    if (order == PARKLINE_ORDER_RELAXED || order == PARKLINE_ORDER_ACQUIRE) return;
    parkline_tsan_release_(atomic);
    parkline_tsan_release_global_(PARKLINE_TSAN_ATOMIC_RELEASES_);
}

static inline int parkline_tsan_after_(const parkline_atomic_t *atomic, int order, int result) {
    if (order == PARKLINE_ORDER_RELAXED || order == PARKLINE_ORDER_RELEASE) return result;
    parkline_tsan_acquire_(atomic);
    parkline_tsan_acquire_global_(PARKLINE_TSAN_FENCES_);
    return result;
}

static inline void parkline_tsan_atomic_set_release_(parkline_atomic_t *atomic, int value) {
    parkline_tsan_before_(atomic, PARKLINE_ORDER_RELEASE);
    parkline_atomic_set_release(atomic, value);
}

static inline void parkline_tsan_rmb_(void) {
    parkline_rmb();
    parkline_tsan_acquire_global_(PARKLINE_TSAN_FENCES_);
    parkline_tsan_acquire_global_(PARKLINE_TSAN_ATOMIC_RELEASES_);
}

static inline void parkline_tsan_wmb_(void) {
    parkline_tsan_release_global_(PARKLINE_TSAN_FENCES_);
    parkline_wmb();
}

static inline void parkline_tsan_mb_(void) {
    parkline_tsan_wmb_();
    parkline_mb();
    parkline_tsan_rmb_();
}

/* RCU. A grace period follows the sections that have ended, and precedes those yet to begin. */

static inline void parkline_tsan_rcu_read_lock_(void) {
    parkline_rcu_read_lock();
    parkline_tsan_acquire_global_(PARKLINE_TSAN_RCU_WRITERS_);
}

static inline void parkline_tsan_rcu_read_unlock_(void) {
    parkline_tsan_release_global_(PARKLINE_TSAN_RCU_READERS_);
    parkline_rcu_read_unlock();
}

/* Sends the inline forms through the two functions above. */
static inline void *parkline_tsan_rcu_inline_state_(void) { return NULL; }

static inline int parkline_tsan_rcu_synchronize_(void) {
    parkline_tsan_release_global_(PARKLINE_TSAN_RCU_WRITERS_);
    return parkline_tsan_taken_(parkline_tsan_global_(PARKLINE_TSAN_RCU_READERS_),
                                parkline_rcu_synchronize());
}

struct parkline_tsan_deferred_ {
    parkline_rcu_head_t own_head, *head;
    void (*callback)(parkline_rcu_head_t *);
};

static inline void parkline_tsan_call_back_(parkline_rcu_head_t *own_head) {
    struct parkline_tsan_deferred_ *deferred = (struct parkline_tsan_deferred_ *)(void *)own_head;
    parkline_tsan_acquire_(deferred);
    parkline_tsan_acquire_global_(PARKLINE_TSAN_RCU_READERS_);
    parkline_tsan_acquire_global_(PARKLINE_TSAN_RCU_CALLBACKS_);
    deferred->callback(deferred->head);
    __builtin_free(deferred);
    parkline_tsan_release_global_(PARKLINE_TSAN_RCU_CALLBACKS_);
}

static inline int parkline_tsan_rcu_call_(parkline_rcu_head_t *head,
                                          void (*callback)(parkline_rcu_head_t *)) {
    struct parkline_tsan_deferred_ *deferred = NULL;
    if (head && callback)
        deferred = (struct parkline_tsan_deferred_ *)__builtin_malloc(sizeof *deferred);
    if (!deferred) return parkline_rcu_call(head, callback);
    deferred->head = head;
    deferred->callback = callback;
    parkline_tsan_release_(deferred);
    parkline_tsan_release_global_(PARKLINE_TSAN_RCU_WRITERS_);
    return parkline_rcu_call(&deferred->own_head, parkline_tsan_call_back_);
}

/* The remaining wrappers differ only in their channel and parameters. */

#define PARKLINE_TSAN_TAKE_(name, taken, channel, parameters, arguments)     \
    static inline int parkline_tsan_##name##_ parameters {                   \
        return parkline_tsan_##taken##_(channel, parkline_##name arguments); \
    }
#define PARKLINE_TSAN_GIVE_(name, channel, parameters, arguments) \
    static inline int parkline_tsan_##name##_ parameters {        \
        parkline_tsan_release_(channel);                          \
        return parkline_##name arguments;                         \
    }
#define PARKLINE_TSAN_UPDATE_(name, parameters, arguments)                     \
    static inline int parkline_tsan_##name##_ parameters {                     \
        parkline_tsan_before_(atomic, order);                                  \
        return parkline_tsan_after_(atomic, order, parkline_##name arguments); \
    }
/* The shapes of call: with the object alone, with a deadline, and with a clock as well. */
#define PARKLINE_TSAN_PLAIN_(name, type, taken, channel) \
    PARKLINE_TSAN_TAKE_(name, taken, channel, (parkline_##type##_t *it), (it))
#define PARKLINE_TSAN_TIMED_(name, type, taken, channel)                                           \
    PARKLINE_TSAN_TAKE_(name, taken, channel, (parkline_##type##_t *it, const struct timespec *t), \
                        (it, t))
#define PARKLINE_TSAN_CLOCK_(name, type, taken, channel) \
    PARKLINE_TSAN_TAKE_(name, taken, channel,            \
                        (parkline_##type##_t *it, clockid_t c, const struct timespec *t), (it, c, t))

PARKLINE_TSAN_PLAIN_(mutex_lock, mutex, locked, it)
PARKLINE_TSAN_PLAIN_(mutex_trylock, mutex, locked, it)
PARKLINE_TSAN_TIMED_(mutex_timedlock, mutex, locked, it)
PARKLINE_TSAN_CLOCK_(mutex_clocklock, mutex, locked, it)
PARKLINE_TSAN_GIVE_(mutex_unlock, it, (parkline_mutex_t *it), (it))

PARKLINE_TSAN_WAIT_(cond_wait, (parkline_cond_t *it, parkline_mutex_t *mutex), (it, mutex))
PARKLINE_TSAN_WAIT_(cond_timedwait,
                    (parkline_cond_t *it, parkline_mutex_t *mutex, const struct timespec *t),
                    (it, mutex, t))
PARKLINE_TSAN_WAIT_(cond_clockwait, (parkline_cond_t *it, parkline_mutex_t *mutex,
                    clockid_t c, const struct timespec *t), (it, mutex, c, t))

PARKLINE_TSAN_PLAIN_(rwlock_rdlock, rwlock, taken, it)
PARKLINE_TSAN_PLAIN_(rwlock_tryrdlock, rwlock, taken, it)
PARKLINE_TSAN_TIMED_(rwlock_timedrdlock, rwlock, taken, it)
PARKLINE_TSAN_CLOCK_(rwlock_clockrdlock, rwlock, taken, it)
PARKLINE_TSAN_PLAIN_(rwlock_wrlock, rwlock, write_locked, it)
PARKLINE_TSAN_PLAIN_(rwlock_trywrlock, rwlock, write_locked, it)
PARKLINE_TSAN_TIMED_(rwlock_timedwrlock, rwlock, write_locked, it)
PARKLINE_TSAN_CLOCK_(rwlock_clockwrlock, rwlock, write_locked, it)
PARKLINE_TSAN_GIVE_(rwlock_unlock, parkline_tsan_own_hold_(it), (parkline_rwlock_t *it), (it))

PARKLINE_TSAN_PLAIN_(qlock_lock, qlock, taken, it)
PARKLINE_TSAN_PLAIN_(qlock_trylock, qlock, taken, it)
PARKLINE_TSAN_TIMED_(qlock_timedlock, qlock, taken, it)
PARKLINE_TSAN_CLOCK_(qlock_clocklock, qlock, taken, it)
PARKLINE_TSAN_GIVE_(qlock_unlock, it, (parkline_qlock_t *it), (it))

PARKLINE_TSAN_PLAIN_(spin_lock, spinlock, taken, it)
PARKLINE_TSAN_PLAIN_(spin_trylock, spinlock, taken, it)
PARKLINE_TSAN_GIVE_(spin_unlock, it, (parkline_spinlock_t *it), (it))

PARKLINE_TSAN_PLAIN_(sem_wait, sem, taken, it)
PARKLINE_TSAN_PLAIN_(sem_trywait, sem, taken, it)
PARKLINE_TSAN_TIMED_(sem_timedwait, sem, taken, it)
PARKLINE_TSAN_CLOCK_(sem_clockwait, sem, taken, it)
PARKLINE_TSAN_TAKE_(sem_getvalue, taken, it, (parkline_sem_t *it, int *value), (it, value))
PARKLINE_TSAN_GIVE_(sem_post, it, (parkline_sem_t *it), (it))

PARKLINE_TSAN_PLAIN_(fifosem_wait, fifosem, taken, parkline_tsan_stand_in_(it))
PARKLINE_TSAN_PLAIN_(fifosem_trywait, fifosem, taken, parkline_tsan_stand_in_(it))
PARKLINE_TSAN_CLOCK_(fifosem_clockwait, fifosem, taken, parkline_tsan_stand_in_(it))
PARKLINE_TSAN_TAKE_(fifosem_getvalue, taken, parkline_tsan_stand_in_(it),
                    (parkline_fifosem_t *it, int *value), (it, value))
PARKLINE_TSAN_GIVE_(fifosem_post, parkline_tsan_stand_in_(it), (parkline_fifosem_t *it), (it))

PARKLINE_TSAN_PLAIN_(binsem_wait, binsem, taken, parkline_tsan_stand_in_(it))
PARKLINE_TSAN_PLAIN_(binsem_trywait, binsem, taken, parkline_tsan_stand_in_(it))
PARKLINE_TSAN_CLOCK_(binsem_clockwait, binsem, taken, parkline_tsan_stand_in_(it))
PARKLINE_TSAN_TAKE_(binsem_getvalue, taken, parkline_tsan_stand_in_(it),
                    (parkline_binsem_t *it, int *value), (it, value))
PARKLINE_TSAN_GIVE_(binsem_post, parkline_tsan_stand_in_(it), (parkline_binsem_t *it), (it))

PARKLINE_TSAN_PLAIN_(event_wait, event, taken, parkline_tsan_stand_in_(it))
PARKLINE_TSAN_PLAIN_(event_trywait, event, taken, parkline_tsan_stand_in_(it))
PARKLINE_TSAN_CLOCK_(event_clockwait, event, taken, parkline_tsan_stand_in_(it))
PARKLINE_TSAN_GIVE_(event_set, parkline_tsan_stand_in_(it), (parkline_event_t *it), (it))

PARKLINE_TSAN_TAKE_(permits_acquire, permitted, index,
                    (parkline_permits_t *it, unsigned int *index), (it, index))
PARKLINE_TSAN_TAKE_(permits_tryacquire, permitted, index,
                    (parkline_permits_t *it, unsigned int *index), (it, index))
PARKLINE_TSAN_TAKE_(permits_timedacquire, permitted, index,
                    (parkline_permits_t *it, unsigned int *index, const struct timespec *t),
                    (it, index, t))
PARKLINE_TSAN_TAKE_(permits_clockacquire, permitted, index,
                    (parkline_permits_t *it, unsigned int *index, clockid_t c, const struct timespec *t),
                    (it, index, c, t))
#define PARKLINE_TSAN_TAKE_MANY_(name, parameters, arguments)                       \
    static inline int parkline_tsan_##name##_ parameters {                          \
        return parkline_tsan_all_permitted_(indices, n, parkline_##name arguments); \
    }
PARKLINE_TSAN_TAKE_MANY_(permits_acquire_many,
                         (parkline_permits_t *it, unsigned int *indices, unsigned int n), (it, indices, n))
PARKLINE_TSAN_TAKE_MANY_(permits_tryacquire_many,
                         (parkline_permits_t *it, unsigned int *indices, unsigned int n), (it, indices, n))
PARKLINE_TSAN_TAKE_MANY_(permits_clockacquire_many,
                         (parkline_permits_t *it, unsigned int *indices, unsigned int n, clockid_t c,
                          const struct timespec *t),
                         (it, indices, n, c, t))
PARKLINE_TSAN_GIVE_(permits_release, parkline_tsan_permit_(index),
                    (parkline_permits_t *it, unsigned int index), (it, index))
PARKLINE_TSAN_GIVE_(permits_close, parkline_tsan_global_(PARKLINE_TSAN_CLOSED_PERMITS_),
                    (parkline_permits_t *it), (it))

/* Calls that may let others in, and follow them by the time that they return or are cancelled. A
 * buffer copies items under a lock that the sanitizer cannot see, so it looks away meanwhile. */
static inline void parkline_tsan_came_back_(void *channel) {
    parkline_tsan_heed_(__FILE__, __LINE__);
    parkline_tsan_acquire_(channel);
}
#define PARKLINE_TSAN_TRADE_(name, parameters, arguments)     \
    static inline int parkline_tsan_##name##_ parameters {    \
        int result;                                           \
        parkline_tsan_release_(it);                           \
        parkline_tsan_ignore_(__FILE__, __LINE__);            \
        pthread_cleanup_push(parkline_tsan_came_back_, it);   \
        result = parkline_##name arguments;                   \
        pthread_cleanup_pop(1);                               \
        return result;                                        \
    }

PARKLINE_TSAN_PLAIN_(monitor_enter, monitor, taken, it)
PARKLINE_TSAN_PLAIN_(monitor_tryenter, monitor, taken, it)
PARKLINE_TSAN_CLOCK_(monitor_clockenter, monitor, taken, it)
PARKLINE_TSAN_GIVE_(monitor_leave, it, (parkline_monitor_t *it), (it))
PARKLINE_TSAN_TRADE_(monitor_signal, (parkline_monitor_t *it, parkline_monitor_cond_t *on), (it, on))
PARKLINE_TSAN_TRADE_(monitor_wait, (parkline_monitor_t *it, parkline_monitor_cond_t *on), (it, on))
PARKLINE_TSAN_TRADE_(monitor_clockwait, (parkline_monitor_t *it, parkline_monitor_cond_t *on,
                     clockid_t c, const struct timespec *t), (it, on, c, t))

PARKLINE_TSAN_TRADE_(buffer_put, (parkline_buffer_t *it, const void *item), (it, item))
PARKLINE_TSAN_TRADE_(buffer_tryput, (parkline_buffer_t *it, const void *item), (it, item))
PARKLINE_TSAN_TRADE_(buffer_clockput, (parkline_buffer_t *it, const void *item, clockid_t c,
                     const struct timespec *t), (it, item, c, t))
PARKLINE_TSAN_TRADE_(buffer_take, (parkline_buffer_t *it, void *item), (it, item))
PARKLINE_TSAN_TRADE_(buffer_trytake, (parkline_buffer_t *it, void *item), (it, item))
PARKLINE_TSAN_TRADE_(buffer_clocktake, (parkline_buffer_t *it, void *item, clockid_t c,
                     const struct timespec *t), (it, item, c, t))
PARKLINE_TSAN_TAKE_(buffer_count, taken, it, (parkline_buffer_t *it, size_t *count), (it, count))
PARKLINE_TSAN_GIVE_(buffer_close, it, (parkline_buffer_t *it), (it))

PARKLINE_TSAN_PLAIN_(sigsection_enter, sigsection, taken, it)
PARKLINE_TSAN_PLAIN_(sigsection_tryenter, sigsection, taken, it)
PARKLINE_TSAN_CLOCK_(sigsection_clockenter, sigsection, taken, it)
PARKLINE_TSAN_GIVE_(sigsection_leave, it, (parkline_sigsection_t *it), (it))

PARKLINE_TSAN_TAKE_(teaching_lock, taken, it, (parkline_teaching_t *it, unsigned int index),
                    (it, index))
PARKLINE_TSAN_GIVE_(teaching_unlock, it, (parkline_teaching_t *it, unsigned int index), (it, index))

PARKLINE_TSAN_UPDATE_(atomic_fetch_add_explicit, (parkline_atomic_t *atomic, int value, int order),
                      (atomic, value, order))
PARKLINE_TSAN_UPDATE_(atomic_fetch_and_explicit, (parkline_atomic_t *atomic, int value, int order),
                      (atomic, value, order))
PARKLINE_TSAN_UPDATE_(atomic_fetch_or_explicit, (parkline_atomic_t *atomic, int value, int order),
                      (atomic, value, order))
PARKLINE_TSAN_UPDATE_(atomic_fetch_xor_explicit, (parkline_atomic_t *atomic, int value, int order),
                      (atomic, value, order))
PARKLINE_TSAN_UPDATE_(atomic_xchg_explicit, (parkline_atomic_t *atomic, int value, int order),
                      (atomic, value, order))
PARKLINE_TSAN_UPDATE_(atomic_cmpxchg_explicit,
                      (parkline_atomic_t *atomic, int expected, int value, int order),
                      (atomic, expected, value, order))

static inline int parkline_tsan_atomic_read_acquire_(const parkline_atomic_t *atomic) {
    return parkline_tsan_after_(atomic, PARKLINE_ORDER_ACQUIRE, parkline_atomic_read_acquire(atomic));
}

PARKLINE_TSAN_TAKE_(rcu_barrier, taken, parkline_tsan_global_(PARKLINE_TSAN_RCU_CALLBACKS_), (void),
                    ())

#ifdef __cplusplus
}
#endif

/* Plain names, so that a pointer to a function gets its wrapper too. */
#define parkline_atomic_cmpxchg_explicit parkline_tsan_atomic_cmpxchg_explicit_
#define parkline_atomic_fetch_add_explicit parkline_tsan_atomic_fetch_add_explicit_
#define parkline_atomic_fetch_and_explicit parkline_tsan_atomic_fetch_and_explicit_
#define parkline_atomic_fetch_or_explicit parkline_tsan_atomic_fetch_or_explicit_
#define parkline_atomic_fetch_xor_explicit parkline_tsan_atomic_fetch_xor_explicit_
#define parkline_atomic_read_acquire parkline_tsan_atomic_read_acquire_
#define parkline_atomic_set_release parkline_tsan_atomic_set_release_
#define parkline_atomic_xchg_explicit parkline_tsan_atomic_xchg_explicit_
#define parkline_barrier_wait parkline_tsan_barrier_wait_
#define parkline_binsem_clockwait parkline_tsan_binsem_clockwait_
#define parkline_binsem_getvalue parkline_tsan_binsem_getvalue_
#define parkline_binsem_post parkline_tsan_binsem_post_
#define parkline_binsem_trywait parkline_tsan_binsem_trywait_
#define parkline_binsem_wait parkline_tsan_binsem_wait_
#define parkline_buffer_clockput parkline_tsan_buffer_clockput_
#define parkline_buffer_clocktake parkline_tsan_buffer_clocktake_
#define parkline_buffer_close parkline_tsan_buffer_close_
#define parkline_buffer_count parkline_tsan_buffer_count_
#define parkline_buffer_put parkline_tsan_buffer_put_
#define parkline_buffer_take parkline_tsan_buffer_take_
#define parkline_buffer_tryput parkline_tsan_buffer_tryput_
#define parkline_buffer_trytake parkline_tsan_buffer_trytake_
#define parkline_cond_clockwait parkline_tsan_cond_clockwait_
#define parkline_cond_timedwait parkline_tsan_cond_timedwait_
#define parkline_cond_wait parkline_tsan_cond_wait_
#define parkline_event_clockwait parkline_tsan_event_clockwait_
#define parkline_event_is_set parkline_tsan_event_is_set_
#define parkline_event_set parkline_tsan_event_set_
#define parkline_event_trywait parkline_tsan_event_trywait_
#define parkline_event_wait parkline_tsan_event_wait_
#define parkline_fifosem_clockwait parkline_tsan_fifosem_clockwait_
#define parkline_fifosem_getvalue parkline_tsan_fifosem_getvalue_
#define parkline_fifosem_post parkline_tsan_fifosem_post_
#define parkline_fifosem_trywait parkline_tsan_fifosem_trywait_
#define parkline_fifosem_wait parkline_tsan_fifosem_wait_
#define parkline_mb parkline_tsan_mb_
#define parkline_monitor_clockenter parkline_tsan_monitor_clockenter_
#define parkline_monitor_clockwait parkline_tsan_monitor_clockwait_
#define parkline_monitor_enter parkline_tsan_monitor_enter_
#define parkline_monitor_leave parkline_tsan_monitor_leave_
#define parkline_monitor_signal parkline_tsan_monitor_signal_
#define parkline_monitor_tryenter parkline_tsan_monitor_tryenter_
#define parkline_monitor_wait parkline_tsan_monitor_wait_
#define parkline_mutex_clocklock parkline_tsan_mutex_clocklock_
#define parkline_mutex_lock parkline_tsan_mutex_lock_
#define parkline_mutex_timedlock parkline_tsan_mutex_timedlock_
#define parkline_mutex_trylock parkline_tsan_mutex_trylock_
#define parkline_mutex_unlock parkline_tsan_mutex_unlock_
#define parkline_once parkline_tsan_once_
#define parkline_permits_acquire parkline_tsan_permits_acquire_
#define parkline_permits_acquire_many parkline_tsan_permits_acquire_many_
#define parkline_permits_clockacquire parkline_tsan_permits_clockacquire_
#define parkline_permits_clockacquire_many parkline_tsan_permits_clockacquire_many_
#define parkline_permits_close parkline_tsan_permits_close_
#define parkline_permits_release parkline_tsan_permits_release_
#define parkline_permits_timedacquire parkline_tsan_permits_timedacquire_
#define parkline_permits_tryacquire parkline_tsan_permits_tryacquire_
#define parkline_permits_tryacquire_many parkline_tsan_permits_tryacquire_many_
#define parkline_qlock_clocklock parkline_tsan_qlock_clocklock_
#define parkline_qlock_lock parkline_tsan_qlock_lock_
#define parkline_qlock_timedlock parkline_tsan_qlock_timedlock_
#define parkline_qlock_trylock parkline_tsan_qlock_trylock_
#define parkline_qlock_unlock parkline_tsan_qlock_unlock_
#define parkline_rcu_barrier parkline_tsan_rcu_barrier_
#define parkline_rcu_call parkline_tsan_rcu_call_
#define parkline_rcu_inline_state parkline_tsan_rcu_inline_state_
#define parkline_rcu_read_lock parkline_tsan_rcu_read_lock_
#define parkline_rcu_read_unlock parkline_tsan_rcu_read_unlock_
#define parkline_rcu_synchronize parkline_tsan_rcu_synchronize_
#define parkline_rmb parkline_tsan_rmb_
#define parkline_rwlock_clockrdlock parkline_tsan_rwlock_clockrdlock_
#define parkline_rwlock_clockwrlock parkline_tsan_rwlock_clockwrlock_
#define parkline_rwlock_rdlock parkline_tsan_rwlock_rdlock_
#define parkline_rwlock_timedrdlock parkline_tsan_rwlock_timedrdlock_
#define parkline_rwlock_timedwrlock parkline_tsan_rwlock_timedwrlock_
#define parkline_rwlock_tryrdlock parkline_tsan_rwlock_tryrdlock_
#define parkline_rwlock_trywrlock parkline_tsan_rwlock_trywrlock_
#define parkline_rwlock_unlock parkline_tsan_rwlock_unlock_
#define parkline_rwlock_wrlock parkline_tsan_rwlock_wrlock_
#define parkline_sem_clockwait parkline_tsan_sem_clockwait_
#define parkline_sem_getvalue parkline_tsan_sem_getvalue_
#define parkline_sem_post parkline_tsan_sem_post_
#define parkline_sem_timedwait parkline_tsan_sem_timedwait_
#define parkline_sem_trywait parkline_tsan_sem_trywait_
#define parkline_sem_wait parkline_tsan_sem_wait_
#define parkline_sigsection_clockenter parkline_tsan_sigsection_clockenter_
#define parkline_sigsection_enter parkline_tsan_sigsection_enter_
#define parkline_sigsection_leave parkline_tsan_sigsection_leave_
#define parkline_sigsection_tryenter parkline_tsan_sigsection_tryenter_
#define parkline_spin_lock parkline_tsan_spin_lock_
#define parkline_spin_trylock parkline_tsan_spin_trylock_
#define parkline_spin_unlock parkline_tsan_spin_unlock_
#define parkline_teaching_lock parkline_tsan_teaching_lock_
#define parkline_teaching_unlock parkline_tsan_teaching_unlock_
#define parkline_wmb parkline_tsan_wmb_

#endif /* PARKLINE_TSAN_H */
