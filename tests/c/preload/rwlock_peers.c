/* A lock is also used by code that is not this copy of the preload. */
#include "glibc.h"

typedef int (*operation)(pthread_rwlock_t *);

static operation find(const char *library, const char *name) {
    void *handle = dlopen(library, RTLD_NOW);
    CHECK(handle);
    operation found = (operation)dlsym(handle, name);
    CHECK(found);
    return found;
}

static void a_shared_lock_works_with_plain_glibc(void) {
    operation write_lock = glibc_function("pthread_rwlock_wrlock");
    CHECK(write_lock != pthread_rwlock_wrlock);
    pthread_rwlock_t *lock = shared_memory(sizeof *lock);
    pthread_rwlockattr_t attributes;
    OK(pthread_rwlockattr_init(&attributes));
    OK(pthread_rwlockattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED));
    OK(pthread_rwlock_init(lock, &attributes));
    OK(pthread_rwlock_rdlock(lock));
    pid_t child = fork();
    if (child == 0) _exit(write_lock(lock));
    await_asleep(child);
    OK(pthread_rwlock_unlock(lock));
    expect_clean_exit(child);
    CHECK_EQ(pthread_rwlock_tryrdlock(lock), EBUSY);
}

static void another_copy_of_the_library_sees_the_readers(void) {
    char path[4096];
    snprintf(path, sizeof path, "%s/libparkline.so", getenv("LIB"));
    operation read_lock = find(path, "parkline_rwlock_rdlock");
    operation try_write = find(path, "parkline_rwlock_trywrlock");
    operation unlock = find(path, "parkline_rwlock_unlock");
    pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
    for (int i = 0; i < 200; i++) OK(pthread_rwlock_rdlock(&lock) || pthread_rwlock_unlock(&lock));
    OK(pthread_rwlock_rdlock(&lock));
    CHECK_EQ(try_write(&lock), EBUSY);
    OK(pthread_rwlock_unlock(&lock));
    /* The first copy to bias a lock lends it its table, so try that for each. */
    pthread_rwlock_t fresh = PTHREAD_RWLOCK_INITIALIZER, *locks[] = {&lock, &fresh};
    for (int which = 0; which < 2; which++) {
        for (int i = 0; i < 200; i++) OK(read_lock(locks[which]) || unlock(locks[which]));
        OK(read_lock(locks[which]));
        CHECK_EQ(pthread_rwlock_trywrlock(locks[which]), EBUSY);
        OK(unlock(locks[which]));
        OK(try_write(locks[which]));
    }
}

static void the_old_aliases_reach_the_same_lock(void) {
    pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
    OK(((operation)dlsym(RTLD_DEFAULT, "__pthread_rwlock_wrlock"))(&lock));
    CHECK_EQ(pthread_rwlock_rdlock(&lock), EDEADLK);
    OK(((operation)dlsym(RTLD_DEFAULT, "__pthread_rwlock_unlock"))(&lock));
    OK(pthread_rwlock_trywrlock(&lock));
}

int main(void) {
    RUN(a_shared_lock_works_with_plain_glibc);
    RUN(another_copy_of_the_library_sees_the_readers);
    RUN(the_old_aliases_reach_the_same_lock);
}
