/* parkline: futex-based synchronization for Linux. MIT OR Apache-2.0. */

#ifndef PARKLINE_H
#define PARKLINE_H

/* Generated from src/ffi by cbindgen: edit there, then run `make header`. */

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/types.h>
#include <time.h>

struct timespec;

/**
 * The object is used by the threads of one process. This is the default.
 */
#define PARKLINE_PROCESS_PRIVATE 0

/**
 * The object lives in shared memory, and any process that maps it may use it.
 */
#define PARKLINE_PROCESS_SHARED 1

/**
 * The most permits that one name can have.
 */
#define PARKLINE_PERMITS_MAX 1024

/**
 * The greatest value of a semaphore.
 */
#define PARKLINE_SEM_VALUE_MAX 2147483647

/**
 * An open, named set of permits: a semaphore whose units come back when their holder dies.
 *
 * A permit belongs to one handle in one process, and any thread may release it. It comes back if
 * the process ends or calls `exec`, but not if it is only stopped. A forked child may use the
 * handles that it inherits, but holds none of its parent's permits. A waiter can starve.
 *
 * The functions return 0 or an error number. None is a cancellation point or async-signal-safe,
 * and signals do not end a wait. A handle keeps one descriptor: if the program closes that,
 * permits stay held, but calls that need to look for dead holders fail with `EBADF`.
 */
typedef struct parkline_permits_t parkline_permits_t;

/**
 * A counting semaphore, with the size and format of glibc's `sem_t`.
 */
typedef struct parkline_sem_t {
  uint64_t opaque[4];
} parkline_sem_t;

/**
 * A lock that serves its waiters strictly in order of arrival, whatever their priority.
 * It is process-private and not recursive. All-zero bytes are a free lock.
 */
typedef struct parkline_qlock_t {
  uint64_t opaque[8];
} parkline_qlock_t;

/**
 * A lock for very short sections. A waiter spins for a few microseconds and then sleeps, so it
 * cannot keep a preempted holder off the processor. It is not fair and not recursive.
 */
typedef struct parkline_spinlock_t {
  uint64_t opaque[2];
} parkline_spinlock_t;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

/**
 * Undoes one `parkline_sem_open`; the last close unmaps the semaphore. Its value and name remain.
 * Returns 0, or -1 with `errno` set to `EINVAL` if `sem` is not an open named semaphore.
 */
int parkline_sem_close(struct parkline_sem_t *sem);

/**
 * Removes a semaphore's name. Processes that have it open go on using it.
 * Returns 0, or -1 with `errno` set to `ENOENT`, `EACCES` or `ENAMETOOLONG`.
 */
int parkline_sem_unlink(const char *name);

/**
 * Opens the permits called `name`, and stores a new handle in `*permits`.
 *
 * With `O_CREAT` in `flags`, a missing name is created with `count` permits and the permissions
 * `mode` less the umask (0600 keeps it private); with `O_EXCL` too, it must be missing. Without
 * `O_CREAT`, `mode` and `count` are ignored.
 *
 * Fails with `EINVAL` (other flags, or a name that is empty, not UTF-8, or holds a control
 * character or a slash after its start), `ENAMETOOLONG`, `ERANGE` (`count` is not from 1 to
 * `PARKLINE_PERMITS_MAX`), `EEXIST` (`O_EXCL`, or the name has another count), `EBADMSG` (not a
 * permits file), `ENOTSUP` (a newer format), `ELOOP` (a symbolic link), or as `open` does.
 */
int parkline_permits_open(struct parkline_permits_t **permits,
                          const char *name,
                          int flags,
                          mode_t mode,
                          unsigned int count);

/**
 * Frees a handle that no thread waits on. Permits that it still has come back as if their holder
 * had died. Returns 0.
 */
int parkline_permits_close(struct parkline_permits_t *permits);

/**
 * Removes a name. Open handles go on sharing its permits, apart from any new set of that name.
 * Fails with `ENOENT`, `EACCES`, `EINVAL` or `ENAMETOOLONG`.
 */
int parkline_permits_unlink(const char *name);

/**
 * Waits for a permit, and stores its number, from 0, in `*index`.
 *
 * Returns 0, or `EOWNERDEAD` if the last holder of that permit died with it: either way the caller
 * now holds it. A forked child's first acquire opens the file again, and can fail as `open` does.
 */
int parkline_permits_acquire(struct parkline_permits_t *permits, unsigned int *index);

/**
 * `parkline_permits_acquire`, but fails with `EAGAIN` if living holders have every permit.
 */
int parkline_permits_tryacquire(struct parkline_permits_t *permits, unsigned int *index);

/**
 * `parkline_permits_clockacquire` on `CLOCK_REALTIME`.
 */
int parkline_permits_timedacquire(struct parkline_permits_t *permits,
                                  unsigned int *index,
                                  const struct timespec *deadline);

/**
 * `parkline_permits_acquire` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`.
 * Also fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
 */
int parkline_permits_clockacquire(struct parkline_permits_t *permits,
                                  unsigned int *index,
                                  clockid_t clock,
                                  const struct timespec *deadline);

/**
 * Gives back permit `index`. Fails with `EPERM` unless this handle holds it in this process.
 */
int parkline_permits_release(struct parkline_permits_t *permits, unsigned int index);

/**
 * Stores how many permits no living holder has in `*available`.
 */
int parkline_permits_getvalue(struct parkline_permits_t *permits, unsigned int *available);

/**
 * Initializes a queue lock, like `PARKLINE_QLOCK_INITIALIZER`. Returns 0.
 */
int parkline_qlock_init(struct parkline_qlock_t *lock);

/**
 * Ends the life of a queue lock. It owns no resources. Returns 0, or `EBUSY` if it is held.
 */
int parkline_qlock_destroy(struct parkline_qlock_t *lock);

/**
 * Takes the lock, after every thread that is already waiting for it. Returns 0.
 */
int parkline_qlock_lock(struct parkline_qlock_t *lock);

/**
 * Takes the lock if it is free, and so never ahead of a waiter. Returns 0 or `EBUSY`.
 */
int parkline_qlock_trylock(struct parkline_qlock_t *lock);

/**
 * `parkline_qlock_clocklock` on `CLOCK_REALTIME`.
 */
int parkline_qlock_timedlock(struct parkline_qlock_t *lock, const struct timespec *deadline);

/**
 * `parkline_qlock_lock` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`.
 * Returns 0, `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
 */
int parkline_qlock_clocklock(struct parkline_qlock_t *lock,
                             clockid_t clock,
                             const struct timespec *deadline);

/**
 * Hands the lock to its oldest waiter, or frees it. Any thread may do this for the holder.
 * Returns 0, or `EPERM` if the lock is free.
 */
int parkline_qlock_unlock(struct parkline_qlock_t *lock);

/**
 * Initializes a semaphore to `value`. If `pshared` is not 0, other processes that map it may use
 * it. Returns 0, or -1 with `errno` set to `EINVAL` if `value` exceeds `PARKLINE_SEM_VALUE_MAX`.
 */
int parkline_sem_init(struct parkline_sem_t *sem, int pshared, unsigned int value);

/**
 * Ends the life of an unnamed semaphore that nobody waits on. It owns no resources. Returns 0.
 */
int parkline_sem_destroy(struct parkline_sem_t *sem);

/**
 * Takes a unit, waiting for one if need be. A cancellation point.
 * Returns 0, or -1 with `errno` set to `EINTR` if a signal handler interrupts the wait.
 */
int parkline_sem_wait(struct parkline_sem_t *sem);

/**
 * Takes a unit if there is one. Returns 0, or -1 with `errno` set to `EAGAIN`.
 */
int parkline_sem_trywait(struct parkline_sem_t *sem);

/**
 * `parkline_sem_clockwait` on `CLOCK_REALTIME`.
 */
int parkline_sem_timedwait(struct parkline_sem_t *sem, const struct timespec *deadline);

/**
 * `parkline_sem_wait` until an absolute time on `CLOCK_REALTIME` or `CLOCK_MONOTONIC`.
 * Also fails with `ETIMEDOUT`, or `EINVAL` for a bad clock or deadline.
 */
int parkline_sem_clockwait(struct parkline_sem_t *sem,
                           clockid_t clock,
                           const struct timespec *deadline);

/**
 * Adds a unit. Safe in a signal handler. Returns 0, or -1 with `errno` set to `EOVERFLOW`.
 * A process-shared semaphore wakes every sleeper, so that a killed one cannot strand the unit.
 */
int parkline_sem_post(struct parkline_sem_t *sem);

/**
 * Stores the current value, which is never negative, in `*value`. Returns 0.
 */
int parkline_sem_getvalue(struct parkline_sem_t *sem, int *value);

/**
 * Initializes a spinlock. Returns 0, or `EINVAL` unless `pshared` is `PARKLINE_PROCESS_PRIVATE`
 * or `PARKLINE_PROCESS_SHARED`.
 */
int parkline_spin_init(struct parkline_spinlock_t *lock, int pshared);

/**
 * Ends the life of a spinlock. It owns no resources. Returns 0.
 */
int parkline_spin_destroy(struct parkline_spinlock_t *lock);

/**
 * Takes the lock. Returns 0.
 */
int parkline_spin_lock(struct parkline_spinlock_t *lock);

/**
 * Takes the lock if it is free. Returns 0 or `EBUSY`.
 */
int parkline_spin_trylock(struct parkline_spinlock_t *lock);

/**
 * Frees the lock. Returns 0.
 */
int parkline_spin_unlock(struct parkline_spinlock_t *lock);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

/** What `parkline_sem_open` returns when it fails. */
#define PARKLINE_SEM_FAILED ((parkline_sem_t *)0)

#ifdef __cplusplus
extern "C"
#endif
/**
 * Opens a named semaphore: the same one that glibc's `sem_open` gives for that name.
 * With `O_CREAT` in `flags`, two more arguments follow, `mode_t mode` and `unsigned value`, and a
 * missing semaphore is made from them. With `O_EXCL` too, it must be missing.
 * Opening a semaphore again gives the same address. Not a cancellation point.
 * Returns `PARKLINE_SEM_FAILED` with `errno` set to `ENOENT`, `EEXIST`, `EACCES`, `ENAMETOOLONG`,
 * `ENOSPC`, `ELOOP` for a symbolic link, or `EINVAL` for a bad name or value, or for a file that is
 * not a semaphore.
 */
parkline_sem_t *parkline_sem_open(const char *name, int flags, ...);

/** A free queue lock. */
#define PARKLINE_QLOCK_INITIALIZER {{0}}

#endif  /* PARKLINE_H */
