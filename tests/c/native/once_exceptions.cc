/* An exception passes through parkline_once, and the next call tries again. */
#include "check.h"
#include "parkline.h"

static int runs;

static void fail_twice() {
    if (++runs < 3) throw runs;
}

static void a_run_that_throws_is_retried() {
    parkline_once_t once = PARKLINE_ONCE_INIT;
    int caught = 0;
    CHECK_EQ(parkline_once(&once, nullptr), EINVAL);
    for (int i = 0; i < 5; i++) {
        try {
            OK(parkline_once(&once, fail_twice));
        } catch (int run) {
            CHECK_EQ(run, ++caught);
        }
    }
    CHECK_EQ(caught, 2);
    CHECK_EQ(runs, 3);
}

int main() { RUN(a_run_that_throws_is_retried); }
