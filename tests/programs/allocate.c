/* Threads contend inside jemalloc, which locks through the preload, while the process forks. */
#include "check.h"
#include <dlfcn.h>

static void *churn(void *fill) {
    char *blocks[64] = {0};
    for (int i = 0; i < 100000; i++) {
        char **block = &blocks[i % 64];
        if (*block) CHECK_EQ(**block, (long)fill);
        free(*block);
        CHECK(*block = malloc(1 + i % 3000));
        **block = (long)fill;
    }
    return NULL;
}

static int comes_from(const char *function, const char *library) {
    Dl_info found;
    return dladdr(dlsym(RTLD_DEFAULT, function), &found) && strstr(found.dli_fname, library);
}

int main(void) {
    CHECK(comes_from("malloc", "jemalloc") && comes_from("pthread_mutex_lock", "parkline"));
    pthread_t threads[8];
    for (long i = 0; i < 8; i++) threads[i] = spawn(churn, (void *)i);
    for (int i = 0; i < 10; i++) {
        pid_t child = fork();
        if (child == 0) {
            pthread_t other = spawn(churn, NULL);
            churn(NULL);
            join(other);
            _exit(0);
        }
        expect_clean_exit(child);
    }
    for (int i = 0; i < 8; i++) join(threads[i]);
}
