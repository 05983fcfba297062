/* Read-copy-update, with membarrier and with the fences that stand in for it. */
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <parkline.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "check.h"

static struct version {
    parkline_rcu_head_t head;
    int live;
} *current;
static int stop, freed, synchronized;

static struct version *new_version(void) {
    struct version *version = malloc(sizeof *version);
    version->live = 1;
    return version;
}

static void free_version(parkline_rcu_head_t *head) {
    STORE(((struct version *)head)->live, 0);
    free(head);
    ADD(freed, 1);
}

enum { INLINE_LOCK = 1, INLINE_UNLOCK = 2 };

static void read_once(int inlined) {
    inlined & INLINE_LOCK ? parkline_rcu_read_lock_inline() : parkline_rcu_read_lock();
    struct version *version = parkline_rcu_dereference(current);
    parkline_rcu_read_lock_inline();
    parkline_rcu_read_unlock_inline();
    for (int i = 0; i < 20; i++) CHECK_EQ(LOAD(version->live), 1);
    inlined & INLINE_UNLOCK ? parkline_rcu_read_unlock_inline() : parkline_rcu_read_unlock();
}

static void *read_until_stopped(void *unused) {
    for (unsigned i = 0; !LOAD(stop); i++) read_once(i % 4);
    return unused;
}

static void no_reader_or_handler_sees_a_freed_version(void) {
    signal(SIGUSR1, read_once);
    pthread_t readers[] = {spawn(read_until_stopped, NULL), spawn(read_until_stopped, NULL)};
    for (int i = 0; i < 2000; i++) {
        OK(pthread_kill(readers[i % 2], SIGUSR1));
        struct version *old = parkline_rcu_xchg_pointer(current, new_version());
        if (i % 50) {
            OK(parkline_rcu_call(&old->head, free_version));
        } else {
            OK(parkline_rcu_synchronize());
            free_version(&old->head);
        }
    }
    OK(parkline_rcu_barrier());
    CHECK_EQ(freed, 2000);
    STORE(stop, 1);
    for (int i = 0; i < 2; i++) join(readers[i]);
}

static void *synchronize(void *unused) {
    OK(parkline_rcu_synchronize());
    STORE(synchronized, 1);
    return unused;
}

static void a_grace_period_waits_for_the_outermost_unlock(void) {
    freed = synchronized = 0;
    parkline_rcu_read_lock();
    parkline_rcu_read_lock();
    CHECK_EQ(parkline_rcu_synchronize(), EDEADLK);
    CHECK_EQ(parkline_rcu_barrier(), EDEADLK);
    OK(parkline_rcu_call(&new_version()->head, free_version));
    pthread_t writer = spawn(synchronize, NULL);
    parkline_rcu_read_unlock();
    usleep(40000); /* Time to go wrong, and for the writer to ask whether this thread lives. */
    CHECK(!LOAD(synchronized) && !LOAD(freed));
    parkline_rcu_read_unlock();
    join(writer);
    AWAIT(LOAD(freed)); /* With no barrier. */
}

static pthread_barrier_t all_inside;

static void *exit_inside_a_section(void *barrier) {
    parkline_rcu_read_lock();
    if (barrier) pthread_barrier_wait(barrier);
    return parkline_rcu_inline_state();
}

static void threads_that_exit_hold_nothing_up_and_their_slots_are_reused(void) {
    enum { CROWD = 40, LATER = 300 };
    pthread_t threads[CROWD];
    OK(pthread_barrier_init(&all_inside, NULL, CROWD));
    for (int i = 0; i < CROWD; i++) threads[i] = spawn(exit_inside_a_section, &all_inside);
    for (int i = 0; i < CROWD; i++) join(threads[i]);
    void *slots[LATER];
    int distinct = 0;
    for (int i = 0; i < LATER; i++) {
        int known = 0;
        slots[distinct] = join(spawn(exit_inside_a_section, NULL));
        while (slots[known] != slots[distinct]) known++;
        distinct += known == distinct;
    }
    CHECK(distinct < LATER / 2);
    OK(parkline_rcu_synchronize());
}

static void *synchronize_and_exit(void *unused) {
    (void)unused;
    _exit(parkline_rcu_synchronize());
}

/* The kernel keeps a main thread that has exited until the whole process ends. */
static void a_main_thread_that_exits_in_a_section_holds_nothing_up(void) {
    if (emulated()) return; /* qemu-user cannot start threads in a threaded program's child. */
    pid_t child = fork();
    if (child == 0) {
        parkline_rcu_read_lock();
        spawn(synchronize_and_exit, NULL);
        pthread_exit(NULL);
    }
    expect_clean_exit(child);
}

static void *read_until_set(void *event) {
    parkline_rcu_read_lock();
    STORE(stop, 1);
    OK(parkline_event_wait(event));
    parkline_rcu_read_unlock();
    return NULL;
}

static void a_child_keeps_its_own_section_and_forgets_the_others(void) {
    static parkline_event_t event;
    if (emulated()) return; /* qemu-user cannot start threads in a threaded program's child. */
    freed = synchronized = stop = 0;
    pthread_t reader = spawn(read_until_set, &event);
    AWAIT(LOAD(stop));
    OK(parkline_rcu_call(&new_version()->head, free_version));
    parkline_rcu_read_lock_inline();
    pid_t child = fork();
    if (child == 0) {
        pthread_t writer = spawn(synchronize, NULL);
        usleep(40000);
        CHECK(!LOAD(synchronized));
        parkline_rcu_read_unlock_inline();
        join(writer);
        OK(parkline_rcu_call(&new_version()->head, free_version));
        AWAIT(LOAD(freed) == 2);
        _exit(0);
    }
    parkline_rcu_read_unlock();
    expect_clean_exit(child);
    OK(parkline_event_set(&event));
    join(reader);
    OK(parkline_rcu_barrier());
    CHECK_EQ(freed, 1);
}

static void refuse_barrier(parkline_rcu_head_t *head) {
    CHECK_EQ(parkline_rcu_barrier(), EDEADLK);
    OK(parkline_rcu_call(head, free_version));
}

static void a_callback_may_defer_again_but_not_wait_for_itself(void) {
    freed = 0;
    CHECK_EQ(parkline_rcu_call(NULL, free_version), EINVAL);
    CHECK_EQ(parkline_rcu_call(&current->head, NULL), EINVAL);
    OK(parkline_rcu_call(&new_version()->head, refuse_barrier));
    OK(parkline_rcu_barrier());
    OK(parkline_rcu_barrier());
    CHECK_EQ(freed, 1);
}

static void keep_every_promise(void) {
    current = new_version();
    RUN(no_reader_or_handler_sees_a_freed_version);
    RUN(a_grace_period_waits_for_the_outermost_unlock);
    RUN(threads_that_exit_hold_nothing_up_and_their_slots_are_reused);
    RUN(a_main_thread_that_exits_in_a_section_holds_nothing_up);
    RUN(a_child_keeps_its_own_section_and_forgets_the_others);
    RUN(a_callback_may_defer_again_but_not_wait_for_itself);
}

/* Gives one system call of this process a seccomp action. False if filters are unavailable. */
static int filter_call(unsigned number, unsigned action) {
    struct sock_filter steps[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, number, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, action),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
           prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, steps}) == 0;
}

/* As a sandbox would. */
static int forbid_membarrier(void) { return filter_call(SYS_membarrier, SECCOMP_RET_ERRNO | EPERM); }

static void dawdle(int signal) {
    (void)signal;
    usleep(1000);
}

/* Readers that find no free slot ask after each owner with tgkill, which is made slow here. */
static void readers_that_run_out_of_slots_together_add_them_once(void) {
    enum { CROWD = 45, PAGE = 4096 };
    pid_t child = fork();
    if (child == 0) {
        signal(SIGSYS, dawdle);
        if (!filter_call(SYS_tgkill, SECCOMP_RET_TRAP)) _exit(0);
        pthread_t threads[CROWD];
        OK(pthread_barrier_init(&all_inside, NULL, CROWD));
        for (int i = 0; i < CROWD; i++) threads[i] = spawn(exit_inside_a_section, &all_inside);
        char *lowest = NULL, *highest = NULL;
        for (int i = 0; i < CROWD; i++) {
            char *slot = join(threads[i]);
            if (!lowest || slot < lowest) lowest = slot;
            if (!highest || slot > highest) highest = slot;
        }
        /* Two pages hold them all, and a race at the last step may skip a few. */
        CHECK(highest - lowest < 6 * PAGE);
        _exit(0);
    }
    expect_clean_exit(child);
}

static void it_works_without_membarrier(void) {
    pid_t child = fork();
    if (child == 0) {
        if (!forbid_membarrier()) _exit(0);
        keep_every_promise();
        read_once(0);
        _exit(parkline_rcu_inline_state() != NULL);
    }
    expect_clean_exit(child);
}

static void losing_membarrier_later_is_an_error_and_frees_nothing(void) {
    freed = 0;
    read_once(0);
    if (!parkline_rcu_inline_state()) return;
    pid_t child = fork();
    if (child == 0) {
        if (!forbid_membarrier()) _exit(0);
        CHECK_EQ(parkline_rcu_synchronize(), EPERM);
        OK(parkline_rcu_call(&new_version()->head, free_version));
        CHECK_EQ(parkline_rcu_barrier(), EPERM);
        _exit(freed);
    }
    expect_clean_exit(child);
}

int main(void) {
    RUN(readers_that_run_out_of_slots_together_add_them_once);
    RUN(it_works_without_membarrier);
    keep_every_promise();
    RUN(losing_membarrier_later_is_an_error_and_frees_nothing);
}
