/* Stops for a debugger while it holds two locks. */
#include "check.h"

pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
pid_t holder;

int main(void) {
    holder = gettid();
    OK(pthread_mutex_lock(&mutex));
    OK(pthread_rwlock_wrlock(&rwlock));
    raise(SIGTRAP);
}
