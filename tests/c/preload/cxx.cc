/* The C++ library's locks, and cancellation through C++ frames. */
/* flags: -std=c++17 */
#include "check.h"
#include <chrono>
#include <condition_variable>
#include <mutex>
#include <shared_mutex>
#include <thread>
#include <vector>

using namespace std::chrono;

template <class Body> static void on_threads(int count, Body body) {
    std::vector<std::thread> threads;
    for (int i = 0; i < count; i++) threads.emplace_back(body);
    for (auto &thread : threads) thread.join();
}

template <class Mutex> static void excludes() {
    Mutex mutex;
    long counter = 0;
    on_threads(4, [&] {
        for (int i = 0; i < 20000; i++) {
            std::lock_guard guard(mutex);
            counter++;
        }
    });
    CHECK_EQ(counter, 80000);
}

template <class Mutex> static void times_out() {
    Mutex mutex;
    std::lock_guard guard(mutex);
    on_threads(1, [&] {
        auto start = steady_clock::now();
        CHECK(!mutex.try_lock_for(5ms));
        CHECK(!mutex.try_lock_until(system_clock::now() + 5ms));
        CHECK(steady_clock::now() - start >= 9ms);
    });
}

static void every_mutex_excludes_and_times_out() {
    excludes<std::mutex>();
    excludes<std::recursive_mutex>();
    excludes<std::timed_mutex>();
    excludes<std::shared_mutex>();
    times_out<std::timed_mutex>();
    times_out<std::recursive_timed_mutex>();
    times_out<std::shared_timed_mutex>();
}

static void readers_share_and_keep_writers_out() {
    std::shared_timed_mutex mutex;
    std::shared_lock reading(mutex);
    on_threads(2, [&] {
        CHECK(std::shared_lock(mutex, 100s).owns_lock());
        CHECK(!std::unique_lock(mutex, 2ms).owns_lock());
    });
}

static void condition_variables_wake_and_time_out() {
    std::mutex mutex;
    std::condition_variable changed;
    int arrived = 0;
    on_threads(6, [&] {
        std::unique_lock guard(mutex);
        if (++arrived == 6) changed.notify_all();
        CHECK(changed.wait_for(guard, 100s, [&] { return arrived == 6; }));
    });
    std::unique_lock guard(mutex);
    CHECK(changed.wait_for(guard, 2ms) == std::cv_status::timeout);
    CHECK(changed.wait_until(guard, system_clock::now() + 2ms) == std::cv_status::timeout);
}

static std::mutex mutex;
static pthread_cond_t never = PTHREAD_COND_INITIALIZER;
static sem_t empty;
static int destroyed;

struct Witness {
    ~Witness() { destroyed++; }
};

static void *wait_for_ever(void *on_condvar) {
    std::lock_guard guard(mutex);
    Witness witness;
    for (;;) on_condvar ? pthread_cond_wait(&never, mutex.native_handle()) : sem_wait(&empty);
}

static void cancellation_runs_destructors() {
    OK(sem_init(&empty, 0, 0));
    for (long round = 0; round < 100; round++) {
        pthread_t thread = (round < 4 ? spawn_blocked : spawn)(wait_for_ever, (void *)(round % 2));
        OK(pthread_cancel(thread));
        CHECK(join(thread) == PTHREAD_CANCELED);
        CHECK_EQ(destroyed, round + 1);
        CHECK(std::unique_lock(mutex, std::try_to_lock).owns_lock());
    }
}

int main() {
    RUN(every_mutex_excludes_and_times_out);
    RUN(readers_share_and_keep_writers_out);
    RUN(condition_variables_wake_and_time_out);
    RUN(cancellation_runs_destructors);
}
