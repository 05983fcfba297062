// parkline for C++11 and later. MIT OR Apache-2.0.
//
// Each type has the interface of its namesake in std, and works with std::lock_guard, unique_lock,
// shared_lock and scoped_lock. All are private to a process. An error throws std::system_error, or
// aborts where exceptions are off. Durations and steady_clock ignore changes to the time of day.
#ifndef PARKLINE_HPP
#define PARKLINE_HPP

#include <cerrno>
#include <chrono>
#include <cmath>
#include <condition_variable>
#include <cstddef>
#include <cstdlib>
#include <limits>
#include <mutex>
#include <system_error>
#include <utility>

#include "parkline.h"

namespace parkline {
namespace detail {

inline void check(int error, const char *call) {
    if (error == 0) return;
#ifdef __cpp_exceptions
    throw std::system_error(error, std::generic_category(), call);
#else
    static_cast<void>(call);
    std::abort();
#endif
}

// False if a timed call timed out.
inline bool in_time(int error, const char *call) {
    if (error != ETIMEDOUT) check(error, call);
    return error == 0;
}

// Holds any 64-bit count exactly, and cannot overflow on duration::max().
using nanoseconds = std::chrono::duration<long double, std::nano>;
using steady_time = std::chrono::time_point<std::chrono::steady_clock, nanoseconds>;

// Rounds up, and clamps to the range of the kernel's clocks.
inline timespec to_timespec(nanoseconds time) {
    const long long latest = (std::numeric_limits<long long>::max)();
    const long double count = std::ceil(time.count());
    long long whole = 0;
    if (count > 0) whole = count < latest ? static_cast<long long>(count) : latest;
    timespec result = {};
    result.tv_sec = whole / 1000000000;
    result.tv_nsec = whole % 1000000000;
    return result;
}

inline steady_time after(nanoseconds timeout) { return std::chrono::steady_clock::now() + timeout; }

// Calls `wait(clock, deadline)`, which is false on a timeout, on a clock that the kernel knows.
template <class Duration, class Wait>
bool until(const std::chrono::time_point<std::chrono::steady_clock, Duration> &time, Wait wait) {
    const timespec deadline = to_timespec(time.time_since_epoch());
    return wait(CLOCK_MONOTONIC, &deadline);
}

template <class Duration, class Wait>
bool until(const std::chrono::time_point<std::chrono::system_clock, Duration> &time, Wait wait) {
    const timespec deadline = to_timespec(time.time_since_epoch());
    return wait(CLOCK_REALTIME, &deadline);
}

template <class Clock, class Duration>
nanoseconds left(const std::chrono::time_point<Clock, Duration> &time) {
    return nanoseconds(time.time_since_epoch()) - nanoseconds(Clock::now().time_since_epoch());
}

// Any other clock may run at its own rate, so it has the last word on a timeout.
template <class Clock, class Duration, class Wait>
bool until(const std::chrono::time_point<Clock, Duration> &time, Wait wait) {
    do {
        if (detail::until(after(detail::left(time)), wait)) return true;
    } while (detail::left(time).count() > 0);
    return false;
}

// Owns a C object. There is no destructor, as the objects own no resources: one of static storage
// stays usable while the program exits.
template <class Native>
class handle {
  public:
    using native_handle_type = Native *;

    handle(const handle &) = delete;
    handle &operator=(const handle &) = delete;

    native_handle_type native_handle() noexcept { return &native_; }

  protected:
    constexpr explicit handle(const Native &initial) noexcept : native_(initial) {}

  private:
    Native native_;
};

// The exclusive operations of each C lock.
inline int lock(parkline_mutex_t *it) { return parkline_mutex_lock(it); }
inline int lock(parkline_rwlock_t *it) { return parkline_rwlock_wrlock(it); }
inline int lock(parkline_qlock_t *it) { return parkline_qlock_lock(it); }
inline int try_lock(parkline_mutex_t *it) { return parkline_mutex_trylock(it); }
inline int try_lock(parkline_rwlock_t *it) { return parkline_rwlock_trywrlock(it); }
inline int try_lock(parkline_qlock_t *it) { return parkline_qlock_trylock(it); }
inline int unlock(parkline_mutex_t *it) { return parkline_mutex_unlock(it); }
inline int unlock(parkline_rwlock_t *it) { return parkline_rwlock_unlock(it); }
inline int unlock(parkline_qlock_t *it) { return parkline_qlock_unlock(it); }
inline int lock(parkline_mutex_t *it, clockid_t clock, const timespec *deadline) {
    return parkline_mutex_clocklock(it, clock, deadline);
}
inline int lock(parkline_rwlock_t *it, clockid_t clock, const timespec *deadline) {
    return parkline_rwlock_clockwrlock(it, clock, deadline);
}
inline int lock(parkline_qlock_t *it, clockid_t clock, const timespec *deadline) {
    return parkline_qlock_clocklock(it, clock, deadline);
}

// The standard's TimedLockable.
template <class Native>
class lockable : public handle<Native> {
  public:
    void lock() { check(detail::lock(this->native_handle()), "parkline: lock"); }
    bool try_lock() noexcept { return detail::try_lock(this->native_handle()) == 0; }
    void unlock() noexcept { detail::unlock(this->native_handle()); }

    template <class Rep, class Period>
    bool try_lock_for(const std::chrono::duration<Rep, Period> &timeout) {
        return try_lock_until(after(timeout));
    }

    template <class Clock, class Duration>
    bool try_lock_until(const std::chrono::time_point<Clock, Duration> &time) {
        Native *native = this->native_handle();
        return detail::until(time, [native](clockid_t clock, const timespec *deadline) {
            return in_time(detail::lock(native, clock, deadline), "parkline: timed lock");
        });
    }

  protected:
    constexpr explicit lockable(const Native &initial) noexcept : handle<Native>(initial) {}
};

}  // namespace detail

/// Like std::mutex, with std::timed_mutex's calls too.
class mutex : public detail::lockable<parkline_mutex_t> {
  public:
    constexpr mutex() noexcept : lockable(PARKLINE_MUTEX_INITIALIZER) {}
};

/// Like std::timed_mutex. It is a type of its own so that overloads on both still compile.
class timed_mutex : public mutex {};

/// Like std::recursive_mutex, with the timed calls too.
class recursive_mutex : public detail::lockable<parkline_mutex_t> {
  public:
    constexpr recursive_mutex() noexcept : lockable(PARKLINE_RECURSIVE_MUTEX_INITIALIZER_NP) {}
};

/// Like std::recursive_timed_mutex.
class recursive_timed_mutex : public recursive_mutex {};

/// A timed mutex that serves its waiters strictly in order of arrival.
class queue_lock : public detail::lockable<parkline_qlock_t> {
  public:
    constexpr queue_lock() noexcept : lockable(parkline_qlock_t PARKLINE_QLOCK_INITIALIZER) {}
};

/// Like std::shared_mutex, with the timed calls too. As in libstdc++, readers pass waiting writers,
/// so writers can starve.
class shared_mutex : public detail::lockable<parkline_rwlock_t> {
  public:
    constexpr shared_mutex() noexcept : lockable(PARKLINE_RWLOCK_INITIALIZER) {}

    void lock_shared() {
        detail::check(parkline_rwlock_rdlock(native_handle()), "parkline: shared lock");
    }
    bool try_lock_shared() noexcept { return parkline_rwlock_tryrdlock(native_handle()) == 0; }
    void unlock_shared() noexcept { unlock(); }

    template <class Rep, class Period>
    bool try_lock_shared_for(const std::chrono::duration<Rep, Period> &timeout) {
        return try_lock_shared_until(detail::after(timeout));
    }

    template <class Clock, class Duration>
    bool try_lock_shared_until(const std::chrono::time_point<Clock, Duration> &time) {
        return detail::until(time, [this](clockid_t clock, const timespec *deadline) {
            return detail::in_time(parkline_rwlock_clockrdlock(native_handle(), clock, deadline),
                                   "parkline: timed shared lock");
        });
    }
};

/// Like std::shared_timed_mutex.
class shared_timed_mutex : public shared_mutex {};

/// Like std::condition_variable, for a parkline::mutex. The waits are cancellation points.
/// std::condition_variable_any works with the other locks.
class condition_variable : public detail::handle<parkline_cond_t> {
  public:
    constexpr condition_variable() noexcept : handle(parkline_cond_t PARKLINE_COND_INITIALIZER) {}
    // Lets notified waiters finish with the object.
    ~condition_variable() { parkline_cond_destroy(native_handle()); }

    void notify_one() noexcept { parkline_cond_signal(native_handle()); }
    void notify_all() noexcept { parkline_cond_broadcast(native_handle()); }

    void wait(std::unique_lock<mutex> &lock) {
        detail::check(parkline_cond_wait(native_handle(), held(lock)), "parkline: wait");
    }

    template <class Predicate>
    void wait(std::unique_lock<mutex> &lock, Predicate ready) {
        while (!ready()) wait(lock);
    }

    template <class Clock, class Duration>
    std::cv_status wait_until(std::unique_lock<mutex> &lock,
                              const std::chrono::time_point<Clock, Duration> &time) {
        // One wait only: a notification between two would be lost. If that is too short for the
        // caller's clock, it counts as a spurious wake-up.
        bool woken = false;
        detail::until(time, [&](clockid_t clock, const timespec *deadline) {
            woken = detail::in_time(
                parkline_cond_clockwait(native_handle(), held(lock), clock, deadline),
                "parkline: timed wait");
            return true;
        });
        return woken || detail::left(time).count() > 0 ? std::cv_status::no_timeout
                                                       : std::cv_status::timeout;
    }

    template <class Clock, class Duration, class Predicate>
    bool wait_until(std::unique_lock<mutex> &lock,
                    const std::chrono::time_point<Clock, Duration> &time, Predicate ready) {
        while (!ready())
            if (wait_until(lock, time) == std::cv_status::timeout) return ready();
        return true;
    }

    template <class Rep, class Period>
    std::cv_status wait_for(std::unique_lock<mutex> &lock,
                            const std::chrono::duration<Rep, Period> &timeout) {
        return wait_until(lock, detail::after(timeout));
    }

    template <class Rep, class Period, class Predicate>
    bool wait_for(std::unique_lock<mutex> &lock, const std::chrono::duration<Rep, Period> &timeout,
                  Predicate ready) {
        return wait_until(lock, detail::after(timeout), std::move(ready));
    }

  private:
    static parkline_mutex_t *held(std::unique_lock<mutex> &lock) {
        detail::check(lock.owns_lock() ? 0 : EPERM, "parkline: wait without the lock");
        return lock.mutex()->native_handle();
    }
};

/// Like std::counting_semaphore, but its constructor is not constexpr. Signals do not end a wait,
/// and the waits are cancellation points.
template <std::ptrdiff_t LeastMaxValue = PARKLINE_SEM_VALUE_MAX>
class counting_semaphore : public detail::handle<parkline_sem_t> {
    static_assert(LeastMaxValue >= 0 && LeastMaxValue <= PARKLINE_SEM_VALUE_MAX,
                  "a semaphore counts from 0 to PARKLINE_SEM_VALUE_MAX");

  public:
    static constexpr std::ptrdiff_t(max)() noexcept { return PARKLINE_SEM_VALUE_MAX; }

    explicit counting_semaphore(std::ptrdiff_t value) : handle(parkline_sem_t()) {
        detail::check(value < 0 || value > (max)() ? EINVAL : 0, "parkline: semaphore value");
        parkline_sem_init(native_handle(), 0, static_cast<unsigned int>(value));
    }

    void release(std::ptrdiff_t units = 1) {
        detail::check(units < 0 ? EINVAL : 0, "parkline: release");
        for (; units > 0; --units)
            detail::check(error(parkline_sem_post(native_handle())), "parkline: release");
    }

    void acquire() {
        while (error(parkline_sem_wait(native_handle())) == EINTR) continue;
    }

    bool try_acquire() noexcept { return parkline_sem_trywait(native_handle()) == 0; }

    template <class Rep, class Period>
    bool try_acquire_for(const std::chrono::duration<Rep, Period> &timeout) {
        return try_acquire_until(detail::after(timeout));
    }

    template <class Clock, class Duration>
    bool try_acquire_until(const std::chrono::time_point<Clock, Duration> &time) {
        return detail::until(time, [this](clockid_t clock, const timespec *deadline) -> bool {
            int result;
            do result = error(parkline_sem_clockwait(native_handle(), clock, deadline));
            while (result == EINTR);
            return detail::in_time(result, "parkline: timed acquire");
        });
    }

  private:
    static int error(int result) { return result == 0 ? 0 : errno; }
};

/// Like std::binary_semaphore.
using binary_semaphore = counting_semaphore<1>;

}  // namespace parkline

#endif  // PARKLINE_HPP
