// Four threads smooth a row of numbers in steps, and meet at a C++20 barrier: barrier_steps STEPS
#include <barrier>
#include <cstdlib>
#include <thread>
#include <vector>

int main(int count, char **arguments) {
    const int steps = count > 1 ? std::atoi(arguments[1]) : 0, threads = 4, part = 2000;
    std::vector<double> old(threads * part + 2, 1), next = old;
    std::barrier meeting(threads, [&]() noexcept { old.swap(next); });
    auto work = [&](int first) {
        for (int step = 0; step < steps; step++) {
            for (int i = first; i < first + part; i++) next[i] = (old[i - 1] + old[i + 1]) / 2;
            meeting.arrive_and_wait();
        }
    };
    std::vector<std::jthread> workers;
    for (int i = 0; i < threads; i++) workers.emplace_back(work, 1 + i * part);
    workers.clear();
    return old[part] != 1;
}
