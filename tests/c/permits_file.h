/* Reads a permits file of version 2, as docs/file-formats.md describes it. */
#ifndef PERMITS_FILE_H
#define PERMITS_FILE_H

#include <fcntl.h>

#include "check.h"

enum { EXTENT_AT = 80, WORDS_AT = 128, SLOTS_AT = 32896, PID_LIMIT = 1 << 22 };

static inline void permits_path(char path[128], const char *name) {
    snprintf(path, 128, "/dev/shm/parkline-permits.%s", name);
}

static inline void read_at(const char *path, void *bytes, size_t size, off_t offset) {
    int file = open(path, O_RDONLY);
    CHECK_EQ(pread(file, bytes, size, offset), size);
    OK(close(file));
}

static inline unsigned permits_extent(const char *path) {
    unsigned extent;
    read_at(path, &extent, sizeof extent, EXTENT_AT);
    return extent;
}

/* How many have a ticket, dead or alive. */
static inline long permits_in_line(const char *path) {
    static struct { unsigned long owner, state, since; } slots[32768];
    long extent = permits_extent(path), count = 0;
    read_at(path, slots, extent * sizeof *slots, SLOTS_AT);
    for (long i = 0; i < extent; i++) count += slots[i].state != 0;
    return count;
}

#endif
