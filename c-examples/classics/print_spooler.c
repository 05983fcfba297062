/* Two users queue a file each. If both read the next free slot before either advances it, one file
 * overwrites the other. A lock makes the read and the advance one step. */
#include "problem.h"

enum { USERS = 2, FILES_EACH = 100 };

static _Atomic int queue[USERS * FILES_EACH], next_free;
static parkline_mutex_t mutex = PARKLINE_MUTEX_INITIALIZER;
static parkline_atomic_t both_have_read;

static void submit_unlocked(int user) {
    int slot = next_free;
    meet(&both_have_read, USERS); /* The unlucky preemption, made certain. */
    queue[slot] = user;
    next_free = slot + 1;
}

static void submit_locked(int user) {
    for (int file = 0; file < FILES_EACH; file++) {
        parkline_mutex_lock(&mutex);
        int slot = next_free;
        work();
        queue[slot] = user;
        next_free = slot + 1;
        parkline_mutex_unlock(&mutex);
    }
}

int main(void) {
    run_threads(USERS, submit_unlocked);
    printf("without a lock: %d files submitted, %d queued\n", USERS, next_free);
    EXPECT(next_free == 1);

    next_free = 0;
    run_threads(USERS, submit_locked);
    int printed[USERS] = {0};
    for (int slot = 0; slot < next_free; slot++) printed[queue[slot]]++;
    printf("with a lock: %d files submitted, %d queued\n", USERS * FILES_EACH, next_free);
    EXPECT(printed[0] == FILES_EACH && printed[1] == FILES_EACH);
}
