/* As with glibc, a named semaphore can still be opened after a program calls sem_init on it. */
#include <fcntl.h>

#include "check.h"

static void it_can_be_opened_after_sem_init(void) {
    char name[64];
    snprintf(name, sizeof name, "/parkline-test-reinit-%d", getpid());
    sem_t *sem = sem_open(name, O_CREAT | O_EXCL, 0600, 0);
    OK(sem_init(sem, 0, 1));
    OK(sem_close(sem));
    sem = sem_open(name, 0);
    OK(sem_unlink(name));
    CHECK(sem != SEM_FAILED);
    OK(sem_trywait(sem));
}

int main(void) { RUN(it_can_be_opened_after_sem_init); }
