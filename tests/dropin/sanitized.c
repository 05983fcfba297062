/* Built with AddressSanitizer, whose options it sets, as many projects do. */
#include "check.h"

const char *__asan_default_options(void) { return "detect_leaks=0"; }

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

static void *lock(void *unused) { return OK(pthread_mutex_lock(&mutex) || pthread_mutex_unlock(&mutex)), unused; }

int main(void) { return join(spawn(lock, NULL)) != NULL; }
