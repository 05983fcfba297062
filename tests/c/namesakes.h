/* Child processes that all have thread id 1, as the main processes of containers do. */
#ifndef NAMESAKES_H
#define NAMESAKES_H

#include <fcntl.h>

#include "victims.h"

/* Has `starter` run `body` in a PID namespace of its own. */
static inline pid_t as_namesake(pid_t (*starter)(void (*)(void)), void (*body)(void)) {
    int own = open("/proc/self/ns/pid", O_RDONLY);
    if (unshare(CLONE_NEWPID) != 0) skip("PID namespaces are not permitted");
    pid_t child = starter(body);
    OK(setns(own, CLONE_NEWPID));
    OK(close(own));
    return child;
}

#endif
