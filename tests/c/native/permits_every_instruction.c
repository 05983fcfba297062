/* A process is killed amid taking and giving back two permits: after each single instruction, if
 * PARKLINE_TEST_STRIDE is 1. */
#include <fcntl.h>
#include <parkline.h>

#include "victims.h"

static parkline_permits_t *permits;

static void take_a_turn(void) {
    unsigned indices[2];
    OK(parkline_permits_acquire_many(permits, indices, 2));
    for (int i = 0; i < 2; i++) OK(parkline_permits_release(permits, indices[i]));
}

static void take_a_traced_turn(void) {
    take_a_turn();
    submit_to_tracing();
    take_a_turn();
    raise(SIGSTOP);
}

static void a_holder_may_die_at_any_instruction(void) {
    int recovered = 0, more = 1, stride = setting("PARKLINE_TEST_STRIDE", 37);
    for (int steps = 0; more; steps += stride) {
        pid_t child = start_traced(take_a_traced_turn);
        for (int i = 0; i < steps && more; i++) more = step(child);
        unsigned free_before, indices[2], third;
        OK(parkline_permits_getvalue(permits, &free_before));
        kill_and_reap(child);
        CHECK_EQ(parkline_permits_tryacquire_many(permits, indices, 2), free_before == 2 ? 0 : EOWNERDEAD);
        CHECK_EQ(parkline_permits_tryacquire(permits, &third), EAGAIN);
        for (int i = 0; i < 2; i++) OK(parkline_permits_release(permits, indices[i]));
        recovered += free_before == 1;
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
    OK(parkline_permits_open(&permits, name, O_CREAT | O_EXCL, 0600, 2));
    RUN(a_waiter_stopped_as_it_wakes_strands_nobody);
#ifdef __x86_64__
    /* Stepping through a load-exclusive loop would never leave it. */
    RUN(a_holder_may_die_at_any_instruction);
#else
    (void)a_holder_may_die_at_any_instruction;
#endif
    OK(parkline_permits_unlink(name));
}
