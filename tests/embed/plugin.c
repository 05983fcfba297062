/* A plug-in with 1 MiB of thread-local data, which uses each part of parkline that keeps state. */
#include "check.h"
#include "parkline.h"
#include "plugin.h"

static __thread volatile char scratch[1 << 20];

/* The locks, which live on the host's heap. */
struct kept {
    parkline_rwlock_t table;
    parkline_mutex_t recursive;
    parkline_mutex_t robust;
    parkline_cond_t news;
    int has_news;
    parkline_rcu_head_t head;
    long writes;
    int callbacks;
};

static void read_often(parkline_rwlock_t *lock) {
    for (int i = 0; i < 300; i++) OK(parkline_rwlock_rdlock(lock) || parkline_rwlock_unlock(lock));
}

void *create(void) {
    struct kept *kept = calloc(1, sizeof *kept);
    parkline_mutexattr_t attributes;
    OK(parkline_mutexattr_init(&attributes));
    OK(parkline_mutexattr_settype(&attributes, PARKLINE_MUTEX_RECURSIVE));
    OK(parkline_mutex_init(&kept->recursive, &attributes));
    OK(parkline_mutexattr_setrobust(&attributes, emulated() ? PARKLINE_MUTEX_STALLED : PARKLINE_MUTEX_ROBUST));
    OK(parkline_mutex_init(&kept->robust, &attributes));
    return kept;
}

long work(void *state) {
    struct kept *kept = state;
    scratch[sizeof scratch - 1]++;
    OK(parkline_mutex_lock(&kept->recursive) || parkline_mutex_lock(&kept->recursive));
    OK(parkline_rwlock_wrlock(&kept->table));
    long writes = ++kept->writes;
    OK(parkline_rwlock_unlock(&kept->table));
    OK(parkline_mutex_unlock(&kept->recursive) || parkline_mutex_unlock(&kept->recursive));
    read_often(&kept->table);
    parkline_rwlock_t fresh = PARKLINE_RWLOCK_INITIALIZER;
    read_often(&fresh);
    parkline_rcu_read_lock();
    parkline_rcu_read_unlock();
    return writes;
}

void hold(void *state) {
    struct kept *kept = state;
    OK(parkline_mutex_lock(&kept->recursive) || parkline_rwlock_rdlock(&kept->table));
}

void let_go(void *state) {
    struct kept *kept = state;
    CHECK_EQ(parkline_rwlock_trywrlock(&kept->table), EBUSY);
    OK(parkline_rwlock_unlock(&kept->table) || parkline_mutex_unlock(&kept->recursive));
}

void write_lock(void *state) {
    struct kept *kept = state;
    OK(parkline_rwlock_wrlock(&kept->table) || parkline_mutex_lock(&kept->recursive));
}

void write_unlock(void *state) {
    struct kept *kept = state;
    OK(parkline_mutex_unlock(&kept->recursive) || parkline_rwlock_unlock(&kept->table));
}

void lock_and_wait(void *state) {
    struct kept *kept = state;
    struct timespec soon = in_ms(CLOCK_REALTIME, 2);
    write_lock(kept), write_unlock(kept), read_often(&kept->table);
    OK(parkline_mutex_lock(&kept->robust));
    CHECK_EQ(parkline_cond_timedwait(&kept->news, &kept->robust, &soon), ETIMEDOUT);
    OK(parkline_mutex_unlock(&kept->robust));
}

void *await_news(void *state) {
    struct kept *kept = state;
    OK(parkline_mutex_lock(&kept->recursive));
    while (!kept->has_news) OK(parkline_cond_wait(&kept->news, &kept->recursive));
    return OK(parkline_mutex_unlock(&kept->recursive)), NULL;
}

void announce(void *state) {
    struct kept *kept = state;
    OK(parkline_mutex_lock(&kept->recursive));
    kept->has_news = 1;
    OK(parkline_cond_signal(&kept->news) || parkline_mutex_unlock(&kept->recursive));
}

/* A biased lock works on a page that cannot be written. */
void read_without_writing(void) {
    parkline_rwlock_t *lock = shared_memory(sizeof *lock);
    read_often(lock);
    OK(mprotect(lock, sizeof *lock, PROT_READ));
    read_often(lock);
    OK(munmap(lock, sizeof *lock));
}

static void count(parkline_rcu_head_t *head) {
    ADD(((struct kept *)((char *)head - offsetof(struct kept, head)))->callbacks, 1);
}

int defer(void *state) {
    struct kept *kept = state;
    int earlier = LOAD(kept->callbacks);
    OK(parkline_rcu_call(&kept->head, count));
    return earlier;
}
