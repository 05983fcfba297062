// Four tellers share one lock, and an audit holds it while it writes. docs/profiling.md uses it.
#include <chrono>
#include <mutex>
#include <thread>
#include <vector>

namespace bank {
std::mutex ledger_lock;
long balance;

void write_to_disk(long) { std::this_thread::sleep_for(std::chrono::milliseconds(20)); }

void deposit(long amount) {
    std::lock_guard<std::mutex> guard(ledger_lock); // waiter
    balance += amount;
}

void audit() {
    std::lock_guard<std::mutex> guard(ledger_lock); // taken
    write_to_disk(balance);
}

void teller() {
    for (int i = 0; i < 20; i++) {
        deposit(1);
        std::this_thread::sleep_for(std::chrono::milliseconds(2));
    }
}
} // namespace bank

int main() {
    std::vector<std::thread> tellers;
    for (int i = 0; i < 4; i++) tellers.emplace_back(bank::teller);
    for (int i = 0; i < 10; i++) {
        bank::audit();
        std::this_thread::sleep_for(std::chrono::milliseconds(1));
    }
    for (auto &teller : tellers) teller.join();
}
