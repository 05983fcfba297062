// A C++11 program on parkline.hpp. An argument adds a race.
#include <parkline.hpp>
#include <thread>

int guarded, queued, written, posted, unguarded;

int main(int argc, char **) {
    parkline::mutex mutex;
    parkline::condition_variable changed;
    parkline::queue_lock queue;
    parkline::shared_mutex table;
    parkline::binary_semaphore done(0);
    auto work = [&] {
        if (argc > 1) unguarded++;
        {
            std::lock_guard<parkline::queue_lock> guard(queue);
            queued++;
        }
        {
            std::unique_lock<parkline::shared_mutex> guard(table, std::chrono::hours(1));
            written++;
        }
        std::unique_lock<parkline::mutex> lock(mutex);
        guarded++;
        changed.notify_all();
        changed.wait_for(lock, std::chrono::hours(1), [] { return guarded == 2; });
    };
    std::thread other([&] {
        work();
        posted = 1;
        done.release();
    });
    work();
    bool right = done.try_acquire_for(std::chrono::hours(1)) && posted + queued + written == 5;
    other.join();
    return !right;
}
