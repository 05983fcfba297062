/* No search leads to glibc's code for a name in the input, each with its version: search < NAMES */
#include <dlfcn.h>

#include "check.h"

static void expect_parkline(const char *name, void *found) {
    Dl_info place;
    if (found && dladdr(found, &place) && strstr(place.dli_fname, "libparkline_preload")) return;
    fprintf(stderr, "%s leads to %p\n", name, found);
    exit(1);
}

int main(void) {
    char name[100], version[100];
    int count = 0;
    void *libc = dlopen("libc.so.6", RTLD_NOW);
    for (errno = EDOM; scanf("%99s %99s", name, version) == 2; count++) {
        expect_parkline(name, dlvsym(RTLD_NEXT, name, version));
        expect_parkline(name, dlvsym(libc, name, version));
        CHECK_EQ(errno, EDOM);
    }
    CHECK(count > 60);
    expect_parkline("sem_post", dlsym(libc, "sem_post"));
    CHECK(!dlerror());
    CHECK(!dlsym(libc, "pthread_no_such_function") && dlerror());
}
