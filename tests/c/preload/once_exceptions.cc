/* std::call_once with an initializer that throws, and C11's call_once. */
#include <threads.h>

#include <mutex>
#include <stdexcept>

#include "check.h"

static std::once_flag outer, inner;
static int runs, may_throw;

static void *throw_through_two_calls(void *) {
    try {
        std::call_once(outer, [] {
            std::call_once(inner, [] {
                AWAIT(LOAD(may_throw));
                throw std::runtime_error("not yet");
            });
        });
    } catch (const std::runtime_error &error) {
        OK(strcmp(error.what(), "not yet"));
        /* Runs whatever clean-up the exception left behind on glibc's list. */
        AWAIT(LOAD(runs));
        pthread_exit(&runs);
    }
    return nullptr;
}

static void *succeed(void *) {
    std::call_once(outer, [] { std::call_once(inner, [] { ADD(runs, 1); }); });
    return nullptr;
}

static void a_waiter_takes_over_from_a_run_that_throws() {
    pthread_t thrower = spawn_blocked(throw_through_two_calls, nullptr);
    pthread_t waiter = spawn_blocked(succeed, nullptr);
    STORE(may_throw, 1);
    CHECK_EQ(join(thrower), &runs);
    join(waiter);
    succeed(nullptr);
    CHECK_EQ(runs, 1);
}

static void c11_runs_it_once() {
    ::once_flag flag = ONCE_FLAG_INIT;
    runs = 0;
    for (int i = 0; i < 2; i++) ::call_once(&flag, [] { runs++; });
    CHECK_EQ(runs, 1);
}

int main() {
    RUN(a_waiter_takes_over_from_a_run_that_throws);
    RUN(c11_runs_it_once);
}
