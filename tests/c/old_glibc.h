/* Stand-ins for what glibc has only in later releases. */
#ifndef OLD_GLIBC_H
#define OLD_GLIBC_H

#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#if !__GLIBC_PREREQ(2, 30)
static inline pid_t gettid(void) { return (pid_t)syscall(SYS_gettid); }

/* Its own crashes before libc's constructor has run. */
static inline int ask_the_kernel(clockid_t clock, struct timespec *time) {
    return (int)syscall(SYS_clock_gettime, clock, time);
}
#define clock_gettime ask_the_kernel

/* Under parkline_posix.h, these are parkline's. */
#ifndef sem_clockwait
/* Moves a deadline to the real-time clock, never earlier. False for a clock that no wait takes. */
static inline int to_real_time(clockid_t clock, struct timespec *time) {
    struct timespec own, real;
    if (clock != CLOCK_MONOTONIC) return clock == CLOCK_REALTIME;
    if (time->tv_nsec < 0 || time->tv_nsec >= 1000000000 || time->tv_sec < 0 || time->tv_sec >> 40) return 1;
    clock_gettime(clock, &own), clock_gettime(CLOCK_REALTIME, &real);
    long nanos = time->tv_nsec + real.tv_nsec - own.tv_nsec + 1000000000;
    time->tv_sec += real.tv_sec - own.tv_sec - 1 + nanos / 1000000000;
    time->tv_nsec = nanos % 1000000000;
    return 1;
}

#define BY_CLOCK(name, timed, type, failure)                                              \
    static inline int name(type *object, clockid_t clock, const struct timespec *given) { \
        struct timespec time = *given;                                                    \
        return to_real_time(clock, &time) ? timed(object, &time) : failure;               \
    }
BY_CLOCK(pthread_mutex_clocklock, pthread_mutex_timedlock, pthread_mutex_t, EINVAL)
BY_CLOCK(pthread_rwlock_clockrdlock, pthread_rwlock_timedrdlock, pthread_rwlock_t, EINVAL)
BY_CLOCK(pthread_rwlock_clockwrlock, pthread_rwlock_timedwrlock, pthread_rwlock_t, EINVAL)
BY_CLOCK(sem_clockwait, sem_timedwait, sem_t, (errno = EINVAL, -1))

/* A condvar has a clock of its own, so this one has to be the preload's. */
#ifdef __cplusplus
extern "C"
#endif
int pthread_cond_clockwait(pthread_cond_t *, pthread_mutex_t *, clockid_t, const struct timespec *)
    __attribute__((weak));
#endif
#endif

#if !__GLIBC_PREREQ(2, 34)
#define _Fork fork

/* These releases give ESRCH for a thread that has finished, though it has not been joined. */
static inline int cancel_unless_finished(pthread_t thread) {
    int result = pthread_cancel(thread);
    return result == ESRCH ? 0 : result;
}
#define pthread_cancel cancel_unless_finished
#endif

#endif
