/* The spinlock. */
#include "parkline.h"

typedef parkline_spinlock_t lock_t;
#define create(lock) parkline_spin_init(lock, PARKLINE_PROCESS_PRIVATE)
#define acquire parkline_spin_lock
#define release parkline_spin_unlock
#include "lock_rules.h"

static void another_process_sleeps_on_it_and_is_woken(void) {
    lock_t *lock = shared_memory(sizeof *lock);
    CHECK_EQ(parkline_spin_init(lock, 7), EINVAL);
    OK(parkline_spin_init(lock, PARKLINE_PROCESS_SHARED));
    OK(parkline_spin_trylock(lock));
    pid_t child = fork();
    if (child == 0) _exit(acquire(lock));
    await_asleep(child);
    OK(release(lock));
    expect_clean_exit(child);
    CHECK_EQ(parkline_spin_trylock(lock), EBUSY);
    OK(release(lock));
    OK(parkline_spin_destroy(lock));
}

int main(void) {
    keeps_the_rules_of_every_lock();
    RUN(another_process_sleeps_on_it_and_is_woken);
}
