/* What the host calls. The Rust plug-in has only the first two. */
#include <stddef.h>

/* Makes locks on the heap. */
void *create(void);
/* Uses them, and returns how many calls have. */
long work(void *state);
void hold(void *state);
void let_go(void *state);
void read_without_writing(void);
/* Leaves an RCU callback pending, and returns how many earlier ones have run. */
int defer(void *state);
