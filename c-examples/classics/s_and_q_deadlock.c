/* One thread takes semaphore S and then Q; the other takes Q and then S. Once each has its first,
 * neither can go on. Taking them in one agreed order is the cure. */
#include "problem.h"

enum { ROUNDS = 100 };

static parkline_fifosem_t S, Q;
static parkline_atomic_t have_first;
static _Atomic int completed;

static void same_order(int thread) {
    (void)thread;
    for (int round = 0; round < ROUNDS; round++) {
        P(&S);
        work();
        P(&Q);
        completed++;
        V(&Q);
        V(&S);
    }
}

static void opposite_orders(int thread) {
    parkline_fifosem_t *first = thread ? &Q : &S, *second = thread ? &S : &Q;
    P(first);
    meet(&have_first, 2); /* The unlucky timing, made certain. */
    P(second);
    completed++;
    V(second);
    V(first);
}

int main(void) {
    parkline_fifosem_init(&S, 1);
    parkline_fifosem_init(&Q, 1);
    run_threads(2, same_order);
    printf("same order: %d rounds completed\n", completed);

    static struct task threads[2];
    for (int i = 0; i < 2; i++) start(&threads[i], opposite_orders, i);
    /* With both threads waiting, nobody is left to post. */
    AWAIT(value_of(&S) < 0 && value_of(&Q) < 0);
    EXPECT(completed == 2 * ROUNDS);
    puts("opposite orders: deadlock, with one thread waiting for S and the other for Q");
}
