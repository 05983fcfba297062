/* Loads plug-ins that embed parkline: host many FILE... | host reload|hold|allocate FILE | host share FILE FILE */
#include <dlfcn.h>
#include <malloc.h>

#include "check.h"
#include "plugin.h"

enum { WARM_UP = 100, CYCLES = 2000 };

#define FIND(plugin, name) ((__typeof__(&name))dlsym(plugin, #name))

static void *load(const char *path) {
    void *plugin = dlopen(path, RTLD_NOW);
    if (!plugin) fprintf(stderr, "%s\n", dlerror());
    CHECK(plugin);
    return plugin;
}

/* Something else then takes its place, as in any busy host. */
static void *unload(void *plugin, const char *path) {
    Dl_info place;
    CHECK(dladdr(FIND(plugin, work), &place));
    OK(dlclose(plugin));
    CHECK(!dlopen(path, RTLD_NOW | RTLD_NOLOAD));
    return mmap(place.dli_fbase, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
}

/* A thread that is older than the plug-ins, and works in each beside the main one. */
static void *current, *state;
static pthread_barrier_t meeting;

static void *help(void *unused) {
    for (;;) {
        pthread_barrier_wait(&meeting);
        FIND(current, work)(state);
        pthread_barrier_wait(&meeting);
    }
    return unused;
}

/* Makes three calls. */
static long work_together(void) {
    pthread_barrier_wait(&meeting);
    FIND(current, work)(state);
    pthread_barrier_wait(&meeting);
    return FIND(current, work)(state);
}

static void all_load_and_work(char **paths) {
    for (; *paths; paths++) {
        current = load(*paths);
        state = FIND(current, create)();
        CHECK_EQ(work_together(), 3);
        if (FIND(current, read_without_writing)) FIND(current, read_without_writing)();
    }
}

static long mapped_pages(void) {
    long pages;
    FILE *file = fopen("/proc/self/statm", "r");
    CHECK(file && fscanf(file, "%ld", &pages) == 1);
    fclose(file);
    return pages;
}

static void reloading_leaks_nothing(const char *path) {
    long pages = 0, heap = 0;
    void *filler = NULL;
    for (int cycle = 0; cycle < WARM_UP + CYCLES; cycle++) {
        if (cycle == WARM_UP) pages = mapped_pages(), heap = mallinfo2().uordblks;
        current = load(path);
        if (filler) OK(munmap(filler, 1));
        if (!state) state = FIND(current, create)();
        CHECK_EQ(work_together(), 3 * (cycle + 1));
        if (FIND(current, defer)) CHECK_EQ(FIND(current, defer)(state), cycle);
        filler = unload(current, path);
    }
    pages = mapped_pages() - pages, heap = mallinfo2().uordblks - heap;
    printf("%d cycles added %ld pages and %ld bytes of heap\n", CYCLES, pages, heap);
    /* The least that a cycle could leak is a page, or 32 bytes of heap. */
    CHECK(pages < CYCLES / 2 && heap < CYCLES * 16);
}

static void holds_outlive_a_reload(const char *path) {
    current = load(path);
    state = FIND(current, create)();
    CHECK_EQ(work_together(), 3);
    FIND(current, hold)(state);
    unload(current, path);
    current = load(path);
    FIND(current, let_go)(state);
    CHECK_EQ(work_together(), 6);
}

/* The plug-in's thread-local data would take a mapping of 1 MiB. */
static void *lock_without_allocating(void *call) {
    size_t before = mallinfo2().hblkhd + mallinfo2().uordblks;
    ((__typeof__(&lock_and_wait))call)(state);
    CHECK_EQ(mallinfo2().hblkhd + mallinfo2().uordblks, before);
    return NULL;
}

static void a_new_threads_locks_allocate_nothing(const char *path) {
    current = load(path);
    state = FIND(current, create)();
    join(spawn(lock_without_allocating, FIND(current, lock_and_wait)));
}

/* The second copy is loaded only in the child, whose ids are not those that the first copy has seen. */
static void two_copies_share_locks(char **paths) {
    current = load(paths[0]);
    state = FIND(current, create)();
    FIND(current, write_lock)(state);
    pid_t child = fork();
    if (child) return expect_clean_exit(child);
    void *second = load(paths[1]);
    FIND(second, write_unlock)(state);
    pthread_t waiter = spawn_blocked(FIND(current, await_news), state);
    FIND(second, announce)(state);
    join(waiter);
    _exit(0);
}

int main(int count, char **arguments) {
    CHECK(count > 2);
    /* One heap, whose mapping no new thread can add to. */
    mallopt(M_ARENA_MAX, 1);
    OK(pthread_barrier_init(&meeting, NULL, 2));
    spawn(help, NULL);
    if (strcmp(arguments[1], "many") == 0) all_load_and_work(arguments + 2);
    else if (strcmp(arguments[1], "reload") == 0) reloading_leaks_nothing(arguments[2]);
    else if (strcmp(arguments[1], "allocate") == 0) a_new_threads_locks_allocate_nothing(arguments[2]);
    else if (strcmp(arguments[1], "share") == 0) two_copies_share_locks(arguments + 2);
    else holds_outlive_a_reload(arguments[2]);
}
