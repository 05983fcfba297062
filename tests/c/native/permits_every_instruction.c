/* A process is killed after each single instruction of taking and giving back a permit. */
#include <fcntl.h>
#include <parkline.h>

#include "victims.h"

static parkline_permits_t *permits;

static void take_a_turn(void) {
    unsigned index;
    OK(parkline_permits_acquire(permits, &index));
    OK(parkline_permits_release(permits, index));
}

static void take_a_traced_turn(void) {
    take_a_turn();
    submit_to_tracing();
    take_a_turn();
    raise(SIGSTOP);
}

static void a_holder_may_die_at_any_instruction(void) {
    int recovered = 0, more = 1;
    for (int steps = 0; more; steps++) {
        pid_t child = start_traced(take_a_traced_turn);
        for (int i = 0; i < steps && more; i++) more = step(child);
        unsigned free_before, index, second;
        OK(parkline_permits_getvalue(permits, &free_before));
        kill_and_reap(child);
        CHECK_EQ(parkline_permits_tryacquire(permits, &index), free_before ? 0 : EOWNERDEAD);
        CHECK_EQ(parkline_permits_tryacquire(permits, &second), EAGAIN);
        OK(parkline_permits_release(permits, index));
        recovered += !free_before;
    }
    CHECK(recovered > 0);
}

static void wait_traced(void) {
    submit_to_tracing();
    take_a_turn();
}

static void a_waiter_stopped_as_it_wakes_strands_nobody(void) {
    unsigned index;
    OK(parkline_permits_acquire(permits, &index));
    pid_t victim = start_traced(wait_traced), survivor = start(take_a_turn);
    run_until_asleep(victim);
    await_asleep(survivor);
    OK(parkline_permits_release(permits, index));
    expect_clean_exit(survivor);
    CHECK(WIFSTOPPED(next_status(victim)));
    kill_and_reap(victim);
    take_a_turn();
}

int main(void) {
    char name[64];
    if (emulated()) skip("qemu-user has no ptrace");
    snprintf(name, sizeof name, "parkline-test-steps-%d", getpid());
    OK(parkline_permits_open(&permits, name, O_CREAT | O_EXCL, 0600, 1));
    OK(parkline_permits_unlink(name));
    RUN(a_waiter_stopped_as_it_wakes_strands_nobody);
#ifdef __x86_64__
    /* Stepping through a load-exclusive loop would never leave it. */
    RUN(a_holder_may_die_at_any_instruction);
#else
    (void)a_holder_may_die_at_any_instruction;
#endif
}
