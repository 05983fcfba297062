/* Baboons cross a canyon on a rope that bears three, and two who meet head on are stuck. Those going
 * one way share the rope as a group. A baboon that has to wait for it does so in a turnstile, which
 * holds up all later ones, so a stream in one direction cannot starve the other. */
#include "problem.h"

enum { BABOONS = 10, CROSSINGS_EACH = 30, ROPE_BEARS = 3 };

static parkline_fifosem_t turnstile, rope, places;
static struct group heading[2];
static _Atomic int on_rope[2], crossings;
static parkline_atomic_t party;

static void cross(int way, bool in_a_party) {
    P(&turnstile);
    join_group(&heading[way], &rope);
    V(&turnstile);

    P(&places);
    EXPECT(++on_rope[way] <= ROPE_BEARS);
    in_a_party ? meet(&party, ROPE_BEARS) : work();
    EXPECT(on_rope[!way] == 0);
    on_rope[way]--;
    crossings++;
    V(&places);

    leave_group(&heading[way], &rope);
}

static void cross_together(int baboon) { (void)baboon, cross(0, true); }

static void wander(int baboon) {
    for (int i = 0; i < CROSSINGS_EACH; i++) cross((baboon + i) % 2, false);
}

int main(void) {
    parkline_fifosem_init(&turnstile, 1);
    parkline_fifosem_init(&rope, 1);
    parkline_fifosem_init(&places, ROPE_BEARS);
    run_threads(ROPE_BEARS, cross_together);
    run_threads(BABOONS, wander);
    EXPECT(crossings == ROPE_BEARS + BABOONS * CROSSINGS_EACH);
    printf("%d crossings, up to %d at once, never head on\n", crossings, ROPE_BEARS);
}
