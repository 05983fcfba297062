/* Rule 1: the releasing write is the last access, so the next owner may unmap the object. */
#include "check.h"
#include "frozen.h"

enum { PAGE = 4096 };
static void *page;

static void *new_page(void) { return page = shared_memory(PAGE); }

#ifdef __x86_64__
/* Steps through a release, and takes the page away at the first instruction that follows it. */
enum { TRAP_FLAG = 0x100 };
static int (*is_released)(void);
static int revoked;
static pid_t stepper;

static void after_each_instruction(int signal) {
    (void)signal;
    if (revoked || !is_released()) return;
    STORE(revoked, 1);
    OK(mprotect(page, PAGE, PROT_NONE));
}

static void on_fault(int signal) {
    int touched_after_release = signal && gettid() == stepper;
    CHECK(!touched_after_release);
    AWAIT(!LOAD(revoked));
}

static void step_through(int (*release)(void *), int (*released)(void)) {
    is_released = released;
    stepper = gettid();
    signal(SIGTRAP, after_each_instruction);
    signal(SIGSEGV, on_fault);
    __builtin_ia32_writeeflags_u64(__builtin_ia32_readeflags_u64() | TRAP_FLAG);
    int result = release(page);
    __builtin_ia32_writeeflags_u64(__builtin_ia32_readeflags_u64() & ~TRAP_FLAG);
    OK(result);
    CHECK(LOAD(revoked));
    OK(mprotect(page, PAGE, PROT_READ | PROT_WRITE));
    STORE(revoked, 0);
}

static int unlock(void *mutex) { return pthread_mutex_unlock(mutex); }
static int post(void *sem) { return sem_post(sem); }

static int mutex_is_free(void) {
    pthread_mutex_t copy;
    memcpy(&copy, page, sizeof copy);
    return pthread_mutex_destroy(&copy) == 0;
}

static int sem_has_a_unit(void) {
    int value;
    return sem_getvalue(page, &value) == 0 && value > 0;
}

static void *pass_through(void *mutex) {
    OK(pthread_mutex_lock(mutex));
    OK(pthread_mutex_unlock(mutex));
    return NULL;
}

static void *wait_once(void *sem) { return (void *)(long)sem_wait(sem); }

/* The waiter is kept from running, so that the release stays visible until it has been seen. */
static void step_with_waiter(void *(*body)(void *), int (*release)(void *), int (*released)(void)) {
    pthread_t waiter = spawn_blocked(body, page);
    freeze(waiter);
    step_through(release, released);
    thaw();
    OK(join(waiter));
}

static void no_instruction_follows_an_unlock_into_the_mutex(void) {
    for (int type = PTHREAD_MUTEX_NORMAL; type <= PTHREAD_MUTEX_ERRORCHECK; type++) {
        pthread_mutexattr_t attr;
        OK(pthread_mutexattr_init(&attr));
        OK(pthread_mutexattr_settype(&attr, type));
        OK(pthread_mutex_init(new_page(), &attr));
        for (int round = 0; round < 4; round++) {
            OK(pthread_mutex_lock(page));
            if (round % 2) step_with_waiter(pass_through, unlock, mutex_is_free);
            else step_through(unlock, mutex_is_free);
        }
    }
}

static void no_instruction_follows_a_post_into_the_semaphore(void) {
    for (int shared = 0; shared < 2; shared++) {
        OK(sem_init(new_page(), shared, 0));
        step_with_waiter(wait_once, post, sem_has_a_unit);
        step_through(post, sem_has_a_unit);
    }
}
#endif

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static int waiting, done;

static void *wait_until_done(void *cond) {
    OK(pthread_mutex_lock(&mutex));
    ADD(waiting, 1);
    while (!done) OK(pthread_cond_wait(cond, &mutex));
    OK(pthread_mutex_unlock(&mutex));
    return NULL;
}

static void a_condvar_may_be_unmapped_right_after_a_broadcast(void) {
    for (int round = 0; round < 200; round++) {
        pthread_t waiters[4];
        waiting = done = 0;
        OK(pthread_cond_init(new_page(), NULL));
        for (int i = 0; i < 4; i++) waiters[i] = spawn(wait_until_done, page);
        while (LOAD(waiting) < 4) round % 4 < 2 ? usleep(300) : sched_yield();
        OK(pthread_mutex_lock(&mutex));
        done = 1;
        if (round % 2) OK(pthread_mutex_unlock(&mutex));
        OK(pthread_cond_broadcast(page));
        OK(pthread_cond_destroy(page));
        OK(mprotect(page, PAGE, PROT_NONE));
        if (round % 2 == 0) OK(pthread_mutex_unlock(&mutex));
        for (int i = 0; i < 4; i++) join(waiters[i]);
    }
}

int main(void) {
    RUN(a_condvar_may_be_unmapped_right_after_a_broadcast);
#ifdef __x86_64__
    RUN(no_instruction_follows_an_unlock_into_the_mutex);
    RUN(no_instruction_follows_a_post_into_the_semaphore);
#endif
}
