// C++'s types with an empty section. LIBRARY is std or parkline.
#include <condition_variable>
#include <mutex>
#include <semaphore>
#include <shared_mutex>

#include "crowd.h"

static OWN_LINE LIBRARY::mutex mutex;
static OWN_LINE LIBRARY::recursive_mutex recursive;
static OWN_LINE LIBRARY::shared_mutex shared;
static OWN_LINE LIBRARY::counting_semaphore<> semaphore(0);
static OWN_LINE LIBRARY::condition_variable changed;
static OWN_LINE long turn;

REPEAT(lock_normal, std::lock_guard hold(mutex))
REPEAT(lock_recursive, std::lock_guard hold(recursive))
REPEAT(lock_shared, std::shared_lock hold(shared))
REPEAT(release_and_acquire, semaphore.release(); semaphore.acquire())

static long ping_pong(long id) {
    for (long turns = 0;; turns++) {
        std::unique_lock hold(mutex);
        changed.wait(hold, [id] { return turn != !id; });
        turn = turn < 0 || is_over() ? -1 : !id;
        changed.notify_one();
        if (turn < 0) return turns;
    }
}

int main(int argc, char **argv) {
    static const operation operations[] = {
        {"std-mutex", lock_normal},             {"std-recursive", lock_recursive}, {"std-shared", lock_shared},
        {"std-semaphore", release_and_acquire}, {"std-ping-pong", ping_pong},
    };
    return time_crowd(argc, argv, operations, COUNT(operations));
}
