// Gives Qt's thread pool short jobs, four at a time: qt_pool ROUNDS
#include <QSemaphore>
#include <QThreadPool>
#include <cstdlib>

int main(int count, char **arguments) {
    QSemaphore done;
    QThreadPool pool;
    for (int rounds = count > 1 ? std::atoi(arguments[1]) : 0; rounds > 0; rounds--) {
        for (int job = 0; job < 4; job++) pool.start([&done] { done.release(); });
        done.acquire(4);
    }
    return done.available();
}
