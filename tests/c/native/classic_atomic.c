/* Atomic integers. */
#include <limits.h>
#include <parkline.h>
#include <stdbool.h>

#include "check.h"

static parkline_atomic_t number = PARKLINE_ATOMIC_INIT(7);

/* From `before`, `call` returns `result` and leaves `after`. */
#define STEP(before, call, result, after)                               \
    (parkline_atomic_set(&number, before), CHECK_EQ(call, result),      \
     CHECK_EQ(parkline_atomic_read(&number), after))

#define CHECK_FORM(form)                                                             \
    STEP(INT_MAX, parkline_atomic_fetch_add##form(&number, 1), INT_MAX, INT_MIN);    \
    STEP(0, parkline_atomic_fetch_sub##form(&number, INT_MIN), 0, INT_MIN);          \
    STEP(5, parkline_atomic_fetch_inc##form(&number), 5, 6);                         \
    STEP(5, parkline_atomic_fetch_dec##form(&number), 5, 4);                         \
    STEP(INT_MAX, parkline_atomic_add_return##form(&number, 1), INT_MIN, INT_MIN);   \
    STEP(5, parkline_atomic_sub_return##form(&number, 7), -2, -2);                   \
    STEP(5, parkline_atomic_inc_return##form(&number), 6, 6);                        \
    STEP(INT_MIN, parkline_atomic_dec_return##form(&number), INT_MAX, INT_MAX);      \
    STEP(12, parkline_atomic_fetch_and##form(&number, 10), 12, 8);                   \
    STEP(12, parkline_atomic_fetch_andnot##form(&number, 10), 12, 4);                \
    STEP(12, parkline_atomic_fetch_or##form(&number, 10), 12, 14);                   \
    STEP(12, parkline_atomic_fetch_xor##form(&number, 10), 12, 6);                   \
    STEP(1, parkline_atomic_xchg##form(&number, -2), 1, -2);                         \
    STEP(-1, parkline_atomic_cmpxchg##form(&number, -1, 2), -1, 2);                  \
    STEP(3, parkline_atomic_cmpxchg##form(&number, 1, 2), 3, 3);                     \
    expected = 1;                                                                    \
    STEP(3, parkline_atomic_try_cmpxchg##form(&number, &expected, 2), false, 3);     \
    STEP(3, parkline_atomic_try_cmpxchg##form(&number, &expected, 2), true, 2);      \
    STEP(0, parkline_atomic_test_and_set##form(&number), false, 1);                  \
    STEP(4, parkline_atomic_test_and_set##form(&number), true, 1);                   \
    STEP(2, parkline_atomic_dec_and_test##form(&number), false, 1);                  \
    STEP(1, parkline_atomic_dec_and_test##form(&number), true, 0)

static void every_form_computes_what_its_name_says(void) {
    int expected;
    CHECK_EQ(parkline_atomic_read_acquire(&number), 7);
    CHECK_FORM();
    CHECK_FORM(_relaxed);
    CHECK_FORM(_acquire);
    CHECK_FORM(_release);
    STEP(5, (parkline_atomic_add(&number, 3), 0), 0, 8);
    STEP(5, (parkline_atomic_sub(&number, 3), 0), 0, 2);
    STEP(5, (parkline_atomic_inc(&number), 0), 0, 6);
    STEP(5, (parkline_atomic_dec(&number), 0), 0, 4);
    STEP(12, (parkline_atomic_and(&number, 10), 0), 0, 8);
    STEP(12, (parkline_atomic_andnot(&number, 10), 0), 0, 4);
    STEP(12, (parkline_atomic_or(&number, 10), 0), 0, 14);
    STEP(12, (parkline_atomic_xor(&number, 10), 0), 0, 6);
    STEP(0, (parkline_atomic_set_release(&number, 9), 0), 0, 9);
}

static void two_processes_lose_no_update(void) {
    parkline_atomic_t *shared = shared_memory(sizeof *shared);
    pid_t child = fork();
    for (int i = 0; i < 500000; i++) parkline_atomic_inc(shared);
    if (child == 0) _exit(0);
    expect_clean_exit(child);
    CHECK_EQ(parkline_atomic_read(shared), 1000000);
}

int main(void) {
    RUN(every_form_computes_what_its_name_says);
    RUN(two_processes_lose_no_update);
}
