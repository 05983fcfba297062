/* The files of named semaphores and permits: racing and killed creators, a full file system, no
 * /proc, and other users. */
#include <parkline.h>

#include "private_shm.h"
#include "victims.h"

#define SEM_FILE "/dev/shm/sem.x"
#define PERMITS_FILE "/dev/shm/parkline-permits.x"
enum { CREATORS = 32, COUNT = 1000, NOBODY = 65534 };

static struct { parkline_sem_t gate; int finished; } *shared;
static parkline_sem_t *sem;
static parkline_permits_t *permits;

static int open_sem(void) {
    sem = parkline_sem_open("x", O_CREAT, 0600, COUNT);
    return sem == PARKLINE_SEM_FAILED ? errno : 0;
}

static int open_permits(void) { return parkline_permits_open(&permits, "x", O_CREAT, 0600, COUNT); }

static void create_both(void) {
    OK(open_sem());
    OK(open_permits());
}

static void remove_both(void) {
    OK(parkline_sem_close(sem));
    OK(parkline_permits_close(permits));
    OK(parkline_sem_unlink("x"));
    OK(parkline_permits_unlink("x"));
    CHECK_EQ(files_in_shm(), 0);
}

static void create_and_take(void) {
    unsigned index;
    create_both();
    OK(parkline_sem_trywait(sem));
    int result = parkline_permits_acquire(permits, &index);
    CHECK(result == 0 || result == EOWNERDEAD);
}

static void race_to_create(void) {
    OK(parkline_sem_wait(&shared->gate));
    create_and_take();
}

static void race_quietly(void) {
    race_to_create();
    for (;;) pause();
}

static void race_and_report(void) {
    race_to_create();
    ADD(shared->finished, 1);
    for (;;) pause();
}

static void racing_creators_agree_even_if_some_are_killed(void) {
    for (int round = 0; round < 10; round++) {
        pid_t creators[CREATORS];
        OK(parkline_sem_init(&shared->gate, 1, 0));
        STORE(shared->finished, 0);
        for (int i = 0; i < CREATORS; i++)
            creators[i] = start(i % 2 ? race_and_report : race_quietly);
        for (int i = 0; i < CREATORS; i++) OK(parkline_sem_post(&shared->gate));
        for (int i = 0; i < CREATORS; i += 2) OK(kill(creators[i], SIGKILL));
        for (int i = 0; i < CREATORS; i += 2) kill_and_reap(creators[i]);
        for (int i = 0; i < CREATORS; i++) OK(parkline_sem_post(&shared->gate));
        AWAIT(LOAD(shared->finished) == CREATORS / 2);

        int value;
        unsigned available;
        create_both();
        OK(parkline_sem_getvalue(sem, &value));
        CHECK(value >= COUNT - CREATORS && value <= COUNT - CREATORS / 2);
        OK(parkline_permits_getvalue(permits, &available));
        CHECK_EQ(available, COUNT - CREATORS / 2);
        for (int i = 1; i < CREATORS; i += 2) kill_and_reap(creators[i]);
        remove_both();
    }
}

static void create_traced(void) { submit_to_tracing(), create_both(), raise(SIGSTOP); }

static void a_creator_killed_at_any_system_call_leaves_nothing_half_made(void) {
    for (int stops = 0, more = 1; more; stops++) {
        pid_t child = start_traced(create_traced);
        for (int i = 0; i < stops && more; i++) {
            OK(ptrace(PTRACE_SYSCALL, child, NULL, NULL));
            more = WSTOPSIG(next_status(child)) == SIGTRAP;
        }
        kill_and_reap(child);
        create_and_take();
        remove_both();
    }
}

static void expect_named_files(void) {
    create_both();
    CHECK_EQ(files_in_shm(), 2);
}

/* As `parkline sem prune` does it. */
static void an_opener_held_up_by_a_pruner_starts_again(void) {
    const char *files[] = {SEM_FILE, PERMITS_FILE};
    signal(SIGIO, SIG_IGN);
    expect_clean_exit(start(create_both));
    for (int i = 0; i < 2; i++) {
        int file = open(files[i], O_RDONLY);
        OK(fcntl(file, F_SETLEASE, F_WRLCK));
        pid_t opener = start(expect_named_files);
        AWAIT(fcntl(file, F_GETLEASE) != F_WRLCK);
        OK(unlink(files[i]));
        OK(fcntl(file, F_SETLEASE, F_UNLCK));
        expect_clean_exit(opener);
        OK(close(file));
    }
    create_both();
    remove_both();
}

static void a_full_file_system_is_an_error(void) {
    fill_shm();
    CHECK_EQ(open_sem(), ENOSPC);
    CHECK_EQ(open_permits(), ENOSPC);
    CHECK_EQ(files_in_shm(), 1);
    OK(unlink("/dev/shm/ballast"));
}

static void a_file_with_a_hole_and_no_room_is_an_error(void) {
    write_file(SEM_FILE, "", 0);
    OK(truncate(SEM_FILE, sizeof *sem));
    write_file(PERMITS_FILE, "PKPERMIT\1\0\0\0\xe8\3\0\0", 16);
    OK(truncate(PERMITS_FILE, 128 + 8 * COUNT));
    fill_shm();
    CHECK_EQ(open_sem(), ENOSPC);
    /* With larger pages, the file has no hole. */
    if (getpagesize() == 4096) CHECK_EQ(open_permits(), ENOSPC);
    OK(unlink("/dev/shm/ballast"));
    OK(unlink(SEM_FILE));
    OK(open_sem());
    OK(open_permits());
    remove_both();
}

static void use_without_proc(void) {
    OK(unshare(CLONE_NEWNS));
    OK(mount("tmpfs", "/proc", "tmpfs", 0, ""));
    create_and_take();
    remove_both();
}

static void creation_needs_no_proc(void) { expect_clean_exit(start(use_without_proc)); }

static void intrude(void) {
    if (setuid(NOBODY) != 0) {
        fputs("not run: there is no second user here\n", stderr);
        return;
    }
    CHECK_EQ(open_sem(), EACCES);
    CHECK_EQ(open_permits(), EACCES);
    FAILS_WITH(parkline_sem_unlink("x"), EACCES);
    CHECK_EQ(parkline_permits_unlink("x"), EACCES);
    OK(parkline_permits_open(&permits, "own", O_CREAT, 0600, 1));
    OK(parkline_permits_unlink("own"));
}

static void another_users_file_is_out_of_reach(void) {
    create_both();
    expect_clean_exit(start(intrude));
    remove_both();
}

int main(void) {
    if (emulated()) skip("qemu-user has no ptrace");
    use_private_shm("size=8m");
    shared = shared_memory(sizeof *shared);
    RUN(racing_creators_agree_even_if_some_are_killed);
    RUN(an_opener_held_up_by_a_pruner_starts_again);
    RUN(a_full_file_system_is_an_error);
    RUN(a_file_with_a_hole_and_no_room_is_an_error);
    RUN(creation_needs_no_proc);
    RUN(another_users_file_is_out_of_reach);
    RUN(a_creator_killed_at_any_system_call_leaves_nothing_half_made);
}
