/* An rwlock opens with its holds, whatever else an earlier release has left in its word. */
#include <stdint.h>

#include "check.h"

#define BIT(number) ((uint64_t)1 << (number))
#define HOLDS(count) ((uint64_t)(count) << 39)

static const struct sample {
    const char *name;
    uint32_t is_shared;
    uint64_t word;
    int holds;
} samples[] = {
    {"biased, by either release", 0, BIT(2) | BIT(3), 0},
    {"biased late in the life of a lock", 0, BIT(2) | BIT(3) | BIT(9) | BIT(21) | BIT(32) | BIT(38), 0},
    {"revoked, with a read hold", 0, BIT(3) | BIT(38) | HOLDS(1), 1},
    {"released by another thread", 0, BIT(1) | BIT(3) | BIT(12) | HOLDS(-1), 0},
#ifdef PARKLINE_RWLOCK_PHASE_FAIR
    {"with the first release's killed waiters", 1, BIT(5) | BIT(6) | BIT(9) | BIT(24) | HOLDS(2), 2},
    {"with only a killed writer of the first release", 1, BIT(9), 0},
    {"with the second release's killed waiters", 1, BIT(4) | BIT(8) | BIT(22) | BIT(23), 0},
    {"with only a killed writer of the second release", 1, BIT(4) | BIT(22) | HOLDS(1), 1},
#endif
};

int main(void) {
    for (const struct sample *sample = samples; sample < *(&samples + 1); sample++) {
        fprintf(stderr, "%s\n", sample->name);
        /* The table of a private lock's readers went with the earlier run. */
        uint64_t fields[8] = {sample->word, 0, 0x1234567, (uint64_t)sample->is_shared << 32, 0, 0x7e0000001000};
        pthread_rwlock_t lock;
        memcpy(&lock, fields, sizeof lock);
        for (int i = 0; i < sample->holds; i++) {
            CHECK_EQ(pthread_rwlock_trywrlock(&lock), EBUSY);
            OK(pthread_rwlock_unlock(&lock));
        }
        OK(pthread_rwlock_rdlock(&lock));
        CHECK_EQ(pthread_rwlock_trywrlock(&lock), EBUSY);
        OK(pthread_rwlock_unlock(&lock));
        OK(pthread_rwlock_wrlock(&lock));
        CHECK_EQ(pthread_rwlock_tryrdlock(&lock), EBUSY);
        OK(pthread_rwlock_unlock(&lock));
    }
}
