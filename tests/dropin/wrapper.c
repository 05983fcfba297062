/* A library that wraps two functions and counts their calls. FIND(name, version) finds the next. */
#include <dlfcn.h>

#include "check.h"

#define BY_DLSYM(name, version) dlsym(RTLD_NEXT, name)
#define BY_DLVSYM(name, version) dlvsym(RTLD_NEXT, name, version)
#define BY_HANDLE(name, version) dlsym(dlopen("libpthread.so.0", RTLD_LAZY), name)

#ifdef __x86_64__
#define MUTEX_VERSION "GLIBC_2.2.5"
#define COND_VERSION "GLIBC_2.3.2"
#else
#define MUTEX_VERSION "GLIBC_2.17"
#define COND_VERSION "GLIBC_2.17"
#endif

static int (*next_lock)(pthread_mutex_t *);
static int (*next_wait)(pthread_cond_t *, pthread_mutex_t *);
static long locks, waits;

/* This may come before parkline's constructor, or after it. */
__attribute__((constructor)) static void find_the_next(void) {
    CHECK(next_lock = FIND("pthread_mutex_lock", MUTEX_VERSION));
    CHECK(next_wait = FIND("pthread_cond_wait", COND_VERSION));
}

int pthread_mutex_lock(pthread_mutex_t *mutex) {
    ADD(locks, 1);
    return next_lock(mutex);
}

int pthread_cond_wait(pthread_cond_t *cond, pthread_mutex_t *mutex) {
    ADD(waits, 1);
    return next_wait(cond, mutex);
}

__attribute__((destructor)) static void report(void) {
    printf("%ld locks, %s waits\n", locks, waits ? "some" : "no");
}
