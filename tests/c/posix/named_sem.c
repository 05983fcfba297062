/* Named semaphores: names, counted opens, bad files, fork and cancellation. */
/* flags: -rdynamic */
#include <fcntl.h>
#include <limits.h>
#include <sys/stat.h>

#include "check.h"

#define REFUSED(call, error) (CHECK((call) == SEM_FAILED), CHECK_EQ(errno, error))

static char name[64], path[96];
static int stop;

/* As another preloaded library might: glibc's sem_open never reaches these. */
void *mmap(void *address, size_t size, int access, int flags, int file, off_t offset) {
    (void)address, (void)size, (void)access, (void)flags, (void)file, (void)offset;
    abort();
}

int munmap(void *address, size_t size) {
    (void)address, (void)size;
    abort();
}

static sem_t *create(unsigned value) {
    sem_t *sem = sem_open(name, O_CREAT | O_EXCL, 0600, value);
    CHECK(sem != SEM_FAILED);
    return sem;
}

static int value_of(sem_t *sem) {
    int value;
    OK(sem_getvalue(sem, &value));
    return value;
}

static void opening_twice_gives_one_counted_mapping(void) {
    errno = EDOM;
    sem_t *sem = create(3);
    CHECK(sem_open(name, 0) == sem);
    CHECK(sem_open(name + 1, O_CREAT, 0600, UINT_MAX) == sem);
    CHECK_EQ(errno, EDOM);
    REFUSED(sem_open(name, O_CREAT | O_EXCL, 0600, 1), EEXIST);
    OK(sem_close(sem));
    OK(sem_close(sem));
    CHECK_EQ(value_of(sem), 3);
    OK(sem_close(sem));
    FAILS_WITH(sem_close(sem), EINVAL);
    OK(sem_unlink(name));
}

static void a_reused_name_is_a_new_semaphore(void) {
    enum { COUNT = 300 };
    sem_t *sems[COUNT];
    for (int i = 0; i < COUNT; i++) {
        sems[i] = create(i);
        OK(sem_unlink(name));
    }
    REFUSED(sem_open(name, 0), ENOENT);
    FAILS_WITH(sem_unlink(name), ENOENT);
    for (int i = 0; i < COUNT; i++) {
        CHECK_EQ(value_of(sems[i]), i);
        OK(sem_close(sems[i]));
    }
}

static void the_mode_is_less_the_umask(void) {
    struct stat status;
    umask(027);
    OK(sem_close(sem_open(name, O_CREAT, 0666, 0)));
    OK(stat(path, &status));
    CHECK_EQ(status.st_mode & 07777, 0640);
    OK(sem_unlink(name));
}

static void bad_names_and_values_are_refused(void) {
    char long_name[300] = {0};
    memset(long_name, 'x', 252);
    REFUSED(sem_open(long_name, O_CREAT, 0600, 0), ENAMETOOLONG);
    FAILS_WITH(sem_unlink(long_name), ENAMETOOLONG);
    const char *bad[] = {"", "/", "/a/b", "../a"};
    for (int i = 0; i < 4; i++) {
        REFUSED(sem_open(bad[i], O_CREAT, 0600, 0), EINVAL);
        FAILS_WITH(sem_unlink(bad[i]), ENOENT);
    }
    REFUSED(sem_open(name, O_CREAT, 0600, INT_MAX + 1u), EINVAL);
    FAILS_WITH(access(path, F_OK), ENOENT);
}

static void expect_refusal(int error) {
    REFUSED(sem_open(name, 0), error);
    REFUSED(sem_open(name, O_CREAT, 0600, 1), error);
    REFUSED(sem_open(name, O_CREAT | O_EXCL, 0600, 1), EEXIST);
    OK(remove(path));
}

static void a_file_that_is_no_semaphore_is_refused(void) {
    const int sizes[] = {0, 7, 32, 40};
    for (int i = 0; i < 4; i++) {
        int file = open(path, O_CREAT | O_EXCL | O_WRONLY, 0600);
        CHECK_EQ(write(file, "this text is not a semaphore, however long", sizes[i]), sizes[i]);
        OK(close(file));
        expect_refusal(EINVAL);
    }
    OK(symlink("nowhere", path));
    expect_refusal(ELOOP);
    OK(mkfifo(path, 0600));
    expect_refusal(EINVAL);
    OK(mkdir(path, 0700));
    expect_refusal(EINVAL);
}

static void *open_and_close(void *expected) {
    do {
        CHECK(sem_open(name, 0) == expected);
        OK(sem_close(expected));
    } while (!LOAD(stop));
    return NULL;
}

static void a_child_forked_amid_opens_can_open(void) {
    /* qemu-user looks paths up under a mutex of its own, which such a child inherits locked. */
    if (emulated()) return;
    sem_t *sem = create(0);
    pthread_t threads[] = {spawn(open_and_close, sem), spawn(open_and_close, sem)};
    for (int i = 0; i < 60; i++) {
        pid_t child = fork();
        if (child == 0) _exit(sem_open(name, 0) != sem || sem_post(sem) || sem_close(sem));
        expect_clean_exit(child);
    }
    STORE(stop, 1);
    join(threads[0]), join(threads[1]);
    CHECK_EQ(value_of(sem), 60);
    OK(sem_close(sem));
    OK(sem_unlink(name));
}

static void *use_with_cancellation_pending(void *finished) {
    OK(pthread_cancel(pthread_self()));
    sem_t *sem = create(0);
    OK(sem_close(sem_open(name, 0)));
    OK(sem_unlink(name));
    OK(sem_close(sem));
    return finished;
}

static void open_close_and_unlink_are_not_cancellation_points(void) {
    CHECK(join(spawn(use_with_cancellation_pending, name)) == name);
}

int main(void) {
    snprintf(name, sizeof name, "/parkline-test-named-%d", getpid());
    snprintf(path, sizeof path, "/dev/shm/sem.%s", name + 1);
    RUN(opening_twice_gives_one_counted_mapping);
    RUN(a_reused_name_is_a_new_semaphore);
    RUN(the_mode_is_less_the_umask);
    RUN(bad_names_and_values_are_refused);
    RUN(a_file_that_is_no_semaphore_is_refused);
    RUN(a_child_forked_amid_opens_can_open);
    RUN(open_close_and_unlink_are_not_cancellation_points);
}
