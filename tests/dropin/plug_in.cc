// Takes turns with its host. Its own condvar's waits go through libstdc++, which the host loaded.
#include <condition_variable>
#include <thread>

#include "turns.h"

static struct WhileLoading {
    WhileLoading() {
        std::mutex mutex;
        std::condition_variable changed;
        int stage = 0;
        std::unique_lock<std::mutex> lock(mutex);
        std::thread helper([&] {
            std::unique_lock<std::mutex> lock(mutex);
            stage = 1;
            changed.notify_one();
            changed.wait(lock, [&] { return stage == 2; });
        });
        changed.wait(lock, [&] { return stage == 1; });
        stage = 2;
        changed.notify_one();
        lock.unlock();
        helper.join();
    }
} while_loading;

extern "C" void *player(void *game) { return take_turns(static_cast<struct game *>(game), 1), nullptr; }
