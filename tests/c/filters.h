/* Seccomp filters for the tests. A filter stays for good, so each check has its own process. */
#ifndef FILTERS_H
#define FILTERS_H

#include "check.h"
#include <dlfcn.h>
#include <linux/filter.h>
#include <linux/futex.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#define FIELD(name) BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, name))
#define ANSWER(action) BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_##action)
#define ON(value, action) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, 0, 1), ANSWER(action)
#define FILTER(name, ...) \
    static struct sock_filter name##_rules[] = {FIELD(nr), __VA_ARGS__}; \
    static struct sock_fprog name = {sizeof name##_rules / sizeof *name##_rules, name##_rules}
#define IN_CHILD(check) (fprintf(stderr, "%s\n", #check), in_child(check))

FILTER(traps_yields, ON(SYS_sched_yield, TRAP), ANSWER(ALLOW));

static inline void in_child(void (*check)(void)) {
    pid_t child = fork();
    if (child != 0) return expect_clean_exit(child);
    OK(prctl(PR_SET_PDEATHSIG, SIGKILL));
    check();
    _exit(0);
}

static inline void give_up_privileges(void) { OK(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)); }

static inline void confine(struct sock_fprog *filter) {
    give_up_privileges();
    OK(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, filter));
}

/* Installs a filter that parkline does not see, as it goes through libc's own handle. */
static inline void confine_unseen(struct sock_fprog *filter) {
    int (*unseen)(int, ...) = dlsym(dlopen("libc.so.6", RTLD_LAZY), "prctl");
    give_up_privileges();
    OK(unseen(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, filter));
}

static inline void skip_unless_filters_can_be_tested(void) {
    if (emulated()) skip("qemu-user has no seccomp");
    if (getenv("PARKLINE_PROFILE")) skip("the profiler makes system calls of its own");
    /* This test may itself be in a sandbox. */
    if (prctl(PR_GET_SECCOMP) != 0) skip("an inherited filter has turned yields off");
}

#endif
