/* Rule 2: locks allocate nothing, and work inside malloc, before any constructor, and at exit. */
#include "workout.h"

extern void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t);

static pthread_mutex_t heap = PTHREAD_MUTEX_INITIALIZER;
static __thread int on_lock_path;
static int ran_early;

static void *allocated(void *memory) {
    CHECK(!on_lock_path);
    on_lock_path = 1;
    OK(pthread_mutex_lock(&heap));
    OK(pthread_mutex_unlock(&heap));
    on_lock_path = 0;
    return memory;
}

void *malloc(size_t size) { return allocated(__libc_malloc(size)); }
void *calloc(size_t count, size_t size) { return allocated(__libc_calloc(count, size)); }
void *realloc(void *old, size_t size) { return allocated(__libc_realloc(old, size)); }

static void *work_out_without_malloc(void *gym) {
    STORE(on_lock_path, 1);
    work_out_1000(gym);
    STORE(on_lock_path, 0);
    return NULL;
}

static void locks_allocate_nothing(void) { group_session(work_out_without_malloc); }

static void before_any_constructor(void) {
    locks_allocate_nothing();
    ran_early = 1;
}

__attribute__((section(".preinit_array"), used)) static void (*early)(void) = before_any_constructor;

static pthread_key_t key;

static void at_thread_exit(void *gym) { work_out_without_malloc(gym); }

static void *exit_at_once(void *gym) {
    OK(pthread_setspecific(key, gym));
    return NULL;
}

static void locks_work_in_thread_exit_destructors(void) {
    OK(pthread_key_create(&key, at_thread_exit));
    group_session(exit_at_once);
}

int main(void) {
    CHECK(ran_early);
    RUN(locks_allocate_nothing);
    RUN(locks_work_in_thread_exit_destructors);
}
