/* Asks for the first version of a condvar function, as a program from before 2003 does. */
#include <pthread.h>

__asm__(".symver pthread_cond_signal, pthread_cond_signal@" VERSION);

int main(void) {
    static pthread_cond_t cond = PTHREAD_COND_INITIALIZER;
    return pthread_cond_signal(&cond);
}
