/* Child processes, and ways to kill and stop them at chosen or random points. */
#ifndef VICTIMS_H
#define VICTIMS_H

#include <sys/prctl.h>
#include <sys/ptrace.h>

#include "check.h"

/* Runs `body` in a child that dies with this process. */
static inline pid_t start(void (*body)(void)) {
    pid_t child = fork();
    CHECK(child >= 0);
    if (child) return child;
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    body();
    _exit(0);
}

static inline int next_status(pid_t child) {
    int status;
    CHECK_EQ(waitpid(child, &status, WUNTRACED), child);
    return status;
}

/* Fails if the child had ended by itself. */
static inline void kill_and_reap(pid_t child) {
    int status;
    OK(kill(child, SIGKILL));
    CHECK_EQ(waitpid(child, &status, 0), child);
    CHECK_EQ(status, SIGKILL);
}

static inline void stop(pid_t child) {
    OK(kill(child, SIGSTOP));
    CHECK(WIFSTOPPED(next_status(child)));
}

static inline long setting(const char *name, long otherwise) {
    const char *text = getenv(name);
    return text ? atol(text) : otherwise;
}

/* Seeds `random` from PARKLINE_TEST_SEED, and logs the seed. */
static inline void seed_random(void) {
    long seed = setting("PARKLINE_TEST_SEED", 1);
    fprintf(stderr, "seed %ld\n", seed);
    srandom(seed);
}

/* In a child: stops, and hands control to the parent. */
static inline void submit_to_tracing(void) {
    if (ptrace(PTRACE_TRACEME, 0, NULL, NULL) != 0) _exit(SKIPPED);
    raise(SIGSTOP);
}

static inline pid_t start_traced(void (*body)(void)) {
    pid_t child = start(body);
    if (!WIFSTOPPED(next_status(child))) skip("ptrace is not permitted");
    return child;
}

/* Runs one instruction. False once the child has raised SIGSTOP again. */
static inline int step(pid_t child) {
    OK(ptrace(PTRACE_SINGLESTEP, child, NULL, NULL));
    int status = next_status(child);
    CHECK(WIFSTOPPED(status));
    return WSTOPSIG(status) == SIGTRAP;
}

/* Runs a traced child until it sleeps in a system call. It will stop as that call returns. */
static inline void run_until_asleep(pid_t child) {
    for (;;) {
        OK(ptrace(PTRACE_SYSCALL, child, NULL, NULL));
        while (waitpid(child, NULL, WNOHANG) == 0) {
            if (is_asleep(child)) return;
            usleep(100);
        }
    }
}

#endif
