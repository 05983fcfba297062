/* The teaching locks. `make classics` and the loom models put them under contention. */
#include <parkline.h>

#include "check.h"

static parkline_teaching_t lock;

static void misuse_is_an_error_and_leaves_the_lock_working(void) {
    for (int algorithm = 1; algorithm <= PARKLINE_TEACHING_YIELDING; algorithm++) {
        unsigned most = algorithm <= PARKLINE_TEACHING_DEKKER ? 2 : PARKLINE_TEACHING_MAX_THREADS;
        CHECK_EQ(parkline_teaching_init(&lock, algorithm, 0), EINVAL);
        CHECK_EQ(parkline_teaching_init(&lock, algorithm, most + 1), EINVAL);
        OK(parkline_teaching_init(&lock, algorithm, most));
        CHECK_EQ(parkline_teaching_lock(&lock, most), EINVAL);
        CHECK_EQ(parkline_teaching_unlock(&lock, -1), EINVAL);
        for (unsigned index = 0; index < most; index++) {
            OK(parkline_teaching_lock(&lock, index));
            CHECK_EQ(parkline_teaching_lock(&lock, index), EDEADLK);
            CHECK_EQ(parkline_teaching_unlock(&lock, (index + 1) % most), EPERM);
            OK(parkline_teaching_unlock(&lock, index));
        }
    }
    CHECK_EQ(parkline_teaching_init(&lock, 0, 2), EINVAL);
}

static void a_lock_that_was_never_initialized_has_no_valid_index(void) {
    static parkline_teaching_t zeroes;
    CHECK_EQ(parkline_teaching_lock(&zeroes, 0), EINVAL);
}

int main(void) {
    RUN(misuse_is_an_error_and_leaves_the_lock_working);
    RUN(a_lock_that_was_never_initialized_has_no_valid_index);
}
