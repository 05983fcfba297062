/* The library's constructor runs in a program that calls only one of its functions. Link with the
 * static library: the constructor's getenv is then this file's. */
#include <parkline.h>
#include <string.h>

static int asked;

char *getenv(const char *name) {
    asked |= !strcmp(name, "PARKLINE_SPIN");
    return NULL;
}

int main(void) {
    static parkline_mutex_t mutex;
    int before_main = asked;
    return parkline_mutex_trylock(&mutex) || !before_main;
}
