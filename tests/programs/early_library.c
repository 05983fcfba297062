/* A library whose constructor runs before the preload's, and uses its locks and glibc's. */
#include "workout.h"

__attribute__((constructor)) static void early(void) {
    group_session(work_out_1000);

    pthread_mutexattr_t attr;
    pthread_mutex_t forwarded;
    OK(pthread_mutexattr_init(&attr));
    OK(pthread_mutexattr_setpshared(&attr, PTHREAD_PROCESS_SHARED));
    OK(pthread_mutex_init(&forwarded, &attr));
    OK(pthread_mutex_lock(&forwarded));
    OK(pthread_mutex_unlock(&forwarded));
    fputs("the constructor is done\n", stderr);
}
