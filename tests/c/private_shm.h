/* A /dev/shm of the test's own, which vanishes with it. */
#ifndef PRIVATE_SHM_H
#define PRIVATE_SHM_H

#include <dirent.h>
#include <fcntl.h>
#include <sys/mount.h>
#include <sys/stat.h>

#include "check.h"

static inline void write_file(const char *path, const void *bytes, size_t size) {
    int file = open(path, O_WRONLY | O_CREAT | O_TRUNC, 0600);
    CHECK_EQ(write(file, bytes, size), size);
    OK(close(file));
}

static inline int map_to_root(const char *path, unsigned id) {
    char text[32];
    int file = open(path, O_WRONLY), length = snprintf(text, sizeof text, "0 %u 1", id);
    int mapped = write(file, text, length) == length;
    close(file);
    return mapped;
}

/* Call it before any thread starts. Skips the test where namespaces are not permitted. */
static inline void use_private_shm(const char *options) {
    unsigned user = geteuid(), group = getegid();
    if (unshare(CLONE_NEWNS) != 0) {
        if (unshare(CLONE_NEWUSER | CLONE_NEWNS) != 0 || !map_to_root("/proc/self/uid_map", user))
            skip("mount namespaces are not permitted");
        write_file("/proc/self/setgroups", "deny", 4);
        CHECK(map_to_root("/proc/self/gid_map", group));
    }
    if (mount("none", "/", NULL, MS_REC | MS_PRIVATE, NULL) != 0 ||
        mount("tmpfs", "/dev/shm", "tmpfs", 0, options) != 0)
        skip("mounting is not permitted");
}

static inline int files_in_shm(void) {
    DIR *folder = opendir("/dev/shm");
    int count = -2;
    while (readdir(folder)) count++;
    closedir(folder);
    return count;
}

/* Uses up the private file system with /dev/shm/ballast. */
static inline void fill_shm(void) {
    static const char page[4096];
    int file = open("/dev/shm/ballast", O_WRONLY | O_CREAT, 0600);
    while (write(file, page, sizeof page) > 0) continue;
    CHECK_EQ(errno, ENOSPC);
    OK(close(file));
}

#endif
