/* A library gets static thread-local storage even from dlopen, and notes the offset of its block:
 * static_tls LIBRARY HEX-ADDRESS-OF-THE-NOTE */
#include <dlfcn.h>
#include <link.h>

#include "check.h"

int main(int count, char **arguments) {
    CHECK_EQ(count, 3);
    struct link_map *library = dlopen(arguments[1], RTLD_NOW);
    CHECK(library);
    CHECK(*(long *)(library->l_addr + strtol(arguments[2], NULL, 16)) != 0);
}
