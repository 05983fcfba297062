/* flags: -std=c++17 -pedantic */
/* The types of parkline.hpp, under the standard's guards. */
#include <memory>
#include <shared_mutex>
#include <thread>
#include <vector>

#include "check.h"
#include "parkline.hpp"

using namespace std::chrono;
using namespace std::chrono_literals;

/* Runs at half the speed of the kernel's clocks. */
struct slow_clock {
    using duration = nanoseconds;
    using rep = duration::rep;
    using period = duration::period;
    using time_point = std::chrono::time_point<slow_clock>;
    static constexpr bool is_steady = true;
    static time_point now() { return time_point(steady_clock::now().time_since_epoch() / 2); }
};

template <class Body>
static void in_threads(int count, Body body) {
    std::vector<std::thread> threads;
    for (int i = 0; i < count; i++) threads.emplace_back(body, i);
    for (auto &thread : threads) thread.join();
}

template <class Body>
static pthread_t blocked_in(Body &body) {
    return spawn_blocked([](void *it) -> void * { return (*static_cast<Body *>(it))(), nullptr; },
                         &body);
}

template <class Body>
static int error_of(Body body) {
    try {
        body();
    } catch (const std::system_error &error) {
        return error.code().value();
    }
    return 0;
}

template <class Clock, class Attempt>
static void times_out_on(Attempt attempt) {
    auto deadline = Clock::now() + 3ms;
    CHECK(!attempt(deadline));
    CHECK(Clock::now() >= deadline);
    CHECK(!attempt(time_point<Clock, hours>::min()));
}

template <class Attempt>
static void times_out_no_sooner_than_asked(Attempt attempt) {
    times_out_on<steady_clock>(attempt);
    times_out_on<system_clock>(attempt);
    times_out_on<slow_clock>(attempt);
}

template <class Lock>
static void excludes_and_times_out() {
    static_assert((Lock(), true), "usable before any constructor has run");
    static_assert(!std::is_copy_constructible_v<Lock> && !std::is_move_assignable_v<Lock>);
    Lock lock;
    int count = 0;
    in_threads(3, [&](int) {
        for (int i = 0; i < 500; i++) {
            std::lock_guard<Lock> guard(lock);
            count++;
        }
    });
    CHECK_EQ(count, 1500);

    std::unique_lock<Lock> held(lock, -1s);
    CHECK(held.owns_lock());
    in_threads(1, [&](int) {
        CHECK(!lock.try_lock() && !lock.try_lock_for(0.5ms) && !lock.try_lock_for(hours::min()));
        times_out_no_sooner_than_asked([&](auto time) { return lock.try_lock_until(time); });
    });
    auto waits_for_ever = [&] { CHECK(std::unique_lock<Lock>(lock, hours::max()).owns_lock()); };
    pthread_t waiter = blocked_in(waits_for_ever);
    held.unlock();
    join(waiter);
}

static void scoped_lock_takes_locks_in_any_order() {
    parkline::mutex a;
    parkline::queue_lock b;
    parkline::shared_mutex c;
    int count = 0;
    in_threads(2, [&](int index) {
        for (int i = 0; i < 300; i++) {
            if (index) {
                std::scoped_lock guard(a, b, c);
                count++;
            } else {
                std::scoped_lock guard(c, b, a);
                count++;
            }
        }
    });
    CHECK_EQ(count, 600);
}

static void a_recursive_mutex_is_free_after_its_last_unlock() {
    parkline::recursive_mutex lock;
    lock.lock();
    CHECK(lock.try_lock());
    lock.unlock();
    in_threads(1, [&](int) { CHECK(!lock.try_lock()); });
    lock.unlock();
    in_threads(1, [&](int) { CHECK(std::unique_lock(lock, std::try_to_lock).owns_lock()); });
}

static void readers_share_and_exclude_a_writer() {
    parkline::shared_timed_mutex lock;
    {
        std::shared_lock reading(lock);
        in_threads(1, [&](int) {
            CHECK(std::shared_lock(lock, std::try_to_lock).owns_lock());
            CHECK(std::shared_lock(lock, 1ms).owns_lock());
            CHECK(!lock.try_lock());
        });
    }
    std::lock_guard writing(lock);
    CHECK_EQ(error_of([&] { lock.lock_shared(); }), EDEADLK);
    in_threads(1, [&](int) {
        CHECK(!lock.try_lock_shared());
        times_out_no_sooner_than_asked([&](auto time) { return lock.try_lock_shared_until(time); });
    });
}

static void a_condition_variable_wakes_and_times_out() {
    parkline::mutex mutex;
    auto changed = std::make_unique<parkline::condition_variable>();
    int turn = 0;
    in_threads(2, [&](int index) {
        std::unique_lock lock(mutex);
        for (int i = 0; i < 100; i++) {
            auto mine = [&] { return turn % 2 == index; };
            if (index) changed->wait(lock, mine);
            else CHECK(changed->wait_for(lock, seconds::max(), mine));
            turn++;
            changed->notify_one();
        }
    });
    CHECK_EQ(turn, 200);

    std::unique_lock lock(mutex);
    times_out_no_sooner_than_asked(
        [&](auto time) { return changed->wait_until(lock, time, [] { return false; }); });
    CHECK(changed->wait_for(lock, -1s) == std::cv_status::timeout);
    lock.unlock();
    CHECK_EQ(error_of([&] { changed->wait(lock); }), EPERM);

    auto wait = [&, &it = *changed] {
        std::unique_lock lock(mutex);
        it.wait(lock, [&] { return turn == 0; });
    };
    pthread_t cancelled = blocked_in(wait), first = blocked_in(wait), second = blocked_in(wait);
    OK(pthread_cancel(cancelled));
    CHECK(join(cancelled) == PTHREAD_CANCELED);
    lock.lock();
    turn = 0;
    changed->notify_all();
    changed.reset();
    lock.unlock();
    join(first);
    join(second);
}

static void a_semaphore_counts_and_outlasts_signals() {
    parkline::counting_semaphore<> units(1);
    units.release(2);
    units.acquire();
    CHECK(units.try_acquire() && units.try_acquire_for(0s) && !units.try_acquire());
    times_out_no_sooner_than_asked([&](auto time) { return units.try_acquire_until(time); });

    struct sigaction action = {};
    static int handled;
    action.sa_handler = [](int) { ADD(handled, 1); };
    OK(sigaction(SIGUSR1, &action, nullptr));
    for (int timed = 0; timed < 2; timed++) {
        auto take = [&] { timed ? CHECK(units.try_acquire_for(1h)) : units.acquire(); };
        pthread_t waiter = blocked_in(take);
        OK(pthread_kill(waiter, SIGUSR1));
        AWAIT(LOAD(handled) > timed);
        units.release();
        join(waiter);
    }
    CHECK(!units.try_acquire());

    CHECK_EQ(error_of([] { parkline::binary_semaphore negative(-1); }), EINVAL);
    CHECK_EQ(error_of([&] { parkline::counting_semaphore<>(units.max()).release(); }), EOVERFLOW);
}

int main() {
    RUN(excludes_and_times_out<parkline::mutex>);
    RUN(excludes_and_times_out<parkline::timed_mutex>);
    RUN(excludes_and_times_out<parkline::recursive_mutex>);
    RUN(excludes_and_times_out<parkline::recursive_timed_mutex>);
    RUN(excludes_and_times_out<parkline::shared_mutex>);
    RUN(excludes_and_times_out<parkline::shared_timed_mutex>);
    RUN(excludes_and_times_out<parkline::queue_lock>);
    RUN(scoped_lock_takes_locks_in_any_order);
    RUN(a_recursive_mutex_is_free_after_its_last_unlock);
    RUN(readers_share_and_exclude_a_writer);
    RUN(a_condition_variable_wakes_and_times_out);
    RUN(a_semaphore_counts_and_outlasts_signals);
}
