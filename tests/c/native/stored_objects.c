/* flags: -include parkline_posix.h */
/* The process-shared objects that each release left in a file open whole. */
#include "../../formats/objects.h"

static void open_whole(const char *path) {
    struct objects *objects = shared_memory(sizeof *objects + 1);
    int sample = open(path, O_RDONLY);
    CHECK_EQ(read(sample, objects, sizeof *objects + 1), sizeof *objects);
    check(objects);
    OK(pthread_barrier_destroy(&objects->barrier));
    OK(pthread_rwlock_destroy(&objects->rwlock));
    OK(pthread_cond_destroy(&objects->cond));
    for (int i = 0; i < MUTEXES; i++) OK(pthread_mutex_destroy(&objects->mutexes[i]));
}

int main(void) {
    open_whole("tests/samples/shared-objects-v1.bin");
    open_whole("tests/samples/shared-objects-v2.bin");
}
