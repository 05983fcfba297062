/* Statement B must follow statement A, which is in another thread. A semaphore that starts at 0
 * orders them, whichever thread gets there first. */
#include "problem.h"

enum { ROUNDS = 50 };

static parkline_binsem_t a_is_done;
static int late_thread, written, copied;

static void statements(int thread) {
    if (thread == late_thread) work();
    if (thread == 0) {
        written++; /* A */
        parkline_binsem_post(&a_is_done);
    } else {
        parkline_binsem_wait(&a_is_done);
        copied = written; /* B */
    }
}

int main(void) {
    parkline_binsem_init(&a_is_done, 0);
    for (int round = 1; round <= ROUNDS; round++) {
        late_thread = round % 2;
        run_threads(2, statements);
        EXPECT(copied == round);
    }
    printf("B followed A in all %d rounds\n", ROUNDS);
}
