/* What the host calls. The Rust plug-in has only the first two. */
#include <stddef.h>

/* Makes locks on the heap. */
void *create(void);
/* Uses them, and returns how many calls have. */
long work(void *state);
void hold(void *state);
void let_go(void *state);
/* Uses each kind of lock, and waits a moment. It leaves the plug-in's own thread-local data alone. */
void lock_and_wait(void *state);
/* Takes or releases the write lock and the recursive mutex. */
void write_lock(void *state);
void write_unlock(void *state);
/* Waits on a condvar until `announce` has been called. */
void *await_news(void *state);
void announce(void *state);
void read_without_writing(void);
/* Leaves an RCU callback pending, and returns how many earlier ones have run. */
int defer(void *state);
