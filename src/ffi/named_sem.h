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
